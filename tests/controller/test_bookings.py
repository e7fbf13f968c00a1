"""Booking ahead over REST, by slots and by the clock."""

import json
import time
from contextlib import contextmanager

import pytest

from tests.controller.running import (
    FakeDataplane,
    MachineClock,
    billed,
    example_with,
    request,
    serving,
)
from tests.controller.test_billing import at, detail, totals
from tests.support import run_tollway
from tests.testbed.support import wait_until
from tollway.controller.dataplane import DataplaneError
from tollway.controller.server import Access
from tollway.topology.clock import format_time, parse_time
from tollway.topology.scenario import Scenario

WEB = {"protocol": "tcp", "destination_port": 80}


@pytest.fixture
def clock():
    return MachineClock(at("10:20"))


@pytest.fixture
def controller(clock, tmp_path):
    """Each use is a restart on the same state."""

    @contextmanager
    def start(data=None, **options):
        scenario, dataplane = Scenario.model_validate(data or billed()), FakeDataplane()
        with serving(
            scenario, dataplane, tmp_path / "db", wall_clock=clock.for_controller(), **options
        ) as api:
            api.dataplane = dataplane
            yield api

    return start


def states(api):
    api.post("/v1/quotes", json=request())  # Every job begins by catching up with the clock.
    return {each["id"]: each["state"] for each in api.read("requests")["requests"]}


def test_a_booking_is_scheduled_survives_a_restart_and_starts(controller):
    body = request("a", start_slot=2)
    with controller(example_with()) as api:
        quote, decision = api.post("/v1/quotes", json=body).json(), api.decide(body)
        assert (decision["state"], decision["start_slot"], decision["end"]) == ("scheduled", 2, 5)
        assert quote["placements"] == decision["placements"] and not api.dataplane.intents
        state = api.read("state")
        assert (state["active"], state["scheduled"], state["admitted"]) == (0, 1, 1)
        assert [api.read("requests", state=each)["total"] for each in ("scheduled", "active")] == [
            1,
            0,
        ]
        assert "scheduled" in api.read("traces/a")["summary"]
        assert api.migrate("a", "dc2").status_code == 409
        api.tick()
        before = api.everything()
    with controller(example_with()) as api:
        assert api.everything() == before and not api.dataplane.intents
        api.tick()
        assert states(api) == {"a": "active"} and api.dataplane.intents["a"].route
        api.tick()
        assert api.decide([body, request("b")])[0]["state"] == "active"
        assert api.amend("a", start_slot=9).status_code == 409
        assert [each["event"] for each in api.events()] == ["book", "start", "admit"]


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"start": "tomorrow"}, "should be a time such as"),
        ({"start": "2030-02-30T09:00:00Z"}, "is not a time"),
        ({"start": "2030-01-02T09:00:00"}, "has no time zone"),
        ({"start": at("10:19")}, "is in the past"),
        ({"start": "2200-01-01T00:00:00Z"}, "at most 1,000,000 slots ahead"),
        ({"start": 5}, "string"),
        ({"start": at("12:00"), "start_slot": 2}, "not both"),
        ({"start_slot": 1_000_001}, "at most 1,000,000 slots ahead"),
        ({"start_slot": -1}, "0"),
        ({"start_slot": 1.5}, "integer"),
    ],
)
def test_a_bad_start_gets_422_with_its_cause(controller, fields, cause):
    with controller() as api:
        api.decide(request("a", start_slot=1_000_000))
        for response in (api.submit(request(**fields)), api.amend("a", **fields)):
            assert cause in (said := detail(response, 422)) and "start" in said


def test_without_billing_a_start_is_a_slot_that_is_not_over(controller):
    with controller(example_with()) as api:
        api.tick()
        assert "billing" in detail(api.submit(request(start=at("12:00"))), 422)
        assert "is in the past" in detail(api.submit(request(start_slot=0)), 422)
        assert api.decide(request(start_slot=1))["state"] == "active"


def test_a_match_is_reserved_only_for_its_time(controller):
    with controller(example_with()) as api:
        api.decide(request("b", start_slot=2, match=WEB))
        for clash in (request(match=WEB), request(match=WEB, start_slot=4)):
            assert "'b'" in detail(api.submit(clash), 409)
        api.decide([request("a", duration=2, match=WEB), request("c", start_slot=5, match=WEB)])
    with controller(example_with()) as api:
        assert "'b' at that time" in detail(api.amend("a", duration=3), 409)
        assert "'c' at that time" in detail(api.amend("b", start_slot=3), 409)
        api.amend("c", start_slot=9).raise_for_status()
        assert api.amend("b", start_slot=3).json()["end"] == 6
        api.amend("a", duration=3).raise_for_status()
        assert api.delete("/v1/requests/c").json()["state"] == "ended"
        api.decide(request("d", start_slot=9, match=WEB))
        for _ in range(3):
            api.tick()
        assert list(api.dataplane.intents) == ["b"]


def test_it_starts_at_its_time_and_pays_from_then(controller, clock):
    with controller() as api:
        body = request("a", start="2030-01-01T13:30:00+01:00", duration="2h", payment=180)
        shown = api.decide(body)
        assert (shown["start_time"], shown["end_time"]) == (at("12:30"), at("15:00"))
        moved = api.amend("a", start=at("11:00")).json()
        assert (moved["start_time"], moved["end_time"], moved["revenue"]) == (
            at("11:00"),
            at("13:00"),
            120,
        )
        api.amend("a", start=at("12:30")).raise_for_status()
        api.decide(
            [request("soon", start=at("10:40"), payment=0), request("gone", start=at("11:00"))]
        )
        api.delete("/v1/requests/gone")
        clock.set(at("12:29"))
        assert states(api)["a"] == "scheduled" and not api.dataplane.intents and not totals(api)
        clock.set(at("12:30"))
        assert states(api)["a"] == "active" and list(api.dataplane.intents) == ["a"]
        clock.set(at("16:00"))
        assert totals(api) == {None: "150.00"}


def test_after_downtime_it_starts_late_or_is_missed_and_pays_for_what_it_got(controller, clock):
    with controller() as api:
        terms = {"start": at("11:00"), "payment": 120}
        api.decide(request("missed", duration=2, customer="m", **terms))
        api.decide(request("late", duration=4, customer="l", **terms))
        api.decide(request("renewed", duration=1, renew=True, customer="r", **terms))
    clock.set(at("13:30"))
    with controller() as api:
        assert set(api.dataplane.intents) == {"late", "renewed"}
        assert states(api) == {"missed": "expired", "late": "active", "renewed": "active"}
        assert ("miss", "missed") in [(each["event"], each.get("request")) for each in api.events()]
        assert api.read("requests/renewed")["end_time"] == at("14:00")
        clock.set(at("15:00"))
        assert totals(api) == {"l": "45.00", "r": "180.00"}


def test_one_that_the_switches_refuse_starts_interrupted_and_holds_up_no_slot(controller):
    def refuse(changes):
        if changes.get("a") and changes["a"].route:
            raise DataplaneError("switch 's1' is not connected", ["a"])

    with controller(example_with()) as api:
        api.decide([request("a", start_slot=1), request("b", start_slot=1)])
        api.dataplane.before_commit = refuse
        api.tick()
        assert states(api) == {"a": "interrupted", "b": "active"}
        api.dataplane.before_commit = lambda changes: None
        wait_until(lambda: states(api)["a"] == "active")


def test_faults_drains_and_edits_are_reported(controller):
    with controller(example_with(), policy="priced") as api:
        api.decide(request("a", start_slot=5))
        assert api.post("/v1/datacenters/dc1/drain").json()["moved"] == ["a"]
        assert api.read("requests/a")["placements"][0]["datacenter"] != "dc1"
        api.dataplane.report(hosts={"s1": "its port is down"})
        wait_until(lambda: api.read("state")["at_risk"])
        shown = api.read("requests/a")
        assert shown["state"] == "scheduled" and "its port is down" in shown["cause"]
        api.dataplane.report()
        wait_until(lambda: "cause" not in api.read("requests/a"))
        narrow = example_with()
        narrow["links"] = [link | {"capacity": 5} for link in narrow["links"]]
        assert "'a': no way is left" in detail(api.edit(narrow), 409)
        forced = api.edit(narrow, force=True).json()
        assert [each["id"] for each in forced["stranded"]] == ["a"]
        assert states(api) == {"a": "ended"} and api.read("state")["profit"] == pytest.approx(0)


def test_a_customers_bookings_count_and_never_go_below_the_list_price(controller):
    data = billed()
    data["hosts"] = [
        {"name": "office", "switch": "s1", "ip": "10.9.0.1", "customer": "north"},
        {"name": "shop", "switch": "s3", "ip": "10.9.0.2"},
    ]
    with controller(data, access=Access(token="operator-secret-of-the-test")) as api:
        api.headers["Authorization"] = "Bearer operator-secret-of-the-test"
        asked = {"role": "customer", "customer": "north", "max_requests": 1}
        token = api.post("/v1/tokens", json=asked).raise_for_status().json()["token"]
        api.headers["Authorization"] = f"Bearer {token}"
        body = request(source="office", destination="shop", start=at("12:00"))
        shown = api.decide(body | {"id": "a"})
        assert (shown["state"], shown["start_time"]) == ("scheduled", at("12:00"))
        assert api.submit(body).status_code == 429
        assert api.amend("a", payment=shown["revenue"] - 1).json()["reason"] == "below_price"
        assert api.amend("a", duration=6).json()["revenue"] == pytest.approx(2 * shown["revenue"])
        assert api.events()[0]["start_slot"] == 2


def test_a_replay_counts_starts_from_the_present_slot(controller, tmp_path):
    (file := tmp_path / "requests.json").write_text(json.dumps([request("a", start_slot=2)]))
    with controller(example_with()) as api:
        api.tick()
        run_tollway("replay", file, "--url", api.base_url)
        assert [(each["slot"], each["event"]) for each in api.events()] == [
            (1, "book"),
            (3, "start"),
        ]


def test_the_real_clock_starts_it_unasked():
    dataplane = FakeDataplane()
    with serving(Scenario.model_validate(billed()), dataplane) as api:
        api.decide(request())
        start = format_time(round(time.time() * 1000) + 3000)
        assert api.decide(request("a", start=start))["state"] == "scheduled"
        wait_until(lambda: "a" in dataplane.intents)
        (started,) = (each for each in api.events() if each["event"] == "start")
        assert parse_time(started["time"]) >= parse_time(start)
