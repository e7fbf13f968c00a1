"""Whatever HiGHS does, an answer stands and no bound is false."""

import subprocess
import sys

import highspy
import pytest

import tollway
from tests.admission.cases import request
from tests.support import make_scenario
from tollway import Requests, ScenarioSettings, Settings, WorkloadSettings, solve

FAILURES = [
    status
    for status in highspy.HighsModelStatus.__members__.values()
    if not status.name.endswith(("Optimal", "Limit", "Interrupt", "Bound", "Target"))
] + [highspy.HighsModelStatus.kMemoryLimit]


def tight(**workload):
    settings = ScenarioSettings(capacity=(20, 30), preinstalled=0)
    scenario = tollway.generate(20, seed=2, settings=settings)
    settings = WorkloadSettings(**workload)
    return scenario, tollway.make_workload(scenario, requests=16, seed=2, settings=settings)


@pytest.fixture(scope="module", params=[{}, {"chain_length": (1, 2)}], ids=["single", "chains"])
def solved(request):
    problem = tight(**request.param)
    best = solve(*problem, "ilp")
    assert best.optimal
    return problem, best.profit


@pytest.mark.parametrize("status", highspy.HighsModelStatus.__members__.values(), ids=str)
def test_every_status_leaves_an_answer_and_a_true_bound(status, solved, monkeypatch):
    class Reporting(highspy.Highs):
        def getModelStatus(self):
            return status

        def run(self):
            if status in FAILURES:
                self.changeColsBounds(*everything_at_zero(self.getNumCol()))
            return super().run()

    def everything_at_zero(count):
        return count, list(range(count)), [0] * count, [0] * count

    problem, optimum = solved
    monkeypatch.setattr(highspy, "Highs", Reporting)
    exact, auction = solve(*problem, "ilp"), solve(*problem)
    assert exact.profit >= auction.profit - 1e-9 >= 0.95 * optimum
    assert min(exact.bound, auction.bound) >= optimum - 1e-9


def test_a_program_that_runs_highs_with_two_threads_before_and_after():
    script = """
import highspy, tollway
from tests.admission.solvers.test_highs import tight

def own_run():
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("threads", 2)
    solver.maximize(solver.addIntegral(ub=3))
    assert solver.getObjectiveValue() == 3

own_run()
problem = tight(chain_length=(1, 2))
best = tollway.solve(*problem, "ilp")
assert best.optimal and tollway.solve(*problem).bound > 1.001 * best.profit > 0
own_run()
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_search_that_reaches_its_limit_on_nodes():
    settings = ScenarioSettings(capacity=(100, 200), preinstalled=0)
    scenario = tollway.generate(50, seed=3, settings=settings)
    alike = WorkloadSettings(bandwidth=10, duration=5)
    solution = solve(
        scenario, tollway.make_workload(scenario, requests=300, seed=3, settings=alike)
    )
    assert solution.profit >= 0.998 * solution.bound


@pytest.mark.parametrize("seconds", [1e-6, 0.05])
def test_ilp_with_little_time_is_as_good_as_the_auction(seconds):
    settings = ScenarioSettings(capacity=(30, 60), preinstalled=0)
    scenario = tollway.generate(100, seed=1, settings=settings)
    requests = tollway.make_workload(scenario, requests=3000, seed=1)
    hurried = solve(scenario, requests, "ilp", settings=Settings(time_limit=seconds))
    auction = solve(scenario, requests)
    assert auction.profit <= hurried.profit <= hurried.bound <= auction.bound
    assert hurried.optimal is False


@pytest.mark.parametrize("extra", [{}, {"max_delay": 1}])
def test_three_thirds_that_are_a_little_too_large(extra):
    scenario = make_scenario([("a", "b")], ["a", "b"], {"firewall": 10 / 3}, capacity=10)
    requests = Requests.from_records(scenario, [request("a", "a", **extra)] * 4)
    solution = solve(scenario, requests, "ilp")
    assert (solution.admitted, solution.optimal) == (4, True)
