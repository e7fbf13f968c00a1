"""The PuLP model: users' constraints, other solvers, and its files."""

import json
import re
import shutil
import subprocess
from dataclasses import replace

import highspy
import numpy as np
import pulp
import pytest
from pytest import approx

import tollway
from tests.admission.cases import request
from tests.admission.solvers.routed.cases import as_requests, best_profit, draw_whole_model
from tests.support import ROOT, make_scenario, run_tollway
from tollway import AnswerError, InputError, Requests, ScenarioSettings, Settings, WorkloadSettings
from tollway.admission.solvers import ilp_program
from tollway.formats.results import write_program

needs_cbc = pytest.mark.skipif(not shutil.which("cbc"), reason="coinor-cbc is not installed")
SOLVERS = [None, pytest.param("cbc", marks=needs_cbc)]
EXAMPLE = ROOT / "examples" / "network.yaml", ROOT / "examples" / "requests.csv"
ODD_IDS = [
    "a-b",
    "a_b",
    "a b",
    "東京",
    "Zürich",
    "x <= 1",
    "\\*",
    "e1",
    "y" * 60 + "1",
    "y" * 60 + "2",
]


@pytest.fixture(scope="module", params=["single", "chains"])
def tight(request):
    limits = {"link_capacity": (30, 60), "link_delay": (1, 2)} if request.param == "chains" else {}
    settings = ScenarioSettings(
        datacenter_share=0.4, capacity=(12, 16), preinstalled=0, compute_price=6, **limits
    )
    scenario = tollway.generate(6, seed=2, settings=settings)
    demand = WorkloadSettings(chain_length=(1, 2) if limits else 1)
    requests = tollway.make_workload(scenario, requests=len(ODD_IDS), seed=2, settings=demand)
    requests = replace(requests, id=np.array(ODD_IDS, object))
    best = tollway.solve(scenario, requests, "ilp")
    assert best.optimal and 3 < best.admitted < len(requests)
    return scenario, requests, best


def places(solution):
    return {
        each["id"]: [place["datacenter"] for place in each["placements"]]
        for each in solution.decisions
        if each["admitted"]
    }


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_model_has_the_optimum_of_ilp_in_money(tight, solver):
    scenario, requests, best = tight
    model = tollway.ilp_model(scenario, requests)
    solution = model.solve(solver)
    assert solution.optimal and solution.algorithm == "ilp"
    assert [solution.profit, solution.bound, model.problem.objective.value()] == approx(
        [best.profit] * 3
    )
    chosen = places(solution)
    assert {name for name, each in model.admit.items() if each.value()} == set(chosen)
    assert {key for key, each in model.place.items() if each.value()} == {
        (name, *place) for name in chosen for place in enumerate(chosen[name])
    }
    by_name = tollway.solve(scenario, requests, "ilp", settings=Settings(solver=solver or "highs"))
    assert by_name.optimal and by_name.profit == approx(best.profit)


@pytest.mark.parametrize("solver", SOLVERS)
def test_added_constraints_give_the_optimum_of_the_smaller_problem(tight, solver):
    scenario, requests, best = tight
    model, closed = tollway.ilp_model(scenario, requests), scenario.datacenters[0].name
    assert model.solve(solver).profit == approx(best.profit)
    barred = next(iter(places(best)))
    model.problem += model.admit[barred] == 0
    model.problem += pulp.lpSum(each for key, each in model.place.items() if key[2] == closed) == 0
    smaller = scenario.model_copy(update={"datacenters": scenario.datacenters[1:]})
    expected = tollway.solve(smaller, requests[requests.id != barred], "ilp").profit
    solution = model.solve(solver)
    assert [solution.profit, solution.bound] == approx([expected] * 2)
    assert 0 < expected < best.profit


def small(*records, **extra):
    scenario = make_scenario([("a", "b")], ["a", "b"], capacity=4)
    records = [request("a", "a", **each, **extra) for each in records]
    return tollway.ilp_model(scenario, Requests.from_records(scenario, records))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("extra", [{}, {"max_delay": 5}])
def test_constraints_can_force_a_loss_or_contradict_each_other(solver, extra):
    model = small({"payment": 1, "duration": 1, "bandwidth": 10}, **extra)
    assert model.solve(solver).admitted == 0
    model.problem += model.place["r1", 0, "dc2"] == 1
    solution = model.solve(solver)
    assert places(solution) == {"r1": ["dc2"]}
    assert [solution.profit, solution.bound] == approx([1 - 1 - 5 - 10 * 0.3] * 2)
    model.problem += model.admit["r1"] == 0
    with pytest.raises(InputError, match="contradict"):
        model.solve(solver)


def test_another_objective_and_variables_of_the_users_own():
    model = small({"payment": 1}, {"payment": 500})
    missing = model.problem.add_variable("missing", None, None)
    model.problem += missing == 2 - pulp.lpSum(model.admit.values())
    model.problem.sense = pulp.LpMinimize
    model.problem.setObjective(missing - 7)
    solution = model.solve()
    assert (solution.admitted, solution.bound, missing.value()) == (2, None, 0)


def test_a_model_whose_own_limits_were_loosened_gives_no_solution():
    model = small(*[{"payment": 500}] * 3)
    model.problem.get_constraint_by_name("instances(firewall,dc1)").changeRHS(3)
    with pytest.raises(AnswerError, match="exceeds a capacity"):
        model.solve()
    model = small({"payment": 500})
    for each in model.problem.variables():
        each.cat = pulp.LpContinuous
    model.problem += model.admit["r1"] <= 0.7
    with pytest.raises(AnswerError, match="a part of a request"):
        model.solve()


@needs_cbc
def test_a_solver_with_a_gap_proves_nothing():
    solution = small({"payment": 500}).solve(pulp.COIN_CMD(msg=False, gapRel=0.1))
    assert (solution.admitted, solution.optimal, solution.bound) == (1, False, None)


def test_no_requests_and_repeated_ids():
    scenario = make_scenario([("a", "b")], ["a"])
    one = Requests.from_records(scenario, [request("a", "a", payment=500)])
    assert tollway.ilp_model(scenario, one[:0]).solve().admitted == 0
    assert tollway.solve(scenario, one + one, "ilp").admitted == 2
    with pytest.raises(InputError, match="'r1' repeats"):
        tollway.ilp_model(scenario, one + one)


def test_a_missing_solver_says_how_to_get_it(monkeypatch):
    monkeypatch.setenv("PATH", "")
    with pytest.raises(InputError, match="not installed; get it with `apt install coinor-cbc`"):
        small({}).solve("CBC")
    with pytest.raises(InputError, match="did you mean 'cbc'"):
        small({}).solve("cbd")


def test_too_many_single_functions_get_the_auctions_answer(monkeypatch, caplog):
    scenario = tollway.generate(10, seed=1)
    requests = tollway.make_workload(scenario, requests=20, seed=1)
    monkeypatch.setattr(ilp_program, "_MOST_VARIABLES", 30)
    solution = tollway.solve(scenario, requests, "ilp")
    assert solution.profit == tollway.solve(scenario, requests).profit and not solution.optimal
    assert "the auction's answer" in caplog.text
    with pytest.raises(InputError, match="its limit is 30;"):
        tollway.ilp_model(scenario, requests)


@pytest.mark.parametrize("name", ["model.lp", "model.mps"])
@pytest.mark.parametrize("reader", ["highs", pytest.param("cbc", marks=needs_cbc)])
def test_solvers_read_the_file_whatever_the_ids(tight, tmp_path, name, reader):
    scenario, requests, best = tight
    write_program(tollway.ilp_model(scenario, requests).problem, path := tmp_path / name)
    text = path.read_text("ascii")
    assert all(f"admit({each})" in text for each in ("a_b", "a_b.0", "Zurich")) and "profit" in text
    if reader == "highs":
        solver = highspy.Highs()
        solver.setOptionValue("output_flag", False)
        assert solver.readModel(str(path)) == highspy.HighsStatus.kOk
        solver.run()
        found = solver.getObjectiveValue()
    else:
        said = subprocess.check_output(["cbc", path, "-max", "-solve"], text=True)
        assert "invalid" not in said.lower()
        found = float(re.search(r"Objective value:\s+(\S+)", said)[1])
    assert found == approx(best.profit)


@needs_cbc
def test_the_command_line(tmp_path):
    path = tmp_path / "model.lp"
    done = run_tollway("solve", *EXAMPLE, "--solver", "cbc", "--write-model", path, "--json")
    solution = json.loads(done.stdout)
    assert (solution["algorithm"], solution["optimal"]) == ("ilp", True)
    assert "place(web,0,dc1)" in path.read_text()
    for options, cause in (
        (["--solver", "cbc", "--algorithm", "auction"], "--solver is for --algorithm ilp"),
        (["--write-model", tmp_path / "model.txt"], "ends in .lp or .mps"),
    ):
        assert cause in run_tollway("solve", *EXAMPLE, *options, expect=2).stderr


@pytest.mark.parametrize("seed", range(12))
def test_the_public_model_has_shares_resources_ports_and_apart(seed):
    scenario, records = draw_whole_model(seed)
    model = tollway.ilp_model(scenario, as_requests(scenario, records))
    best = best_profit(scenario, records)
    assert model.solve().profit == pytest.approx(best, abs=1e-6)
    assert model.problem.objective.valueOrDefault() == pytest.approx(best, abs=1e-6)
