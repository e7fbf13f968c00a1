"""The commands that call a running controller."""

import json
import socket

import pytest
from typer.testing import CliRunner

from tests.controller.running import FakeDataplane, MachineClock, refusing
from tests.controller.test_tokens import SECRET, network, order, selling
from tests.support import run_tollway
from tollway.admission.requests import Match, Request
from tollway.cli import _build_app
from tollway.client import Client
from tollway.controller.records import AmendmentBody
from tollway.errors import InputError, TollwayError

ORDER = "--source office --destination gateway --bandwidth 10 --duration 3"


@pytest.fixture
def api():
    clock, data = MachineClock("2030-01-01T10:00:00Z"), network()
    data["billing"] = {"currency": "EUR", "slot_seconds": 3600}
    with selling(data, algorithm="auction", wall_clock=clock.for_controller()) as api:
        api.clock = clock
        yield api


@pytest.fixture
def run(api):
    app = _build_app()

    def run(words, *more, token=SECRET, expect=0, stdin=None):
        env = {"TOLLWAY_URL": str(api.base_url), "TOLLWAY_TOKEN": token}
        arguments = [*words.split(), *more]
        done = CliRunner().invoke(app, arguments, stdin, env, catch_exceptions=False)
        assert done.exit_code == expect, done.output
        return json.loads(done.stdout) if "--json" in arguments else done.stdout

    return run


def test_every_field_has_an_option(run):
    fields = {*Request.model_fields, *Match.model_fields} - {"match", "slot"}
    for command, names in (("add", fields), ("change", AmendmentBody.model_fields)):
        words = run(f"request {command} --help").split()
        assert {f"--{name.replace('_', '-')}" for name in names} <= set(words)


def test_a_customer_orders_changes_and_ends_a_request(run):
    north = run("token add --role customer --customer north --max-requests 5").strip()
    assert "office, depot, gateway" in run("token show", token=north)
    chain = f"{ORDER} --function firewall --function nat --id web/1 --destination-port 443"
    assert "would be admitted" in run(f"request quote {chain}", token=north)
    assert "no such requests" in run("request list", token=north)
    added = run(f"request add {chain} --json --config", '{"firewall": {}}', token=north)
    assert (added["function"], added["match"]["destination_port"]) == ("firewall>nat", 443)
    assert run("request change web/1 --duration 6 --json", token=north)["duration"] == 6
    assert "firewall in dc1, nat in dc1" in run("request show web/1", token=north)
    assert "129.60" in run("request list --state active", token=north)
    with pytest.raises(InputError, match=r"A payment of 151\.20 in all would do"):
        run("request change web/1 --duration 7 --payment 1", token=north)
    assert "ended" in run("request end web/1", token=north)

    (listed,) = run("token list --json")
    assert listed["id"] in run("token list")
    run(f"token revoke {listed['id']}")
    with pytest.raises(TollwayError, match="401"):
        run("request list", token=north)


def test_a_list_from_a_file_with_a_refusal_exits_1(run):
    posted = json.dumps([order("\x1b[2J"), order("poor", payment=1)])
    table = run("request add --file - --customer north", stdin=posted, expect=1)
    assert (table.count("north"), "\x1b" in table, "unprofitable" in table) == (2, False, True)
    assert "and 1 more" in run("request list --limit 1")


def test_an_invoice_for_people_spreadsheets_and_programs(api, run):
    assert "Nothing was served" in run("invoice")
    run(f"request add {ORDER} --function nat --id a --customer north --duration 1h --renew")
    api.clock.set("2030-01-01T12:30:00Z")
    assert "Renew" in run("request change a --no-renew")
    period = "invoice --since 2030-01-01T12:00+01:00 --until 2030-01-01T12:00Z"
    assert run(period).splitlines()[-1].split() == ["Total", "14.40"]
    assert run(f"{period} --csv").splitlines()[1].endswith(",14.40")
    assert [each["total"] for each in run("invoice --customer north --json")] == ["36.00"]
    with pytest.raises(InputError, match="zone"):
        run("invoice --since 2030-01-01T12:00")


def test_drains_and_moves(run):
    run(f"request add {ORDER} --function nat --id a")
    assert run("drain start dc1") == "dc1 is drained; requests: 1 moved, 0 stay.\n"
    assert run("drain list --json") == ["dc1"]
    assert run("drain end dc1") == "dc1 is open again.\n"
    assert run("request migrate a dc1 --pin --json")["pinned"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("request add --source office", "needs --destination, --function"),
        (f"request add {ORDER} --function nat --config nat", "--config: is not JSON"),
        (f"request add {ORDER} --function nat --payment nan", "cannot be sent"),
        (f"request add {ORDER} --function nat --source-port 0", "source_port"),
        ("request add --file missing.json", "No such file"),
        ("request change a", "say what to change"),
    ],
)
def test_bad_input_is_explained(run, words, cause):
    with pytest.raises(InputError, match=cause):
        run(words)


def test_a_call_goes_on_to_the_controller_that_takes_it(api):
    dataplane = FakeDataplane()
    dataplane.before_commit = refusing("a", "b")
    with socket.socket() as closed, selling(dataplane=dataplane) as unable:
        closed.bind(("127.0.0.1", 0))
        urls = [f"127.0.0.1:{closed.getsockname()[1]}", str(unable.base_url), str(api.base_url)]
        with Client(urls, SECRET) as client:
            assert client.post(order("a"))["admitted"]
            assert client.read("a")["state"] == "active"
        words = f"request add {ORDER} --function nat --id b --token {SECRET} --url".split()
        failed = run_tollway(*words, ",".join(urls[:2]), expect=1).stderr
        assert all(each in failed for each in (*urls[:2], "503"))
