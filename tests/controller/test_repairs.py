"""What callers see of failures, with a data plane that only reports them."""

import pytest

from tests.controller.running import FakeDataplane, Gate, example_with, refusing, request, serving
from tests.support import make_scenario, run_tollway
from tests.testbed.support import wait_until
from tollway.controller.dataplane import (
    FunctionStatus,
    LinkLoad,
    TraceHop,
    UnknownSwitch,
)
from tollway.controller.rest import schemas
from tollway.topology.scenario import Scenario

S1_S2, S2_S3, S3_S4, S4_S1 = range(4)
WRONG_CABLE = "port 2 of 's1' should lead to 's2', but leads to 's3'"


def way(api, name):
    shown = api.read(f"requests/{name}")
    return " ".join(shown["path"]) or f"{shown['state']}: {shown['cause']}"


@pytest.fixture
def defaults(dataplane):
    """The default policy and algorithm, on data centres with room for a few instances."""
    tight = Scenario.model_validate(example_with(capacity=15))
    with serving(tight, dataplane, policy="priced") as api:
        yield api


def test_a_failed_link_reroutes_then_moves_then_interrupts(api, dataplane):
    def after_losing(*links):
        seen = api.read("state")["last_event"]
        dataplane.report_links(links)
        wait_until(lambda: api.read("state")["last_event"] > seen)
        return way(api, "a")

    api.decide(request("a"))
    assert after_losing(S1_S2) == "s1 s4 s3 s2 dc1 s2 s3"
    assert after_losing(S1_S2, S2_S3) == "s1 s4 dc2 s4 s3"
    assert after_losing(S1_S2, S2_S3, S4_S1).startswith("interrupted: no path from 's1' to 's3'")
    assert dataplane.intents["a"].route == ()
    state = api.read("state")
    assert (state["interrupted"], state["failed_links"][0]) == (1, ["s1", "s2"])
    totals = [api.read("requests", state=each)["total"] for each in ("active", "interrupted")]
    assert totals == [0, 1]
    assert api.decide(request())["reason"] == "unreachable"
    assert after_losing() == "s1 s4 dc2 s4 s3"
    assert "cause" not in api.read("requests/a")


def test_a_request_whose_rule_cannot_be_put_back_goes_round_the_switch_or_waits(api, dataplane):
    api.decide(request("a"))
    api.decide(request("spared"))
    dataplane.report(disconnected_switches={"s2": "full"}, requests={"a": "s2 lacks its rule"})
    wait_until(lambda: way(api, "a") == "s1 s4 dc2 s4 s3")
    dataplane.report(disconnected_switches={"s1": "full"}, requests={"a": "s1 lacks its rule"})
    wait_until(lambda: way(api, "a") == "interrupted: s1 lacks its rule")
    assert way(api, "spared") == "s1 s2 dc1 s2 s3"
    dataplane.report()
    wait_until(lambda: way(api, "a") == "s1 s4 dc2 s4 s3")


def test_a_request_whose_bandwidth_was_taken_is_counted_and_comes_back_when_it_is_freed(dataplane):
    line = make_scenario([("a", "b", {"capacity": 10}), ("b", "c")], ["b"])
    with serving(line, dataplane, policy="priced") as api:
        api.decide(request("first", source="a", destination="c"))
        dataplane.report_links({1})
        assert api.decide(request("second", source="a", destination="b"))["admitted"]
        dataplane.report_links(())
        assert (api.tick()["interrupted"], api.metrics()["interrupted_requests",]) == (1, 1)
        assert "10 Mbps" in way(api, "first")
        api.delete("/v1/requests/second")
        assert (way(api, "first"), api.read("state")["interrupted"]) == ("a b dc1 b c", 0)


@pytest.mark.parametrize("blame", [True, False])
def test_a_repair_that_a_switch_refuses_holds_up_nothing_else(api, dataplane, blame):
    api.decide([request("a"), request("b")])
    dataplane.before_commit = refusing("a", blame=blame)
    dataplane.report_links({S1_S2})
    assert api.decide(request("new"))["path"][:2] == ["s1", "s4"]
    assert way(api, "a") == "interrupted: switch 's4' refused a rule"
    assert way(api, "b").startswith("s1 s4") == blame
    assert api.delete("/v1/requests/new").is_success
    assert api.tick()["slot"] == 1
    dataplane.before_commit = refusing()
    wait_until(lambda: way(api, "a").startswith("s1 s4") and way(api, "b").startswith("s1 s4"))


def test_a_link_that_returns_while_its_failure_is_being_stored_is_used_again(api, dataplane):
    api.decide(request("a", source="s2"))
    dataplane.before_commit = gate = Gate()
    dataplane.report_links({S1_S2, S2_S3})
    gate.reached.wait()
    dataplane.report()
    gate.open()
    wait_until(lambda: [each["event"] for each in api.events()][1:] == ["interrupt", "reroute"])


def test_a_dead_switch_moves_a_whole_chain_and_new_requests_go_round(defaults, dataplane):
    api = defaults
    assert "dc1" in api.decide(request("chain", function="firewall>nat", payment=1000))["path"]
    dataplane.report(dead_switches={"s2": "its links are down"})
    assert api.decide(request(payment=1000))["path"] == ["s1", "s4", "dc2", "s4", "s3"]
    assert way(api, "chain") == "s1 s4 dc2 s4 s3"
    assert dataplane.intents["chain"].datacenters == ("dc2", "dc2")


def test_a_chain_with_a_delay_bound_migrates_in_one_step():
    ring = [(f"s{number}", f"s{number % 4 + 1}", {"delay": 1}) for number in range(1, 5)]
    scenario = make_scenario(ring, ["s2", "s4"], {"firewall": 4, "nat": 3})
    with serving(scenario, policy="priced") as api:
        first = api.decide(request("c", function="firewall>nat", max_delay=2))["path"][2]
        target = {"dc1": "dc2", "dc2": "dc1"}[first]
        moved = api.migrate("c", target).raise_for_status().json()
        assert [each["datacenter"] for each in moved["placements"]] == [target, target]


def test_a_request_that_needs_a_missing_switch_fails_no_other_and_can_be_sent_again(api, dataplane):
    api.decide(request("running"))
    dataplane.report(disconnected_switches={"s2": "switch 's2' is not connected"})
    dataplane.before_commit = refusing("refused")
    bodies = [request("needy", source="s2"), request("fine"), request("refused")]
    answers = api.decide(bodies)
    assert [each["reason"] for each in answers] == ["unavailable", None, "unavailable"]
    assert "'s2'" in answers[0]["detail"]
    assert (way(api, "running"), way(api, "fine")) == ("s1 s2 dc1 s2 s3", "s1 s4 dc2 s4 s3")
    assert api.submit(bodies[0]).status_code == api.submit([bodies[2]]).status_code == 503
    dataplane.report()
    dataplane.before_commit = refusing()
    assert [each["admitted"] for each in api.decide(bodies)] == [True] * 3


def test_state_metrics_and_status_show_every_part(defaults, dataplane):
    api = defaults
    dataplane.unknown_switches = lambda: [UnknownSwitch(0xA1, "127.0.0.1:4000")]
    dataplane.link_loads = lambda: {("s1", "s4"): LinkLoad(7.0, 1.0)}
    dataplane.function_status = lambda: {("dc2", "ids"): FunctionStatus(1, 1, {"alerts": 12})}
    dataplane.report(
        links={("s1", "s2"): WRONG_CABLE},
        functions={("dc1", "firewall"): "its program is dead"},
        hosts={"s2": "its port is down"},
    )
    api.decide(request(payment=1000))
    state = schemas.ControllerState.model_validate(api.read("state"), extra="forbid")
    assert (state.links[S1_S2].up, state.links[S1_S2].problem) == (False, WRONG_CABLE)
    link = state.links[S4_S1]
    assert (link.ends, link.reserved, link.measured) == (("s4", "s1"), (0, 10), (1, 7))
    metrics = api.metrics()
    assert metrics["function_host_up", "dc1", "firewall"] == metrics["link_up", "s1", "s2"] == 0
    assert metrics["function_host_counts_total", "alerts", "dc2", "ids"] == 12
    shown = run_tollway("status", "--url", api.base_url).stdout
    for said in (WRONG_CABLE, "0xa1", "firewall in dc1: its program", "s2: its port", "Alerts"):
        assert said in shown


def test_a_trace_says_what_the_hosts_did():
    dataplane = FakeDataplane()
    with serving(dataplane=dataplane) as api:
        api.decide([request("a")])
        for sent, replies, unmatched, summary in [
            (9, 9, None, "Packets pass every hop."),
            (9, 0, 0, "no reply comes back: it sent nothing"),
            (9, 0, 7, "no reply comes back: it sent only packets outside the request's match (7"),
            (0, 0, 0, "the source sent nothing"),
            (0, 0, 7, "the source sent only packets outside the request's match (7"),
            (None, 0, None, "did not give its counts"),
        ]:
            hops = [
                TraceHop("forward", "host", "s1", sent, unmatched=unmatched),
                TraceHop("reply", "host", "s3", replies, unmatched=unmatched),
            ]
            dataplane.trace = lambda _, hops=hops: hops
            assert summary in api.read("traces/a")["summary"]


def test_a_trace_says_where_packets_stop():
    dataplane = FakeDataplane()
    dataplane.trace = lambda name: [
        TraceHop("forward", "switch", "s1", 9),
        TraceHop("forward", "function", "firewall in dc1", 0, "it gives nothing back"),
    ]
    with serving(dataplane=dataplane) as api:
        api.decide([request("a/b"), request("over", payment=0)])
        shown = run_tollway("trace", "a/b", "--url", api.base_url).stdout
        assert "Packets stop at function firewall in dc1: it gives nothing back." in shown
        assert "refused" in schemas.Trace.model_validate(api.read("traces/over")).summary
        assert api.get("/v1/traces/nobody").status_code == 404
        dataplane.report(hosts={"s3": "its port is down"})
        wait_until(lambda: "its port is down" in api.read("traces/a/b")["summary"])
