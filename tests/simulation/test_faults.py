"""Failures in the simulator: what they cost, that it repairs as the controller does, and draws."""

import json

import numpy as np
import pytest
from pytest import approx

import tollway
from tests.support import make_scenario, run_tollway
from tollway.admission.catalogue import POLICIES
from tollway.admission.engine import Engine
from tollway.simulation.faults import FaultSchedule
from tollway.simulation.series import totals

LINE = make_scenario([("a", "b"), ("b", "c")], ["b"])
RING = make_scenario([("a", "b"), ("b", "c"), ("c", "d"), ("d", "a")], ["b"])
REQUEST = {"source": "a", "destination": "c", "function": "firewall", "bandwidth": 10}
OFTEN = tollway.FaultSettings(
    link_mttf=15, link_mttr=3, switch_mttf=40, datacenter_mttf=12, datacenter_mttr=2,
    function_mttf=20, function_mttr=4,
)  # fmt: skip


def run_one(scenario, faults, duration=10):
    requests = tollway.Requests.from_records(scenario, [REQUEST | {"duration": duration}])
    return tollway.simulate(scenario, requests, "online", faults=faults, series=True)


@pytest.mark.parametrize(
    "part",
    [
        {"link": ["b", "a"]},
        {"switch": "b"},
        {"host": "c"},
        {"datacenter": "dc1"},
        {"datacenter": "dc1", "function": "firewall"},
    ],
)
def test_the_slots_of_an_outage_earn_nothing_even_after_the_last_arrival(part):
    per_slot = (run_one(LINE, []).profit - run_one(LINE, [], duration=5).profit) / 5
    run = run_one(LINE, [part | {"slot": 2, "duration": 3}, part | {"slot": 3, "duration": 3}])
    assert (run.interruptions, run.interrupted_slots) == (1, 4)
    assert run.profit - run.earned == approx(4 * per_slot) and per_slot > 0
    assert run.series["interrupted_slots"].tolist() == [0, 0, 1, 1, 1, 1, 0]


def test_a_way_round_costs_more_and_interrupts_nobody():
    run = run_one(RING, [{"link": ["a", "b"], "slot": 4}])
    assert (run.reroutes, run.interruptions) == (1, 0)
    assert run.earned == run.profit < run_one(RING, []).profit


def test_a_part_that_never_recovers_takes_no_step_for_each_slot():
    run = run_one(LINE, [{"switch": "b", "slot": 1}], duration=1_000_000)
    assert run.interrupted_slots == 999_999


def busy(seed):
    tight = tollway.ScenarioSettings(datacenter_share=0.3, link_capacity=(60, 120))
    scenario = tollway.generate(10, seed=seed, settings=tight)
    drawn = tollway.WorkloadSettings(arrivals=(0, 6), chain_length=(1, 2))
    requests = tollway.make_workload(scenario, slots=12, seed=seed, settings=drawn)
    return scenario, requests, tollway.make_faults(scenario, slots=20, seed=seed, settings=OFTEN)


@pytest.mark.parametrize(("seed", "policy"), list(enumerate(POLICIES)))
def test_it_earns_what_the_controllers_engine_counts_slot_by_slot(seed, policy):
    scenario, requests, faults = busy(seed)
    run = tollway.simulate(
        scenario, requests, policy, algorithm="auction", faults=faults, series=True, bound=False
    )
    engine, schedule = Engine(scenario, "auction", policy), FaultSchedule(faults, scenario)
    for slot in range(21):
        if health := schedule.change_in(slot):
            engine.set_health(health)
        if (requests.slot == slot).any():
            engine.admit(requests[requests.slot == slot])
        engine.tick(adjust=slot < requests.slot.max())
    assert not len(engine.ledger.running) and run.interruptions
    assert (run.profit, run.earned) == approx((engine.ledger.profit, engine.ledger.earned))
    sums = totals(run.series)
    for name in ("profit", "earned", "reroutes", "interruptions", "interrupted_slots"):
        assert sums[name] == approx(getattr(run, name))


def test_an_answer_is_for_the_arrivals_whose_ends_work():
    records = [REQUEST | {"duration": 1}, REQUEST | {"duration": 1, "source": "b"}]
    requests = tollway.Requests.from_records(LINE, records)
    simulator = tollway.Simulator(LINE, requests, faults=[{"switch": "a", "slot": 0}])
    assert len(simulator.batch().requests) == 1
    decisions = simulator.step(tollway.Answer([0])).decisions
    assert [each["reason"] for each in decisions] == ["unreachable", None]


def test_the_draws_have_the_stated_means_and_a_longer_run_begins_alike():
    settings = tollway.FaultSettings(link_mttf=20, link_mttr=5)
    faults = tollway.make_faults(RING, slots=25_000, settings=settings)
    assert len(faults) == approx(4 * 25_000 / 25, rel=0.05)
    assert np.mean([fault.duration for fault in faults]) == approx(5, rel=0.05)
    short = tollway.make_faults(RING, slots=99, settings=settings)
    assert short == faults[: len(short)] and faults[len(short)].slot >= 99
    assert short != tollway.make_faults(RING, slots=99, settings=settings, seed=1)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("{slot: 1, link: [a, c]}", "no link joins 'a' and 'c'"),
        ("{slot: 1, switch: z}", "unknown switch 'z'"),
        ("{slot: 1, datacenter: dc1, function: firewal}", "did you mean 'firewall'"),
        ("{slot: 1, switch: a, host: a}", "exactly one of"),
        ("{slot: 1, switch: a, duration: 0}", "duration"),
    ],
)
def test_a_bad_fault_is_named(tmp_path, fault, message):
    (tmp_path / "f.yaml").write_text(f"version: 1\nfaults: [{fault}]")
    with pytest.raises(tollway.InputError, match=rf"f.yaml: faults\[0\].*{message}"):
        tollway.load_faults(tmp_path / "f.yaml", LINE)


def test_the_commands_give_what_python_gives(tmp_path):
    scenario, requests, faults = busy(1)
    tollway.save_scenario(scenario, tmp_path / "net.yaml")
    tollway.save_requests(requests, scenario, tmp_path / "requests.csv")
    means = [f"--{key.replace('_', '-')}={value}" for key, value in OFTEN if value]
    run_tollway("faults", "net.yaml", "--slots=20", "--seed=1", *means, "-of.yaml", cwd=tmp_path)
    assert tollway.load_faults(tmp_path / "f.yaml", scenario) == faults
    command = "simulate", "net.yaml", "requests.csv", "--faults=f.yaml", "--json"
    said = json.loads(run_tollway(*command, cwd=tmp_path).stdout)
    assert said["earned"] == approx(tollway.simulate(scenario, requests, faults=faults).earned)
    assert said["earned"] < said["profit"]


def test_a_series_shows_no_delay_where_none_is_known():
    series = run_one(LINE, []).series
    assert np.isnan(series["delay"]).all() and totals(series)["delay"] is None


def test_idle_instances_cost_nothing_while_a_run_goes_on_for_its_faults():
    data = RING.model_dump(exclude_none=True)
    data["datacenters"][0]["functions"]["firewall"] |= {"idle_cost": 1, "preinstalled": 3}
    scenario = tollway.Scenario.model_validate(data)
    calm, run = run_one(scenario, []), run_one(scenario, [{"link": ["c", "d"], "slot": 6}])
    assert (run.slots, run.idle_cost) == (7, calm.idle_cost) and calm.idle_cost > 0
    assert run.earned == approx(calm.profit) == run.series["profit"].sum()
