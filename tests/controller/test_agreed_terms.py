"""What an operator has settled stays: a request's pin, its prices, and the length of a slot."""

import numpy as np
import pytest

from tests.controller.running import FakeDataplane, request, serving
from tollway import Migrate, Policy, Release, Settings
from tollway.topology.scenario import MAX_NUMBER


class MovesAllToTheFirst(Policy):
    """It knows nothing of pins, and releases the instances that its moves vacate."""

    def adjust(self, ledger):
        rows = np.flatnonzero(ledger.running.datacenter[:, 0] != 0)
        zeros, running = np.zeros_like(rows), ledger.running
        yield Migrate(rows, zeros, zeros, zeros == 0)
        vacated = ledger.count(running.requests.function[rows], running.datacenter[rows, 0])
        yield Release(ledger.idle + vacated)


def place(api, name):
    return api.read(f"requests/{name}")["placements"][0]["datacenter"]


@pytest.mark.parametrize("policy", ["priced", "online", MovesAllToTheFirst])
def test_no_policy_moves_a_pinned_request_back_even_after_a_restart(policy, tmp_path):
    options = {"state": tmp_path / "state.db", "policy": policy, "settings": Settings(threshold=0)}
    with serving(**options) as api:
        api.decide([request(name, duration=100) for name in ("pinned", "loose")])
        assert api.migrate("pinned", "dc2", pin=True).json()["pinned"] is True
        assert "pinned" not in api.migrate("loose", "dc2").json()
    with serving(**options) as api:
        api.amend("pinned", duration=200).raise_for_status()
        for _ in range(3):
            api.tick()
        assert (place(api, "pinned"), place(api, "loose")) == ("dc2", "dc1")
        assert api.migrate("pinned", "dc2", pin=False).json()["pinned"] is False
        if policy == "online":  # it adjusts only while an instance is idle
            api.decide(request(duration=1))
        for _ in range(3):
            api.tick()
        assert place(api, "pinned") == "dc1"


def test_drains_and_repairs_move_a_pinned_request_and_it_stays_pinned():
    dataplane = FakeDataplane()
    with serving(dataplane=dataplane, policy="priced") as api:
        api.decide(request("a", duration=100))
        before = api.read("state")
        api.migrate("a", "dc1", pin=True).raise_for_status()
        assert api.read("state") == before
        api.service.drain("dc1", True).result()
        api.service.drain("dc1", False).result()
        api.tick(), api.tick()
        assert place(api, "a") == "dc2"
        dataplane.report(functions={("dc2", "firewall"): "dead"})
        api.tick()
        assert place(api, "a") == "dc1" and api.read("requests/a")["pinned"]


def test_a_refused_migration_sets_no_pin(api):
    api.decide(request("fixed", function="proxy"))
    before = api.everything()
    assert api.migrate("fixed", "dc1", pin=True).status_code == 409
    assert api.migrate("fixed", "dc2", pin="yes").status_code == 422
    assert api.everything() == before


def test_what_is_given_up_costs_the_same_again_after_a_restart(tmp_path):
    with serving(state=tmp_path / "state.db") as api:
        api.decide(request("a", duration=10, payment=1000))
        assert api.amend("a", duration=1).json()["revenue"] == pytest.approx(100)
    with serving(state=tmp_path / "state.db") as api:
        assert api.amend("a", duration=10, payment=500).json()["acceptable_payment"] == 1000


def test_no_change_passes_the_largest_payment(api):
    api.decide(request("a", payment=MAX_NUMBER))
    refusal = api.amend("a", duration=6)
    assert (refusal.status_code, refusal.json()["reason"]) == (409, "too_large")


def test_the_length_of_a_slot_is_kept_until_another_is_given(tmp_path, caplog):
    for given, expected in (None, 60), (3600, 3600), (None, 3600), (0, 0), (None, 0):
        with serving(state=tmp_path / "state.db", slot_seconds=given) as api:
            assert api.read("state")["slot_seconds"] == expected
            api.decide(request("a"))
    assert [each for each in caplog.messages if "a slot now lasts" in each] == [
        "a slot now lasts 3600 s, also for the 1 running requests; before, 60 s",
        "a slot now lasts 0 s, also for the 1 running requests; before, 3600 s",
    ]
