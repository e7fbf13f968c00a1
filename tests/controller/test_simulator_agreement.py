"""The controller and the simulator are one engine."""

from contextlib import ExitStack

import pytest

from tests.controller.running import serving
from tollway.admission.catalogue import POLICIES
from tollway.admission.settings import Settings
from tollway.client import Client
from tollway.formats.requests.writing import as_bodies
from tollway.simulation.run import simulate
from tollway.simulation.workload import WorkloadSettings, make_workload
from tollway.topology.generate import generate
from tollway.topology.settings import ScenarioSettings

SLOTS = 16
SETTINGS = Settings(threshold=10)
NETWORK = {"capacity": (250, 300), "preinstalled": (1, 3)}
ARRIVALS = {"arrivals": (30, 60), "period": 4}


def through_the_controller(scenario, requests, policy, state, restart_at):
    with ExitStack() as stack:
        for slot in range(SLOTS):
            if slot in (0, restart_at):
                stack.close()
                api = stack.enter_context(
                    serving(scenario, state=state, policy=policy, settings=SETTINGS)
                )
            if slot:
                api.tick()
            api.decide(as_bodies(requests[requests.slot == slot], scenario))
        with Client(str(api.base_url)) as client:
            return client.events(), client.state()["profit"]


def assert_agreement(scenario, workload, policy, state, restart_at):
    settings = WorkloadSettings(**ARRIVALS, **workload)
    requests = make_workload(scenario, slots=SLOTS, pattern="drift", seed=2, settings=settings)
    expected = []
    run = simulate(
        scenario, requests, policy, settings=SETTINGS, bound=False, on_event=expected.append
    )
    assert 0 < run.admitted < len(requests)
    events, profit = through_the_controller(scenario, requests, policy, state, restart_at)
    assert all(event.pop("time") for event in events)
    assert events == expected
    assert profit == pytest.approx(run.profit, rel=1e-12)
    return run


@pytest.mark.parametrize("restart_at", [None, SLOTS // 2])
@pytest.mark.parametrize("policy", POLICIES)
def test_one_workload_gives_the_same_events_in_both(policy, restart_at, tmp_path):
    scenario = generate(30, seed=1, settings=ScenarioSettings(**NETWORK))
    run = assert_agreement(scenario, {}, policy, tmp_path / "state.db", restart_at)
    if policy == "online":
        assert run.migrations and run.releases


def test_so_do_chains_with_delay_bounds_on_narrow_links(tmp_path):
    limits = ScenarioSettings(**NETWORK, link_capacity=(200, 400), link_delay=(1, 5))
    workload = {"chain_length": (1, 3), "delay_slack": (1, 2)}
    scenario = generate(30, seed=1, settings=limits)
    assert_agreement(scenario, workload, "priced", tmp_path / "state.db", SLOTS // 2)
