"""Users' algorithms and policies, and the checker that their answers go through."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import tollway
from tests.admission.cases import request
from tests.support import ROOT, make_scenario
from tollway import Answer, AnswerError, Create, InputError, Migrate, Release, Requests
from tollway.admission.catalogue import POLICIES
from tollway.admission.engine import Engine

LINE = make_scenario([("a", "b"), ("b", "c"), ("x", "y")], ["b", "x"], capacity=8, preinstalled=1)
THREE = Requests.from_records(LINE, [request(), request(), request(payment=1)])
LIMITED = make_scenario([("a", "b", {"capacity": 15, "delay": 2}), ("b", "c")], ["b"])


@pytest.mark.parametrize(
    ("answer", "complaint"),
    [
        (None, "returns a tollway.Answer"),
        (Answer([0, 0]), "shape"),
        (Answer([0, 7, -1]), "takes -1 or 0 to 1"),
        (Answer([0.5, 0, 0]), "whole numbers"),
        (Answer([0, 0, 0]), "need 12 GHz, more than its 8"),
        (Answer([0, 0, -1], new=[False] * 3), "but 1 are idle"),
        (Answer([-1, -1, 0]), "'r3' is admitted at a loss"),
        (Answer([1, -1, -1]), "'r1' is placed in a data centre that it cannot reach"),
        (Answer([0, -1, -1], routes={1: ((0, 1), (1,))}), "not an admitted request"),
        (Answer([0, -1, -1], routes={0: ((0,), (1,))}), "does not join its stops"),
        (Answer([0, -1, -1], routes={0: ((0, 2, 1), (1,))}), "missing or down"),
    ],
)
def test_a_wrong_answer_is_refused_and_changes_nothing(answer, complaint):
    engine = Engine(LINE, lambda batch: answer, "non-mig-rel")
    before = engine.ledger
    with pytest.raises(AnswerError, match=complaint):
        engine.admit(THREE)
    assert engine.ledger is before


@pytest.mark.parametrize(
    ("records", "datacenter", "complaint"),
    [
        ([request(), request()], [0, 0], "carries 20 Mbps, more than its 15"),
        ([request(max_delay=1.9)], [0], "delay of 2 ms"),
        ([request(function="firewall>firewall")], [[0, -1]], "one data centre for each"),
    ],
)
def test_the_checker_holds_chains_links_and_delays(records, datacenter, complaint):
    with pytest.raises(AnswerError, match=complaint):
        tollway.solve(
            LIMITED, Requests.from_records(LIMITED, records), lambda _: Answer(datacenter)
        )


def test_a_crash_names_its_line():
    with pytest.raises(AnswerError, match=r"ZeroDivisionError.*test_plug_ins.py, line \d+"):
        tollway.solve(LINE, THREE, lambda batch: 1 / 0)


def test_an_algorithm_cannot_write_to_the_ledger():
    def vandal(batch):
        batch.idle[:] = 99
        return Answer([0, 0, -1], new=[False] * 3)

    engine = Engine(LINE, vandal)
    with pytest.raises(AnswerError):
        engine.admit(THREE)
    assert engine.ledger.idle.tolist() == [[1, 1]]


@pytest.mark.parametrize(
    ("action", "complaint"),
    [
        (Release(np.array([[1, 0]])), "fewer are idle"),
        (Create(np.array([[2, 0]])), "need 8 GHz, and 4 GHz are free"),
        (Create(np.array([[-1, 0]])), "negative"),
        (Create(np.array([1])), "table of whole numbers"),
        (Migrate(*np.array([[0], [0], [1]]), np.array([False])), "cannot be reached"),
        (Migrate(*np.array([[0], [0], [0]]), np.array([True])), "no other data centre"),
        ("release", "not a Create"),
    ],
)
def test_a_wrong_action_is_refused(action, complaint):
    class Wrong(tollway.Policy):
        def adjust(self, ledger):
            return [action]

    engine = Engine(LINE, None, Wrong)
    engine.admit(THREE[:1])
    with pytest.raises(AnswerError, match=complaint):
        engine.tick()
    assert engine.ledger.slot == 0


@pytest.mark.parametrize("prices", [[1.0], [1.0, np.nan], [[1.0, 2.0]], "dear"])
def test_wrong_prices_stop_a_slot_from_beginning(prices):
    class Wrong(tollway.Policy):
        def observe(self, ledger):
            self.memory["seen"] = np.ones(1)

        def datacenter_prices(self):
            return prices if self.memory else None

    engine = Engine(LINE, None, Wrong)
    with pytest.raises(AnswerError, match="Wrong"):
        engine.tick()
    assert engine.ledger.slot == 0


def test_a_policy_cannot_move_a_request_over_a_link_that_is_not_there():
    class Wrong(tollway.Policy):
        def adjust(self, ledger):
            place = np.array([[0], [0], [1 - ledger.running.datacenter[0, 0]]])
            return [Migrate(*place, np.array([True]), {0: ((0, 2), (2, 1))})]

    scenario = make_scenario([("a", "b"), ("b", "c")], ["b", "c"])
    engine = Engine(scenario, None, Wrong)
    engine.admit(Requests.from_records(scenario, [request()]))
    with pytest.raises(AnswerError, match="missing or down"):
        engine.tick()


def test_creating_ahead_of_demand_is_paid_for():
    class Eager(tollway.Policy):
        def prepare(self, ledger, requests):
            return [Create(np.array([[1, 0]]))]

    events = []
    result = tollway.simulate(LINE, THREE, Eager, on_event=events.append)
    assert [event["event"] for event in events] == ["create", "admit", "admit"]
    assert result.profit == pytest.approx(30 + 30 - 5)


def test_the_examples_run(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    scenario = tollway.generate(20, seed=2, settings=tollway.ScenarioSettings(capacity=700))
    requests = tollway.make_workload(scenario, slots=3, seed=2)
    mine = tollway.solve(scenario, requests, "first_fit:first_fit")
    assert 0 < mine.profit < tollway.solve(scenario, requests).profit
    few = requests[::50]
    assert tollway.simulate(scenario, few, "keep_spares:KeepSpares").releases > 0


@pytest.mark.parametrize(
    ("name", "complaint"),
    [
        ("aprox", "did you mean 'approx'"),
        ("no_such_module:solve", "No module named"),
        ("math:nothing", "no attribute"),
        ("math:pi", "cannot be called"),
    ],
)
def test_a_wrong_name_is_explained(name, complaint):
    with pytest.raises(InputError, match=complaint):
        tollway.solve(LINE, THREE, name)


def test_loading_the_checker_is_not_counted_against_a_plug_in():
    program = """
import sys, tollway
def spy(batch):
    assert "tollway.admission.checker" in sys.modules
    return tollway.Answer([-1])
scenario = tollway.generate(10)
print(tollway.solve(scenario, tollway.make_workload(scenario, requests=1), spy).admitted)
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "0\n"


def admit_all(batch):
    return Answer(np.zeros(len(batch.requests), int))


@pytest.mark.parametrize("policy", POLICIES)
def test_no_policy_lets_an_answer_admit_at_a_loss(policy):
    engine = Engine(LINE, admit_all, policy)
    with pytest.raises(AnswerError, match="'r1' is admitted at a loss"):
        engine.admit(Requests.from_records(LINE, [request(payment=0.01)]))
    assert len(engine.admit(THREE[:1])[0].admitted) == 1


@pytest.mark.parametrize(
    ("terms", "least"),
    [
        (lambda batch: {"instantiation_cost": batch.instantiation_cost * 0}, 6),
        (lambda batch: {"processing_cost": batch.processing_cost - 1}, 9),
        (lambda batch: {"rebate": batch.idle * 0 + 3.0}, 8),
        (lambda batch: {"requests": replace(batch.requests, payment=batch.revenue + 4)}, 7),
        (lambda batch: {"processing_cost": batch.processing_cost + 100}, 11),
    ],
)
def test_a_request_may_lose_what_the_policy_waives_and_no_more(terms, least):
    class Discounting(tollway.Policy):
        def price(self, batch):
            return replace(batch, **terms(batch))

    scenario = make_scenario([("a", "b")], ["b"])  # it costs 6 to run, and 5 for the instance
    engine = Engine(scenario, admit_all, Discounting)
    with pytest.raises(AnswerError, match="admitted at a loss"):
        engine.admit(Requests.from_records(scenario, [request(payment=least - 0.01)]))
    engine.admit(Requests.from_records(scenario, [request(payment=least)]))
    assert engine.ledger.profit == pytest.approx(least - 11)


@pytest.mark.parametrize("policy", ["priced", "exp-cost"])
@pytest.mark.parametrize("chain_length", [1, (1, 3)])
def test_an_algorithm_that_goes_by_the_policys_prices_passes_the_checker(policy, chain_length):
    from tollway.admission.solvers.auction import auction

    tight = tollway.ScenarioSettings(capacity=(40, 80), preinstalled=(0, 1))
    scenario = tollway.generate(30, seed=3, settings=tight)
    load = tollway.WorkloadSettings(arrivals=30, payment_spread=0.9, chain_length=chain_length)
    requests = tollway.make_workload(scenario, slots=12, seed=3, settings=load)
    runs = (
        tollway.simulate(scenario, requests, policy, algorithm=each, bound=False)
        for each in ("auction", lambda batch: auction(batch))
    )
    assert next(runs).profit == next(runs).profit > 0
