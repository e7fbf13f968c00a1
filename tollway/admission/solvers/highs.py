"""Run an integer program through HiGHS, and say truthfully what came out."""

from typing import NamedTuple

import highspy
import numpy as np

from tollway.topology.arrays import Bools, Floats, Ints

LARGEST_COEFFICIENT = 1e4
"""HiGHS's tolerances are absolute, so money is scaled to this."""
TOLERANCE = 1e-6

_STOPPED_IN_ORDER = {
    "kOptimal", "kTimeLimit", "kIterationLimit", "kSolutionLimit", "kObjectiveBound",
    "kObjectiveTarget", "kInterrupt", "kHighsInterrupt",
}  # fmt: skip
"""Any other status gives neither a solution nor a bound."""


class LinearProgram(NamedTuple):
    """Maximise `objective · x` with `at_least ≤ A x ≤ at_most` and `least ≤ x ≤ largest`."""

    objective: Floats
    least: Floats
    largest: Floats
    is_integer: Bools
    row: Ints
    column: Ints
    coefficient: Floats
    """The entries of A, with the two before it. No place is given twice."""
    at_least: Floats
    at_most: Floats


class Outcome(NamedTuple):
    values: Floats | None
    """A solution, within the solver's tolerances, if it found one."""
    optimal: bool
    bound: float
    """Infinite if nothing is proved."""
    is_infeasible: bool = False


def maximise(
    program: LinearProgram, time_limit: float, gap: float = 0.0, **options: int
) -> Outcome:
    """Search until the relative `gap` is proved. `options` are HiGHS's own."""
    solver = highspy.Highs()
    settings = {"output_flag": False, "threads": 1, "time_limit": float(time_limit)}
    for name, value in (settings | {"mip_rel_gap": gap, "mip_abs_gap": 0.0} | options).items():
        solver.setOptionValue(name, value)
    if not _accepts(solver, program):
        return Outcome(None, False, np.inf)
    # All runs from one thread share a pool of workers, and a run that asks for another number of
    # them fails. So we take no pool over from the rest of the program, and leave none to it.
    highspy.Highs.resetGlobalScheduler(True)
    try:
        has_failed = solver.run() == highspy.HighsStatus.kError
    finally:
        highspy.Highs.resetGlobalScheduler(True)
    status, info = solver.getModelStatus().name, solver.getInfo()
    if has_failed or not info.valid or status not in _STOPPED_IN_ORDER:
        return Outcome(None, False, np.inf, status == "kInfeasible")
    found = info.primal_solution_status == highspy.kSolutionStatusFeasible
    values = np.array(solver.getSolution().col_value) if found else None
    # A search that stops before it has begun reports a bound of zero.
    has_bound = info.mip_node_count >= 0 and (found or info.mip_dual_bound != 0)
    bound = -info.mip_dual_bound if has_bound and np.isfinite(info.mip_dual_bound) else np.inf
    return Outcome(values, found and status == "kOptimal", bound)


def combined_proof(
    profit: float, known_bound: float, bound: float, optimal: bool
) -> tuple[float, bool]:
    """The bound of the best answer at hand, and whether that answer is proved to be the best.

    `bound` and `optimal` are a solver's, and count for nothing if `profit` refutes them.
    """
    if bound < profit * (1 - TOLERANCE):
        bound, optimal = np.inf, False
    bound = min(bound, known_bound)
    return (profit, True) if optimal or bound <= profit * (1 + 1e-9) else (bound, False)


def _accepts(solver: highspy.Highs, program: LinearProgram) -> bool:
    columns, rows = len(program.objective), len(program.at_most)
    order = np.argsort(program.column, kind="stable")
    start = np.searchsorted(program.column[order], np.arange(columns))
    status = solver.passModel(
        *(columns, rows, len(order)),
        int(highspy.MatrixFormat.kColwise),
        int(highspy.ObjSense.kMinimize),
        0.0,
        *(-program.objective, program.least, program.largest),
        *(program.at_least, program.at_most),
        *(start.astype(np.int32), program.row[order].astype(np.int32), program.coefficient[order]),
        program.is_integer.astype(np.int32),
    )
    return bool(status != highspy.HighsStatus.kError)
