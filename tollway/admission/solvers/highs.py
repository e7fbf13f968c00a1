"""Run a PuLP program through HiGHS, and say truthfully what came out."""

from typing import NamedTuple

import highspy
import numpy as np
import pulp


class Search(NamedTuple):
    found: bool
    """The variables hold a solution, within the solver's tolerances."""
    optimal: bool
    bound: float | None


def maximise(
    program: pulp.LpProblem, time_limit: float, gap: float = 0.0, **options: int
) -> Search:
    """PuLP can report "Optimal" after a time-out, so the verdict is read from HiGHS itself."""
    program.solve(
        pulp.HiGHS(msg=False, timeLimit=time_limit, gapRel=gap, gapAbs=0.0, threads=1, **options)
    )
    info = program.solverModel.getInfo()
    bound = -info.mip_dual_bound  # PuLP hands HiGHS the negated objective
    return Search(
        found=info.primal_solution_status == highspy.kSolutionStatusFeasible,
        optimal=program.solverModel.getModelStatus() == highspy.HighsModelStatus.kOptimal,
        bound=bound if np.isfinite(bound) else None,
    )
