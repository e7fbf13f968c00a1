"""What researchers use from Python: steps, series, data frames, chain algorithms and agents."""

import re
from collections import Counter
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pytest import approx

import tollway
from examples.spread_chains import spread_chains
from tests.support import ROOT, make_scenario
from tollway.simulation.series import COUNTS, MONEY, REASONS, totals

TIGHT = {
    "datacenter_share": 0.25,
    "capacity": (40, 60),
    "preinstalled": (0, 1),
    "link_delay": (1, 5),
}
PLAIN = tollway.generate(12, seed=4, settings=tollway.ScenarioSettings(**TIGHT))
LIMITED = tollway.generate(12, seed=4, settings=tollway.ScenarioSettings(**TIGHT, link_capacity=45))
SETTINGS = tollway.Settings(threshold=10)


def workload(scenario, seed=1):
    """Slots 0, 3, 6, 9 and 12 have arrivals."""
    chains = {"chain_length": (1, 3), "delay_slack": (0.95, 2)} if scenario is LIMITED else {}
    settings = tollway.WorkloadSettings(arrivals=(8, 16), **chains)
    requests = tollway.make_workload(scenario, slots=5, seed=seed, settings=settings)
    return replace(requests, slot=requests.slot * 3)


@pytest.mark.parametrize(("scenario", "policy"), [(PLAIN, "online"), (LIMITED, "priced")])
def test_steps_give_the_series_and_the_series_the_totals(scenario, policy):
    requests, decisions, events = workload(scenario), [], []
    callbacks = {"on_decision": decisions.append, "on_event": events.append}
    run = tollway.simulate(scenario, requests, policy, settings=SETTINGS, series=True, **callbacks)
    simulator, slots = tollway.Simulator(scenario, requests, policy, settings=SETTINGS), []
    while not simulator.done:
        simulator.batch()  # must teach the policy nothing
        slots.append(simulator.step())
    assert [event for slot in slots for event in slot.events] == events
    for name, column in run.series.items():
        assert [slot.measures[name] for slot in slots] == approx(column.tolist(), nan_ok=True)
    with pytest.raises(tollway.InputError, match="is over"):
        simulator.step()

    summed, reasons = totals(run.series), Counter(each["reason"] for each in decisions)
    for name in (*MONEY, "admitted", "migrations", "releases"):
        assert summed[name] == approx(getattr(run, name)) == getattr(simulator.result(), name)
    assert run.series["revenue"] - sum(run.series[name] for name in MONEY[2:]) == approx(
        run.series["profit"]
    )
    assert sum(summed[name] for name in COUNTS[1:-2]) == summed["arrived"] == len(requests)
    assert all(summed[f"refused_{reason}"] == reasons[reason] for reason in REASONS)
    assert 0 < summed["acceptance"] < 1 and run.releases


def test_measures_of_a_case_worked_by_hand():
    scenario = make_scenario([("a", "b", {"capacity": 100, "delay": 3})], ["b"])
    asked = {"source": "a", "destination": "b", "function": "firewall", "bandwidth": 10}
    records = [asked | {"duration": 2}, asked | {"duration": 1, "payment": 0, "slot": 3}]
    requests = tollway.Requests.from_records(scenario, records)
    series = tollway.simulate(scenario, requests, tollway.Policy, series=True).series
    for name, expected in {
        "revenue": [36, 0, 0, 0],
        "processing_cost": [2, 0, 0, 0],
        "bandwidth_cost": [4, 0, 0, 0],
        "instantiation_cost": [5, 0, 0, 0],
        "acceptance": [1, np.nan, np.nan, 0],
        "refused_unprofitable": [0, 0, 0, 1],
        "delay": [3, np.nan, np.nan, np.nan],
        "utilisation": [0.04, 0.04, 0, 0],
        "link_utilisation": [0.05, 0.05, 0, 0],
        "idle_instances": [0, 0, 1, 1],
    }.items():
        assert series[name].tolist() == approx(expected, nan_ok=True), name


def test_empty_slots_are_passed_over():
    requests = replace(workload(PLAIN)[:2], slot=np.array([0, 100_000]))
    for policy in ("priced", "online"):
        slots = [each.slot for each in tollway.Simulator(PLAIN, requests, policy).run()]
        assert slots[-1] == 100_000 and len(slots) < 1_000
    assert tollway.simulate(PLAIN, requests[:0], series=True).series["arrived"].tolist() == [0]


def contents(requests):
    return {name: repr(column.tolist()) for name, column in vars(requests).items()}


@pytest.mark.parametrize("convert", [tollway.to_pandas, tollway.to_polars])
def test_data_frames(convert):
    requests = workload(LIMITED)
    requests.payment[::2] = 250
    frame = convert(requests, LIMITED)
    assert contents(tollway.load_requests(frame, LIMITED)) == contents(requests)
    solution = tollway.solve(LIMITED, requests, spread_chains)
    decisions = convert(solution.decisions)
    assert decisions["admitted"].sum() == solution.admitted
    assert decisions["profit"].sum() == approx(solution.profit)
    seen = []
    run = tollway.simulate(LIMITED, requests, bound=False, series=True, on_decision=seen.append)
    assert convert(run.series)["profit"].sum() == approx(run.profit)
    assert list(convert(seen)["slot"]) == requests.slot.tolist()


def test_frames_as_people_build_them():
    columns = {
        "source": ["s1", "s2"],
        "destination": ["s2", "s3"],
        "function": [["nat", "ids"], ["nat"]],
        "bandwidth": np.array([5, 6], np.int32),
        "duration": np.array([1, 2]),
        "payment": [np.nan, 7.5],
    }
    table = pd.DataFrame(columns, index=[7, 3])
    expected = tollway.Requests.from_records(PLAIN, table.to_dict("records"))
    assert expected.payment.tolist() == approx([np.nan, 7.5], nan_ok=True)
    for frame in (table, table.convert_dtypes(), pl.DataFrame(columns)):
        assert contents(tollway.load_requests(frame, PLAIN)) == contents(expected)
    with pytest.raises(tollway.InputError, match="row 1, column duration: should be a whole"):
        tollway.load_requests(table.assign(duration=[1, 0]), PLAIN)


def test_the_builder_finds_the_cheapest_way_that_fits():
    simulator = tollway.Simulator(LIMITED, workload(LIMITED), tollway.Policy)
    while not simulator.done:
        builder, earned = tollway.AnswerBuilder(simulator.batch()), 0
        for row in range(len(simulator.arrivals)):
            places = product(range(3), repeat=len(builder.chain(row)))
            fitting = list(filter(None, (builder.fit(row, each) for each in places)))
            for start in ((), (0,), (2,)):
                profits = [
                    each.profit for each in fitting if each.datacenters[: len(start)] == start
                ]
                found = builder.cheapest(row, start)
                assert (found and found.profit) == approx(max(profits, default=None))
            if (best := builder.cheapest(row)) and best.profit > 0:
                builder.admit(best)
                earned += best.profit
        assert simulator.step(builder.answer()).profit == approx(earned)  # the checker agrees too
    assert builder.links().free.min() < 20


def test_the_builder_refuses_what_does_not_fit():
    short = ("a", "b", {"capacity": 15, "delay": 1})
    scenario = make_scenario([short, ("a", "c", {"delay": 4}), ("c", "b")], ["b"], preinstalled=1)
    asked = {"source": "a", "destination": "b", "function": "firewall", "bandwidth": 10}
    records = [asked | {"duration": 5, "max_delay": bound} for bound in (9, 9, 2)]
    simulator = tollway.Simulator(scenario, tollway.Requests.from_records(scenario, records))
    builder = tollway.AnswerBuilder(simulator.batch())
    first, second = builder.cheapest(0), builder.cheapest(1)
    builder.admit(first)
    assert builder.links().free.tolist() == [5, 15, *[np.inf] * 4]
    assert builder.fit(1, [0], first.route) is None and builder.fit(1, [0], [[0], [1]]) is None
    assert (builder.fit(1, [0]).route, builder.fit(1, [0]).delay) == (((0, 2, 1), (1,)), 4)
    assert builder.cheapest(2) is None
    for stale, message in ((first, "admitted twice"), (second, "ask for it again")):
        with pytest.raises(tollway.AnswerError, match=message):
            builder.admit(stale)


def test_every_example_in_the_manual_runs():
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.S):
        exec(code, names)
    assert names["env"].simulator.result().profit > 0
