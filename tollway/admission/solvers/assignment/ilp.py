"""The exact algorithm for single functions."""

from tollway.admission.batch import Answer, Batch
from tollway.admission.solvers.assignment.auction import solve_by_auction
from tollway.admission.solvers.assignment.integer_program import solve_program
from tollway.admission.solvers.highs import combined_proof


def assign_by_ilp(batch: Batch) -> Answer:
    """Solve the package's assignment problem exactly, if the time limit allows.

    Method. Branch and cut, by HiGHS. The auction's answer and bound stand in wherever HiGHS has
    none as good.

    Cost. Exponential at worst, in up to 2 n V variables.

    Source. The program (2) to (7) of Ma, Liang, Huang and Guo.
    """
    bins, (packing, bound) = batch.bins("ilp"), solve_by_auction(batch)
    solved = solve_program(bins, batch.settings.time_limit)
    packing = max(solved.packing, packing, key=bins.earnings)
    bound, optimal = combined_proof(bins.earnings(packing), bound, solved.bound, solved.optimal)
    return Answer(*packing, bound=bound, optimal=optimal)
