"""Close the gap that whole instances leave, by solving exactly for the requests near the margin."""

from typing import NamedTuple

import numpy as np

from tollway.admission.batch import Bins, Packing
from tollway.admission.requests import NONE
from tollway.admission.solvers.assignment.ilp import solve_program
from tollway.admission.solvers.assignment.parameters import AuctionParameters
from tollway.topology.arrays import Floats

_ROWS_AT_ONCE = 8192
_SOLVER_TOLERANCE = 1e-6


class Dual(NamedTuple):
    """Instance prices by function and data centre, and a bound on the optimum."""

    price: Floats
    bound: float


def solve_core_problem(
    bins: Bins, packing: Packing, dual: Dual, time_limit: float, parameters: AuctionParameters
) -> tuple[Packing, Dual]:
    """Return a packing that is usually better, and a bound that is usually lower.

    An answer falls short of the bound by at least what any one request gives up, at the dual's
    prices, against its best choice. So only the core, the requests with a near-tie, is decided
    again, as an integer program. The idea is from Balas and Zemel, "An algorithm for large
    zero-one knapsack problems", Operations Research 28 (1980).
    """
    regret = np.concatenate(
        [
            _least_regret(bins, packing, dual.price, slice(start, start + _ROWS_AT_ONCE))
            for start in range(0, len(bins.function), _ROWS_AT_ONCE)
        ]
    )
    earned = bins.earnings(packing)
    order = np.argsort(regret, kind="stable")
    count = min(int((regret <= dual.bound - earned).sum()), parameters.core_items)
    items = order[:count]

    result = Packing(packing.datacenter.copy(), packing.new.copy())
    result.datacenter[items], result.new[items] = NONE, False
    settled = _reuse_idle_first(bins, result)
    fixed_profit = bins.earnings(result)
    slack = parameters.core_gap * earned
    gap = min(slack / (earned - fixed_profit), 1.0) if earned > fixed_profit else 0.0
    solved = solve_program(
        settled.only(items), time_limit, gap, mip_max_nodes=parameters.core_nodes
    )
    result.datacenter[items], result.new[items] = solved.packing

    bound = (fixed_profit + solved.bound) * (1 + _SOLVER_TOLERANCE)
    if count < len(order):
        bound = max(bound, dual.bound - regret[order[count]])
    # HiGHS's proof is only as good as its tolerances, which sizes of many digits can slip through.
    is_trusted = bins.size.max() <= 1e5 * np.gcd.reduce(bins.size)
    return result, dual._replace(bound=bound) if is_trusted else dual


def _least_regret(bins: Bins, packing: Packing, price: Floats, rows: slice) -> Floats:
    """What each item gives up, against its best choice, in the best choice but its present one."""
    value = np.pad(bins.profit[rows] - price[bins.function[rows]], ((0, 0), (0, 1)))
    best = value.max(axis=1)
    value[np.arange(len(value)), packing.datacenter[rows]] = -np.inf  # -1 is staying out
    regret: Floats = best - value.max(axis=1)
    return regret


def _reuse_idle_first(bins: Bins, packing: Packing) -> Bins:
    """Move items from new instances to any idle ones that are left. Return what then remains."""
    idle = bins.after(packing).idle
    for function, datacenter in np.argwhere(idle > 0):
        created = packing.new & (packing.datacenter == datacenter) & (bins.function == function)
        packing.new[np.flatnonzero(created)[: idle[function, datacenter]]] = False
    return bins.after(packing)
