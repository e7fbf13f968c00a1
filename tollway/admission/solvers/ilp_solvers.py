"""Find a solver by name, have it solve a PuLP problem, and say truthfully what it proved."""

import inspect
from typing import NamedTuple

import numpy as np
import pulp

from tollway.admission.solvers.highs import LARGEST_COEFFICIENT, LinearProgram, maximise
from tollway.errors import InputError, TollwayError, quoted, unknown
from tollway.topology.arrays import Floats

_SHORT_NAMES = {
    "cbc": "COIN_CMD", "glpk": "GLPK_CMD", "scip": "SCIP_CMD", "cplex": "CPLEX_PY",
}  # fmt: skip
_HOW_TO_GET = {
    "COIN_CMD": "`apt install coinor-cbc`",
    "GLPK_CMD": "`apt install glpk-utils`",
    "SCIP_CMD": "`conda install -c conda-forge scip`",
    "SCIP_PY": "`pip install pyscipopt`",
    "GUROBI": "`pip install gurobipy`",
    "CPLEX_PY": "`pip install cplex`",
    "MOSEK": "`pip install mosek`",
    "XPRESS_PY": "`pip install xpress`",
    "COPT": "`pip install coptpy`",
    "CYLP": "`pip install cylp`",
}
_OTHERWISE = "the help of https://coin-or.github.io/pulp/guides/how_to_configure_solvers.html"


class Proof(NamedTuple):
    found: bool
    """Whether the problem's variables now hold a solution, within the solver's tolerances."""
    optimal: bool
    bound: float
    """For a problem that maximises. Infinite if nothing is proved."""


def find_solver(name: str, time_limit: float) -> pulp.LpSolver | None:
    """The solver of PuLP's with this name, in any case. None stands for HiGHS."""
    if name.lower() == "highs":
        return None
    names = {each.lower(): each for each in pulp.listSolvers()} | _SHORT_NAMES
    if name.lower() not in names:
        raise InputError(unknown("solver", name, [*_SHORT_NAMES, *pulp.listSolvers()]))
    solver = pulp.getSolver(names[name.lower()], msg=False)
    _require_installed(solver)
    wanted = {"timeLimit": time_limit, "gapRel": 0}
    accepted = inspect.signature(type(solver)).parameters
    return type(solver)(msg=False, **{key: wanted[key] for key in wanted if key in accepted})


def run_solver(
    problem: pulp.LpProblem, solver: pulp.LpSolver | None, time_limit: float, most: float = np.inf
) -> Proof:
    """`time_limit` is for HiGHS, as the others have their own. `most` is a known bound."""
    if solver is None:
        return _run_highs(problem, time_limit, most)
    _require_installed(solver)
    try:
        problem.solve(solver)
    except pulp.PulpSolverError as error:
        raise TollwayError(f"the solver {quoted(solver.name)} failed: {error}") from error
    found = problem.sol_status in (pulp.LpSolutionOptimal, pulp.LpSolutionIntegerFeasible)
    # PuLP calls a solution optimal if it is within the gap, and for some solvers if time ran out.
    gaps = (solver.optionsDict.get(key, getattr(solver, key, 0)) for key in ("gapRel", "gapAbs"))
    in_time = problem.solutionTime < (solver.timeLimit or np.inf)
    if problem.sol_status == pulp.LpSolutionOptimal and in_time and not any(gaps):
        return Proof(True, True, problem.objective.valueOrDefault())
    return Proof(found, False, np.inf)


def _require_installed(solver: pulp.LpSolver) -> None:
    if not solver.available():
        raise InputError(
            f"the solver {quoted(solver.name)} is not installed; get it with "
            f"{_HOW_TO_GET.get(solver.name, _OTHERWISE)}, or use HiGHS, which comes with Tollway"
        )


def _run_highs(problem: pulp.LpProblem, time_limit: float, most: float) -> Proof:
    """PuLP's own way to HiGHS gives no bound, and leaves a pool of threads behind."""
    variables, constraints = problem.variables(), problem.constraints()
    index = {id(variable): column for column, variable in enumerate(variables)}
    objective = np.zeros(len(variables))
    for variable, weight in problem.objective.items():
        objective[index[id(variable)]] = weight * -problem.sense
    row = np.repeat(np.arange(len(constraints)), [len(each.expr) for each in constraints])
    column = np.array([index[id(key)] for each in constraints for key in each.expr], np.int64)
    weight = np.array([value for each in constraints for value in each.expr.values()], np.float64)
    # HiGHS's tolerances are absolute, so each row is scaled, and so is the money.
    unit = np.zeros(len(constraints))
    np.maximum.at(unit, row, np.abs(weight))
    unit[unit == 0] = 1.0
    money = min(objective.max(initial=0.0), most) or np.abs(objective).max(initial=0.0) or 1.0
    scale = LARGEST_COEFFICIENT / money
    program = LinearProgram(
        objective * scale,
        least=_limits([each.lowBound for each in variables], -np.inf),
        largest=_limits([each.upBound for each in variables], np.inf),
        is_integer=np.array([each.cat == pulp.LpInteger for each in variables]),
        row=row,
        column=column,
        coefficient=weight / unit[row],
        at_least=_limits([each.getLb() for each in constraints], -np.inf) / unit,
        at_most=_limits([each.getUb() for each in constraints], np.inf) / unit,
    )
    values, optimal, bound, is_infeasible = maximise(program, time_limit)
    if values is None:
        problem.assignStatus(pulp.LpStatusInfeasible if is_infeasible else pulp.LpStatusNotSolved)
    else:
        values = np.where(program.is_integer, values.round() + 0.0, values)
        for variable, value in zip(variables, values.tolist(), strict=True):
            variable.varValue = value
        status = pulp.LpSolutionOptimal if optimal else pulp.LpSolutionIntegerFeasible
        problem.assignStatus(pulp.LpStatusOptimal, status)
    return Proof(values is not None, optimal, bound / scale)


def _limits(values: list[float | None], missing: float) -> Floats:
    return np.array([missing if each is None else each for each in values], np.float64)
