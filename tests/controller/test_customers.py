"""Quotes, changes to running requests, their own settings, and usage records."""

import csv
import io
import json
import sqlite3
from contextlib import closing
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

from tests.controller.running import COUNTS, FakeDataplane, example_with, request, serving
from tests.support import make_scenario
from tollway.controller.rest import schemas, streams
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
    assert long == pytest.approx(names | slots | money | COUNTS)
    assert (unlucky["slots_served"], unlucky["slots_interrupted"]) == (1, 2)


def test_usage_is_filtered_and_exported_with_text_as_text(api, monkeypatch):
    def ids(**query):
        return "".join(each["id"] for each in api.read("usage", **query))

    monkeypatch.setattr(streams, "_PAGE", 2)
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


def test_usage_in_a_spreadsheet_has_no_formula_no_noise_and_its_accents(api):
    api.decide([request(customer="Zoë;=1+1", bandwidth=0.1 * each) for each in range(100, 110)])
    api.tick()
    plain, excel = (api.get(f"/v1/usage?format={each}").content for each in ("csv", "excel"))
    assert excel == b"\xef\xbb\xbf" + plain
    records = api.read("usage")
    assert any(len(str(each["earned"])) > 15 for each in records)
    for row, record in zip(csv.DictReader(io.StringIO(plain.decode())), records, strict=True):
        assert row["customer"] == "Zoë;'=1+1" and len(row["earned"]) < 14
        assert float(row["earned"]) == pytest.approx(record["earned"], rel=1e-10)


def test_a_customer_is_the_same_however_it_was_typed(api):
    spellings = ["Zoë", "Zoë ", "\xa0Zoë", "Zoe\u0308"]
    api.decide([request(customer=each) for each in [*spellings, " "]])
    for each in spellings:
        assert [each["customer"] for each in api.read("usage", customer=each)] == ["Zoë"] * 4


def test_ids_that_no_url_can_name_are_refused(api):
    for name in (".", ".."):
        for path in ("/v1/requests", "/v1/quotes"):
            answer = api.post(path, json=request(name))
            assert answer.status_code == 422 and "cannot stand in a URL" in answer.text
    assert api.decide(request("..."))["id"] == api.read("requests/...")["id"]


def test_stored_dots_and_spaces_stay_reachable(tmp_path):
    fixtures, state = Path(__file__).parent / "fixtures", tmp_path / "state.db"
    with closing(sqlite3.connect(state)) as file, file:
        file.executescript((fixtures / "state-v2.sql").read_text("utf-8"))
        file.execute(
            "UPDATE requests SET id = '..', customer = 'Bo ', "
            "request = json_set(request, '$.id', '..', '$.customer', 'Bo '), "
            "decision = json_set(decision, '$.id', '..') WHERE id = 'ended'"
        )
        (posted,) = file.execute("SELECT request FROM requests WHERE id = '..'").fetchone()
    scenario = json.loads((fixtures / "state-v2.json").read_text("utf-8"))["scenario"]
    with serving(Scenario.model_validate(scenario), state=state) as api:
        assert api.read("requests/%2E%2E")["state"] == api.decide(json.loads(posted))["state"]
        assert [each["id"] for each in api.read("usage", customer="Bo")] == [".."]


def test_a_request_may_name_its_fields_as_a_file_does(api):
    body = {"id": "r", "src": "s1", "dst": "s3", "chain": ["firewall"], "bw": 10, "Duration": 3}
    assert api.decide(body) == api.decide(request("r", function=["firewall"]))
    for wrong in (request(chain="nat"), body | {"bw": None, "bandwidth (Gbps)": 1}):
        assert api.submit(wrong).status_code == 422
