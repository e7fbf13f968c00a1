"""Slots by the clock, seconds on the bill, and subscriptions. A test moves the clock itself."""

import csv
import time
from contextlib import contextmanager

import pytest

from tests.controller.running import (
    EXAMPLE,
    FakeDataplane,
    MachineClock,
    billed,
    example_with,
    request,
    serving,
)
from tests.testbed.support import wait_until
from tollway import Requests, simulate
from tollway.errors import InputError
from tollway.topology.clock import parse_time
from tollway.topology.scenario import Scenario


def at(hours_and_minutes):
    return f"2030-01-01T{hours_and_minutes}:00.000Z"


def totals(api, **query):
    return {each["customer"]: each["total"] for each in api.read("invoices", **query)}


def detail(response, status):
    assert response.status_code == status, response.text
    return response.json()["detail"]


@pytest.fixture
def clock():
    return MachineClock(at("10:20"))


@pytest.fixture
def controller(clock, tmp_path):
    """Each use is a restart on the same state."""

    @contextmanager
    def start(data=None, **options):
        scenario, dataplane = Scenario.model_validate(data or billed()), FakeDataplane()
        options |= {"wall_clock": clock.for_controller()}
        with serving(scenario, dataplane, tmp_path / "state.db", **options) as api:
            api.dataplane = dataplane
            yield api

    return start


@pytest.fixture
def api(controller):
    with controller() as api:
        yield api


def test_a_time_ends_with_the_slot_in_which_it_is_over(api, clock):
    body = request("a", duration="2h")
    quote, decision = api.post("/v1/quotes", json=body).json(), api.decide(body)
    for shown in (quote, decision):
        assert (shown["start_time"], shown["end_time"], shown["end"]) == (
            at("10:20"),
            at("13:00"),
            3,
        )
    assert api.decide(request(duration="40m"))["end_time"] == at("11:00")
    assert api.amend("a", duration="3h40m").json()["end_time"] == at("14:00")
    assert api.amend("a", duration="3h41m").json()["end_time"] == at("15:00")
    clock.set(at("14:59"))
    assert api.decide(body) == decision
    clock.set(at("15:00"))
    assert api.decide(body)["state"] == "expired"
    refused = api.decide(request(payment=0))
    assert (refused["slot"], refused["start_time"], refused["end_time"]) == (5, None, None)


def test_a_request_pays_for_the_seconds_in_which_it_was_served(api, clock):
    api.decide([request(name, payment=180, customer=name) for name in ("brief", "long")])
    clock.time += 300
    assert api.delete("/v1/requests/brief").json()["end_time"] == "2030-01-01T10:20:00.300Z"
    clock.set(at("10:30"))
    api.dataplane.report(hosts={"s1": "its port is down"})
    wait_until(lambda: api.read("state")["interrupted"])
    clock.set(at("10:35"))
    api.dataplane.report()
    wait_until(lambda: not api.read("state")["interrupted"])
    clock.set(at("10:50"))
    brief, long = api.read("usage")
    assert (brief["revenue"], long["revenue"]) == pytest.approx((0.005, 25))
    assert (long["slots_served"], long["slots_interrupted"]) == pytest.approx((25 / 60, 5 / 60))
    assert api.read("state")["earned"] == pytest.approx(brief["earned"] + long["earned"])
    assert totals(api) == {"brief": "0.01", "long": "25.00"}
    assert totals(api, since=at("10:29"), until=at("10:37")) == {"long": "3.00"}
    assert totals(api, since=at("10:30"), until=at("10:35")) == {}


def test_an_invoice_has_a_line_for_each_price_and_none_for_a_move(api, clock):
    api.decide(request("=a", payment=180, customer="Åsa"))
    clock.set(at("10:40"))
    api.migrate("=a", "dc2").raise_for_status()
    clock.set(at("11:30"))
    api.amend("=a", bandwidth=20, payment=300).raise_for_status()
    clock.set(at("12:00"))
    (invoice,) = api.read("invoices", since="2030-01-01T11:30:00+01:00", until=at("23:00"))
    lines = invoice.pop("lines")
    period = {"since": at("10:30"), "until": at("12:00")}
    assert invoice == {"customer": "Åsa", "currency": "EUR", "total": "120.00", **period}
    assert [list(line.values()) for line in lines] == [
        ["=a", "firewall", 10, at("10:30"), at("11:30"), 3600, 60, "60.00"],
        ["=a", "firewall", 20, at("11:30"), at("12:00"), 1800, 120, "60.00"],
    ]
    text = api.get("/v1/invoices?since=2030-01-01T11:30:00+01:00&format=csv&customer=Åsa").text
    rows = [(row["request"], row["amount"]) for row in csv.DictReader(text.splitlines())]
    assert rows == [("'=a", "60.00")] * 2
    assert totals(api, customer="nobody") == totals(api, since=at("23:00")) == {}


@pytest.mark.parametrize(("currency", "total"), [("JPY", "67"), ("KWD", "66.667")])
def test_amounts_have_the_decimals_of_their_currency(controller, clock, currency, total):
    with controller(billed(currency)) as api:
        api.decide(request(duration=1, payment=100))
        clock.set(at("12:00"))
        assert totals(api) == {None: total}


@pytest.mark.parametrize("policy", ["priced", "online"])
def test_ten_years_of_downtime_pass_in_one_step(controller, clock, policy):
    with controller(billed(slot_seconds=1), policy=policy) as api:
        api.decide(request("short", duration="20s", payment=200, customer="a"))
        api.decide(request("kept", duration="1m", payment=600, customer="b", renew=True))
        api.decide(request("cut off", source="s2", duration="1h", customer="c"))
        api.dataplane.report(hosts={"s2": "its port is down"})
        wait_until(lambda: api.read("state")["interrupted"])
    clock.set("2040-01-01T10:20:00Z")
    seconds = 3652 * 86_400
    with controller(billed(slot_seconds=1), policy=policy) as api:
        assert (api.read("state")["slot"], list(api.dataplane.intents)) == (seconds, ["kept"])
        assert api.read("usage")[0]["end"] == "2030-01-01T10:20:20.000Z"
        assert totals(api) == {"a": "200.00", "b": f"{10 * seconds}.00"}
        assert [event["event"] for event in api.events()].count("renew") == 1
        assert api.read("requests/kept")["end_time"] == "2040-01-01T10:21:00.000Z"
        assert api.decide(request())["admitted"]


def test_a_clock_that_goes_back_bills_nothing_twice(controller, clock, caplog):
    with controller() as api:
        api.decide(request("a", payment=180))
        clock.set(at("11:20"))
        sent = api.read("invoices", until=at("11:20"))
    clock.set(at("10:25"))
    with controller() as api:
        assert api.decide(request("b", payment=180, customer="b"))["start_time"] == at("11:20")
        assert api.delete("/v1/requests/a").json()["end_time"] == at("11:20")
        assert api.read("invoices") == sent
        clock.set(at("11:30"))
        assert totals(api) == {None: "60.00", "b": "10.00"}
    assert caplog.text.count("clock has gone back") == 1


def test_slots_begin_by_themselves_on_the_real_clock():
    with serving(Scenario.model_validate(billed(slot_seconds=0.1))) as api:
        before = time.time()
        decision = api.decide(request("a", duration="0.3s", payment=400))
        start, end = (parse_time(decision[key]) for key in ("start_time", "end_time"))
        assert before - 0.001 <= start / 1000 <= time.time() + 0.001 and 300 <= end - start < 400
        wait_until(lambda: api.read("requests/a")["state"] == "expired")
        assert api.read("invoices")[0]["lines"][0]["seconds"] == (end - start) / 1000


def test_a_subscription_keeps_its_place_and_its_price_until_it_is_stopped(controller, clock):
    data = billed(capacity=4)
    del data["datacenters"][1:]
    with controller(data) as api:
        body = request("a", duration="2h", payment=120, renew=True)
        assert api.decide(body)["end_time"] == at("12:00")
        clock.set(at("12:00"))
        assert api.decide(request(payment=10**6))["reason"] == "no_capacity"
        assert api.read("requests/a")["end_time"] == at("14:00")
        assert api.read("state")["profit"] > 1.9 * api.read("requests/a")["profit"]

        clock.set(at("13:00"))
        assert api.amend("a", duration=5).json()["reason"] == "renewing"
        least = api.amend("a", payment=1).json()["acceptable_payment"]
        assert least == 120
        for _ in range(2):
            api.amend("a", payment=240).raise_for_status()
        clock.set(at("14:30"))
        stopped = api.amend("a", renew=False).json()
        assert (stopped["renew"], stopped["payment"], stopped["end"]) == (False, 240, 6)
        assert "only a new request" in detail(api.amend("a", renew=True), 422)
        clock.set(at("20:00"))
        assert totals(api) == {None: "520.00"}  # 160 minutes at 1, and 180 at 2
        assert api.read("usage")[0]["slots_interrupted"] == 0
        assert api.decide(request())["admitted"]


def test_a_subscription_needs_no_billing():
    with serving() as api:
        api.decide(request("a", duration=2, payment=100, renew=True))
        for _ in range(5):
            api.tick()
        assert api.read("requests/a")["end"] == 6 and "end_time" not in api.read("requests/a")
        assert (api.read("usage")[0]["revenue"], api.read("usage")[0]["slots_served"]) == (250, 5)
        assert "no `billing`" in detail(api.get("/v1/invoices"), 409)
        assert "needs `billing`" in detail(api.submit(request(duration="2h")), 422)
        assert "needs `billing`" in detail(api.amend("a", duration="2h"), 422)


def test_a_simulation_takes_no_subscription():
    with pytest.raises(InputError, match="renew"):
        simulate(EXAMPLE, Requests.from_records(EXAMPLE, [request(renew=True)]))


def test_bad_times_get_their_cause(api):
    for query, cause in {
        "since=2030-01-01T09:00:00": "since: '2030-01-01T09:00:00' has no time zone",
        "until=yesterday": "until: should be a time such as",
        f"since={at('11:00')}&until={at('10:00')}": "is before since",
    }.items():
        assert cause in detail(api.get(f"/v1/invoices?{query}"), 422)
    for duration, cause in {
        "2 hours": "such as '2h'",
        "0s": "above zero",
        "9999w": "limit",
    }.items():
        assert cause in detail(api.submit(request(duration=duration)), 422)


def test_nothing_but_the_clock_moves_slots(controller, caplog):
    with controller(slot_seconds=0.01) as api:
        assert "follow the clock" in detail(api.post("/v1/tick"), 409)
        state = api.read("state")
    assert (state["slot"], state["slot_seconds"], state["slot_end_time"]) == (0, 3600, at("11:00"))
    assert "--slot-seconds has no effect" in caplog.text


@pytest.mark.parametrize("over_rest", [False, True])
def test_billing_can_be_added_while_requests_run_and_then_stays(controller, clock, over_rest):
    with controller(example_with()) as api:
        api.decide(request("a", payment=180))
        api.tick()
        if over_rest:
            assert api.edit(billed()).json()["prices"]["added"] == ["currency", "slot_seconds"]
    with controller(example_with() if over_rest else billed()) as api:
        assert api.read("requests/a")["end_time"] == at("12:00")
        clock.set(at("15:00"))
        assert totals(api) == {None: "100.00"}
        for other in (billed("USD"), billed(slot_seconds=60), example_with()):
            assert "these must stay" in detail(api.edit(other, force=True), 422)
    with pytest.raises(InputError, match="these must stay"), controller(billed("USD")):
        pass


def test_billing_can_be_corrected_until_something_is_sold(api, clock):
    clock.set(at("10:50"))
    for data in (example_with(), billed(), billed("USD", 60)):
        api.edit(data).raise_for_status()
    assert api.decide(request(payment=180))["end_time"] == at("10:53")
    clock.set(at("10:52"))
    assert (totals(api), api.read("usage")[0]["revenue"]) == ({None: "120.00"}, 120)


def test_what_ran_out_in_downtime_does_not_hold_up_an_edit(controller, clock):
    with controller() as api:
        api.decide(request("a", payment=180))
    clock.set(at("20:00"))
    with controller(billed(capacity=1)) as api:
        assert (api.read("requests/a")["state"], totals(api)) == ("expired", {None: "160.00"})


def test_plain_connectivity_is_quoted_changed_stored_and_billed(controller, clock):
    body = request("a", function=[], duration=2, payment=200, customer="north")
    with controller(policy="priced") as api:
        quote, decision = api.post("/v1/quotes", json=body).json(), api.decide(body)
        assert quote["path"] == decision["path"] and decision["placements"] == []
        assert api.dataplane.intents["a"].route == (tuple(decision["path"]),)
        itself = api.post("/v1/quotes", json=request(function=[], destination="s1"))
        assert "is the source as well" in detail(itself, 422)
        assert "no function to move" in detail(api.migrate("a", "dc2"), 409)
        assert api.amend("a", duration=3).json()["revenue"] == pytest.approx(300)
    clock.set(at("11:50"))
    with controller(policy="priced") as api:
        assert api.dataplane.intents["a"].route == (tuple(decision["path"]),)
        assert totals(api, until=at("11:20")) == {"north": "100.00"}
