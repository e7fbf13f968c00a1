"""Shares, resources, ports and replies, as the REST API, the metrics and `status` show them."""

import pytest

from tests.admission.test_sharing import line
from tests.controller.running import FakeDataplane, serving
from tests.support import run_tollway

SCENARIO = line(
    {"throughput": 100, "resources": {"memory": 2}, "delay": 0.5},
    {"resources": {"memory": 9}, "link_capacity": 900},
    {"idle_cost": 2},
    {"delay": 1},
    port=500,
)
BODY = {"id": "r", "source": "ann", "destination": "bob", "function": "firewall", "duration": 5}
BODY |= {"bandwidth": 150, "reply_bandwidth": 300, "attributes": {"team": ["a", 1, None]}}


def test_the_state_shows_what_is_taken_and_a_restart_keeps_it(tmp_path):
    def controller(dataplane):
        return serving(
            SCENARIO, dataplane, tmp_path / "state.db", policy="non-mig-rel", algorithm="auction"
        )

    with controller(FakeDataplane()) as api:
        decision = api.decide(BODY)
        assert (decision["delay"], decision["attributes"]) == (1.5, BODY["attributes"])
        assert api.decide(BODY) == decision
        api.tick()
        changed = api.amend("r", bandwidth=250, reply_bandwidth=400).json()
        assert (changed["placements"][0]["share"], changed["reply_bandwidth"]) == (2.5, 400)
        state, metrics = api.read("state"), api.metrics()
        status = run_tollway("status", "--url", api.base_url).stdout
    (datacenter,) = state["datacenters"]
    assert (datacenter["live"]["firewall"], datacenter["shares"]["firewall"]) == (3, 2.5)
    assert datacenter["resources"] == {"memory": {"capacity": 9, "used": 6}}
    assert [each["reserved"] for each in state["access_links"]] == [[650, 650], [250, 400]]
    assert (state["links"][0]["reserved"], state["idle_cost"]) == ([250, 400], 1)
    assert metrics["datacenter_resource_used", "dc1", "memory"] == 6
    assert metrics["instance_shares", "dc1", "firewall"] == 2.5
    assert metrics["access_link_reserved_mbps", "b", "datacenter", "dc1"] == 650
    assert all(each in status for each in ("6.0 of 9.0", "250.0 / 400.0", "have cost 1.00"))

    with controller(dataplane := FakeDataplane()) as api:
        assert api.read("state") == state
        assert api.read("requests/r")["attributes"] == BODY["attributes"]
        assert dataplane.intents["r"].rates == (250, 400)


@pytest.mark.parametrize(
    "fields",
    [
        {"reply_bandwidth": -1},
        {"apart": "yes"},
        {"attributes": {"long": "x" * 20_000}},
        {"attributes": {"many": [[]] * 300}},
    ],
)
def test_a_bad_field_is_refused_by_its_name(fields):
    with serving(SCENARIO, policy="priced") as api:
        answer = api.submit(BODY | fields)
        assert answer.status_code == 422 and next(iter(fields)) in answer.json()["detail"]
