"""`tollway serve`, `status` and `replay` as processes."""

import json
import os
import random
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import count
from pathlib import Path

import httpx
import pytest

from tests.controller.running import EXAMPLE, EXAMPLE_FILE, Controller, request, serving
from tests.support import run_tollway
from tests.testbed.support import free_port, wait_until
from tollway.controller.server import Access
from tollway.formats.requests import save_requests
from tollway.simulation.run import simulate
from tollway.simulation.workload import WorkloadSettings, make_workload

QUICK = ("--dry-run", "--policy", "online")
ENDLESS_PLUG_IN = """
import pathlib

def think(batch):
    pathlib.Path("thinking").touch()
    while True:
        pass
"""


def test_kill_9_loses_no_decision_that_a_caller_heard(tmp_path):
    heard, numbers, chance = {}, count(), random.Random(4)

    def call(api):
        with suppress(httpx.TransportError):
            while (number := next(numbers)) < 100_000:
                body = request(f"r{number}", duration=1000, payment=number % 2 * 1e5)
                heard[body["id"]] = api.decide(body)

    with Controller(tmp_path, *QUICK, "--state", "state.db") as controller:
        with ThreadPoolExecutor() as callers:
            running = [callers.submit(call, controller.api) for _ in range(4)]
            enough = chance.randrange(50, 100)
            wait_until(lambda: len(heard) > enough)
            controller.kill()
        assert [each.result() for each in running] == [None] * 4
    with serving(state=tmp_path / "state.db") as api:
        state, page, _, events = api.everything()
        stored = {each["id"]: each for each in page["requests"]}
        assert {name: stored.get(name) for name in heard} == heard
        assert state["profit"] == pytest.approx(sum(each["profit"] for each in stored.values()))
        assert state["active"] == len(events) > 0


@pytest.mark.mininet
def test_a_full_disk_undoes_the_admission_until_there_is_room_again(tmp_path):
    (tmp_path / "disk").mkdir()
    script = 'mount -t tmpfs -o size=2m tmpfs disk && exec "$@"'
    own_disk = ["unshare", "--mount", "sh", "-c", script, "sh"]
    with Controller(tmp_path, *QUICK, "--state", "disk/state.db", prefix=own_disk) as controller:
        api, filler = controller.api, Path(f"/proc/{controller.process.pid}/cwd/disk/filler")
        api.decide(request("before"))
        before = api.everything()
        with pytest.raises(OSError, match="No space"):
            filler.write_bytes(bytes(3 * 2**20))
        for answer in (api.submit(request("during")), api.delete("/v1/requests/before")):
            assert (answer.status_code, "disk is full" in answer.text) == (503, True)
        assert api.everything() == before
        filler.unlink()
        assert api.decide(request("during"))["admitted"]
        assert api.read("state")["active"] == 2


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_it_cleanly_despite_a_stream_and_an_endless_solver(tmp_path, number):
    (tmp_path / "endless.py").write_text(ENDLESS_PLUG_IN)
    (temporary := tmp_path / "temporary").mkdir()
    env = os.environ | {"TMPDIR": str(temporary)}
    with (
        Controller(tmp_path, *QUICK, "--algorithm", "endless:think", env=env) as controller,
        controller.api.stream("GET", "/v1/events"),
        ThreadPoolExecutor() as caller,
    ):
        caller.submit(controller.api.submit, request())
        wait_until((tmp_path / "thinking").exists)
        assert list(temporary.iterdir())
        assert controller.kill(number) == 0
    assert "Traceback" not in "".join(controller.log)
    assert not list(temporary.iterdir())


def test_sighup_applies_the_edited_file_unless_it_is_bad(tmp_path):
    def reload(text):
        file.write_text(text)
        controller.process.send_signal(signal.SIGHUP)

    text = EXAMPLE_FILE.read_text()
    (file := tmp_path / "network.yaml").write_text(text)
    with Controller(tmp_path, *QUICK, scenario=file) as controller:
        first = controller.api.decide(request("a"))
        reload(text.replace("compute: 1.8", "compute: cheap"))
        wait_until(lambda: "SIGHUP has changed nothing" in "".join(controller.log))
        assert "prices.compute" in "".join(controller.log)
        reload(text.replace("compute: 1.8", "compute: 2.5"))
        wait_until(lambda: controller.api.read("topology")["prices"]["compute"] == 2.5)
        assert controller.api.read("requests/a") == first


def test_a_temporary_state_does_not_outlive_kill_9(tmp_path):
    script = (
        "import os; from tollway.controller.store.state_file import temporary_state\n"
        "with temporary_state() as path: path.touch(); os.kill(os.getpid(), 9)"
    )
    done = subprocess.run([sys.executable, "-c", script], env=os.environ | {"TMPDIR": tmp_path})
    assert done.returncode == -signal.SIGKILL
    wait_until(lambda: not list(tmp_path.iterdir()))


def test_logging_into_a_pipe_that_nobody_reads_holds_nothing_up():
    script = (
        "import logging; from tollway.controller.logs import logging_to_stderr\n"
        "with logging_to_stderr('info'):\n"
        "    for _ in range(20_000): logging.getLogger('tollway').info('x' * 100)"
    )
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.PIPE) as process:
        assert process.wait(120) == 0
        assert b"INFO xxx" in process.stderr.read()


def test_bad_options_end_with_a_message(tmp_path):
    (notes := tmp_path / "notes.txt").write_text("mine")
    serve = "serve", EXAMPLE_FILE, *QUICK, "--port"
    assert "not a Tollway state" in run_tollway(*serve, 0, "--state", notes, expect=2).stderr
    assert sorted(tmp_path.iterdir()) == [notes]
    with serving() as api:
        assert "in use" in run_tollway(*serve, api.base_url.port, expect=1).stderr


def test_replay_earns_what_simulate_does_and_status_shows_it(tmp_path):
    requests = make_workload(EXAMPLE, slots=12, settings=WorkloadSettings(arrivals=(0, 4)))
    save_requests(requests, EXAMPLE, file := tmp_path / "requests.csv")
    run = simulate(EXAMPLE, requests, "online", bound=False)
    with serving(access=Access(token="secret")) as api:
        env = os.environ | {"TOLLWAY_URL": str(api.base_url), "TOLLWAY_TOKEN": "secret"}
        assert json.loads(run_tollway("replay", file, "--json", env=env).stdout) == {
            "requests": len(requests),
            "admitted": run.admitted,
            "profit": pytest.approx(run.profit),
            "migrations": run.migrations,
        }
        shown = run_tollway("status", env=env).stdout
        assert f"{run.profit:,.2f}" in shown
        assert "dc2" in shown
        assert "401" in run_tollway("status", "--token", "wrong", env=env, expect=1).stderr
    nobody = f"127.0.0.1:{free_port()}"
    assert "no answer" in run_tollway("status", "--url", nobody, expect=1).stderr


def test_replay_sends_every_field_of_a_request(tmp_path):
    given = {"customer": "Ann", "config": {"firewall": {"deny_ports": [7000]}}, "payment": 90}
    (file := tmp_path / "requests.json").write_text(
        json.dumps([request("a", **given), request("b")])
    )
    with serving() as api:
        run_tollway("replay", file, "--url", api.base_url)
        assert api.read("requests/a").items() >= given.items()
        assert given.keys().isdisjoint(api.read("requests/b"))
