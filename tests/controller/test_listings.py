"""What the API offers for a page to show: the search, pages and sums, drains, and faults."""

import json

import pytest

from tests.controller.running import FakeDataplane, request, serving
from tests.support import make_scenario
from tests.testbed.support import wait_until


def test_the_search_takes_the_tables_spelling_and_can_put_an_exact_id_first(any_state):
    with serving(state=any_state, policy="priced") as api:
        api.decide([request(name) for name in ("r10", "r1", "r11", "a b")])
        api.decide(request("chain", function=["firewall", "nat"], source="s4"))

        def found(search, **query):
            return [each["id"] for each in api.read("requests", search=search, **query)["requests"]]

        assert found("firewall › nat") == found("s4 → s3") == ["chain"]
        assert found("a b") == ["a b"]
        assert found("r1") == ["r10", "r1", "r11"]
        assert found("R1", exact_first=True, order="newest") == ["r1", "r11", "r10"]
        assert found("r1", exact_first=True, offset=1, limit=1) == ["r10"]


def test_usage_has_pages_and_totals(monkeypatch, any_state):
    monkeypatch.setattr("tollway.controller.rest.streams._PAGE", 2)
    with serving(state=any_state) as api:
        api.decide([request(f"r{at}", customer="ab"[at % 2], duration=1 + at) for at in range(6)])
        api.tick()
        records = api.read("usage")
        assert api.read("usage", offset=1, limit=4) == records[1:5]
        assert api.read("usage", id="r3") == [records[3]]
        assert api.read("usage/totals")["earned"] == pytest.approx(api.read("state")["earned"])
        totals = api.read("usage/totals", customer="b")
        assert totals["records"] == totals["slots_served"] == 3
        assert totals["revenue"] == pytest.approx(sum(each["revenue"] for each in records[1::2]))


def test_a_repairs_events_name_the_fault_and_what_it_cost():
    links = [("s1", "s2"), ("s2", "s3"), ("s1", "s3", {"cost": 0.7})]
    switches = FakeDataplane()
    with serving(make_scenario(links, ["s3"]), switches) as api:
        api.decide([request("hit"), request("spared", source="s2")])
        profit = api.tick()["profit"]
        switches.report_links({0})
        wait_until(lambda: api.events()[-1]["event"] == "reroute")
        moved = json.loads(api.get("/v1/events?follow=false&recent=1").text)
        assert (moved["request"], moved["faults"]) == ("hit", ["link s1 – s2"])
        assert 0 < moved["cost"] == pytest.approx(profit - api.read("state")["profit"])

        switches.report_links({0, 2})
        wait_until(lambda: api.events()[-1]["event"] == "interrupt")
        assert api.events()[-1]["faults"] == ["link s1 – s3"]
        assert "cost" not in api.events()[-1]


def test_a_drain_can_be_read_without_starting_it():
    with serving(make_scenario([("s1", "s3")], ["s3"])) as api:
        api.decide(request("stuck"))
        assert not api.read("datacenters/dc1/drain")["drained"]
        started = api.post("/v1/datacenters/dc1/drain").json()
        assert [each["id"] for each in started["staying"]] == ["stuck"]
        assert api.read("datacenters/dc1/drain") == started
