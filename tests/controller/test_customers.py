"""Quotes, changes to running requests, their own settings, and usage records."""

import csv
import io
from datetime import UTC, datetime, timedelta

import pytest

from tests.controller.running import FakeDataplane, example_with, request, serving
from tests.support import make_scenario
from tollway.controller import usage
from tollway.controller.dataplane import Traffic
from tollway.controller.rest import schemas
from tollway.topology.scenario import Scenario

RATE, COST = 1.8 * 4 + 0.9 * 10, 1 + 10 * 0.4
"""What `request()` pays and costs in one slot."""


def test_a_quote_is_the_decision_and_changes_nothing():
    with serving(Scenario.model_validate(example_with(capacity=9)), policy="priced") as api:
        for number in range(6):
            before, body = api.everything(), request(f"r{number}")
            answer = api.post("/v1/quotes", json=body)
            assert (answer.status_code, api.everything()) == (200, before)
            quote = answer.json()
            schemas.Quote.model_validate(quote, extra="forbid")
            if quote["admitted"]:
                lowest = body | {"payment": quote.pop("acceptable_payment")}
                assert api.post("/v1/quotes", json=[lowest]).json()[0]["admitted"]
            decision = api.decide(body)
            assert quote | {"state": decision["state"]} == decision
        assert api.read("state")["admitted"] == 4
        assert api.post("/v1/quotes", json=request()).json()["id"] is None
        assert api.post("/v1/quotes", json=request("r0", duration=1)).status_code == 409
        assert api.post("/v1/quotes", json=request(source="s9")).status_code == 422


def test_a_renewal_is_charged_once_and_needs_no_switch(api, dataplane):
    first = api.decide(request("a"))
    api.tick()
    renewed = api.amend("a", duration=10).raise_for_status().json()
    assert (renewed["end"], renewed["revenue"]) == (10, pytest.approx(10 * RATE))
    assert renewed["profit"] == pytest.approx(api.read("state")["profit"])
    assert (dataplane.batches[-1], api.events()[-1]["event"]) == ([], "amend")
    before = api.everything()
    assert api.amend("a", duration=10).json() == renewed
    assert api.everything() == before
    assert api.decide(request("a")) == first
    assert api.amend("a", duration=2).json()["end"] == 2
    assert api.tick()["earned"] == pytest.approx(2 * (RATE - COST))
    assert api.amend("a", duration=10).status_code == 409


def test_a_change_that_is_refused_leaves_the_request_as_it_was(dataplane):
    narrow = make_scenario([("s1", "s3", {"capacity": 30})], ["s3"])
    with serving(narrow, dataplane, policy="priced") as api:
        api.decide(request("a", payment=100))
        before = api.everything()
        assert api.amend("a", bandwidth=31).json()["reason"] == "no_bandwidth"
        refusal = api.amend("a", duration=100, bandwidth=30, payment=100)
        assert (refusal.status_code, refusal.json()["reason"]) == (409, "unprofitable")
        assert "duration" in api.amend("a", duration=0).json()["detail"]
        assert api.amend("a", source="s3").status_code == 422
        assert api.amend("nobody", duration=1).status_code == 404
        assert api.everything() == before
        payment = refusal.json()["acceptable_payment"]
        changed = api.amend("a", duration=100, bandwidth=30, payment=payment).json()
        assert (changed["payment"], changed["revenue"]) == (payment, payment)
        assert dataplane.intents["a"].bandwidth == changed["bandwidth"] == 30


def test_settings_are_checked_reach_the_data_plane_and_outlast_a_move_and_a_restart(tmp_path):
    deny = {"firewall": {"deny_ports": [7000]}}
    with serving(dataplane=FakeDataplane(), state=tmp_path / "state.db") as api:
        api.decide([request("a", config={"firewall": {"default": "deny"}}), request("b")])
        bad = {"firewall": {"deny_ports": ["7000; flush ruleset"]}}
        for answer in (api.submit(request(config=bad)), api.amend("a", config=bad)):
            assert answer.status_code == 422
            assert "config.firewall.deny_ports[0]" in answer.json()["detail"]
        assert api.amend("a", config={"nat": {}}).status_code == 422
        assert api.amend("a", config=deny).json()["config"] == deny
        api.migrate("a", "dc2").raise_for_status()
    with serving(dataplane=(dataplane := FakeDataplane()), state=tmp_path / "state.db") as api:
        assert (dataplane.intents["a"].config, dataplane.intents["b"].config) == (deny, {})
        api.amend("a", config={"firewall": {}}).raise_for_status()
        assert not any(dataplane.intents["a"].config.values())


def test_only_slots_that_were_served_are_earned(api, dataplane):
    start = datetime.now(UTC) - timedelta(milliseconds=1)
    api.decide([request("long", duration=1_000_000, customer="Ann"), request("no", payment=0)])
    api.decide(request("unlucky", source="s4", duration=3))
    api.tick()
    dataplane.report(hosts={"s4": "its port is down"})
    api.tick()
    api.delete("/v1/requests/long")
    state = api.tick()
    long, unlucky = api.read("usage")
    assert state["profit"] > 11_200_000
    assert state["earned"] == pytest.approx(long["earned"] + unlucky["earned"])
    assert schemas.UsageRecord.model_validate(long, extra="forbid")
    times = [long.pop("start"), api.events()[1]["time"], long.pop("end")]
    moments = [start, *map(datetime.fromisoformat, times), datetime.now(UTC)]
    assert moments == sorted(moments)
    money = {"revenue": 2 * RATE, "costs": 2 * COST, "earned": 2 * (RATE - COST)}
    slots = {"slots_served": 2, "slots_interrupted": 0}
    names = {"id": "long", "customer": "Ann", "state": "ended"}
    assert long == pytest.approx(names | slots | money | Traffic(3, 300, 2, 200)._asdict())
    assert (unlucky["slots_served"], unlucky["slots_interrupted"]) == (1, 2)


def test_packets_that_pass_while_a_request_ends_are_counted(api, dataplane):
    def prepare(*arguments, first=dataplane.prepare):
        pending = first(*arguments)
        pending.activate = lambda: pending.final_counts.update(a=Traffic(4, 400, 2, 200))
        return pending

    api.decide(request("a"))
    dataplane.prepare = prepare
    api.delete("/v1/requests/a")
    assert api.read("usage")[0]["bytes"] == 400


def test_usage_is_filtered_and_exported_with_text_as_text(api, monkeypatch):
    def ids(**query):
        return "".join(each["id"] for each in api.read("usage", **query))

    monkeypatch.setattr(usage, "_PAGE", 2)
    customers = ["=1+1", 'Ann, "A"\nLtd', "=1+1", None]
    api.decide([request(name, customer=each) for name, each in zip("abcd", customers, strict=True)])
    api.delete("/v1/requests/b")
    assert (ids(), ids(order="newest", limit=3), ids(customer="=1+1")) == ("abcd", "dcb", "ac")
    assert (ids(since="2999-01-01"), ids(until="2000-01-01T00:00+02:00")) == ("acd", "")
    assert ids(since="2000-01-01", until="2999-01-01") == "abcd"
    assert api.read("requests", search="ann,")["total"] == 1
    assert "since" in api.get("/v1/usage?since=soon").json()["detail"]
    text = api.get("/v1/usage?format=csv").text
    assert api.get("/v1/usage", headers={"Accept": "text/csv"}).text == text
    rows = list(csv.DictReader(io.StringIO(text)))
    assert [row["customer"] for row in rows] == ["'=1+1", customers[1], "'=1+1", ""]
    assert (list(rows[0]), rows[0]["packets"]) == (list(schemas.UsageRecord.model_fields), "3")
