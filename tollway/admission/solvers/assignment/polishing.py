"""Close the gap that whole instances leave after the auction.

An answer falls short of the auction's bound by at least what any one request gives up, at the
auction's prices, against its best choice. So only the core, the requests near a tie, is worth
deciding again. The idea is from Balas and Zemel, "An algorithm for large zero-one knapsack
problems", Operations Research 28 (1980).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tollway.admission.batch import Bins, Packing
from tollway.admission.requests import NONE
from tollway.admission.solvers.assignment.lagrangian import lagrangian_bound
from tollway.admission.solvers.assignment.parameters import AuctionParameters
from tollway.admission.solvers.assignment.reconfiguration import reconfigure
from tollway.topology.arrays import Floats, Ints

_ROWS_AT_ONCE = 8192


class Dual(NamedTuple):
    """Instance prices by function and data centre, and the bound that they prove."""

    price: Floats
    bound: float


@dataclass
class Incumbent:
    """The best packing, prices and bound so far. They need not come from the same step."""

    bins: Bins
    packing: Packing
    profit: float
    dual: Dual
    bound: float

    def offer(self, packing: Packing, bound: float = np.inf) -> None:
        if (profit := self.bins.earnings(packing)) > self.profit:
            self.packing, self.profit = packing, profit
        self.bound = min(self.bound, bound)

    def is_within(self, gap: float) -> bool:
        return self.profit >= (1 - gap) * self.bound


def polish(best: Incumbent, parameters: AuctionParameters) -> None:
    """Raise the profit and lower the bound. A step that fails leaves both as they were."""
    bins, gap = best.bins, parameters.polishing_gap
    _reconfigure_core(best, _in_use(bins, best.packing), 0.0, parameters)
    if best.is_within(gap):
        return
    relaxation = lagrangian_bound(bins, best.dual.price, best.profit, parameters)
    best.offer(best.packing, relaxation.bound)
    for count in (relaxation.in_use, _in_use(bins, best.packing)):
        if not best.is_within(gap):
            noise = parameters.noise * (best.dual.bound - best.profit) / len(bins.free)
            _reconfigure_core(best, count, noise, parameters)
    if not best.is_within(parameters.gap) and len(bins) <= parameters.exact_items:
        _solve_core_exactly(best, parameters)


def _reconfigure_core(
    best: Incumbent, count: Ints, noise: float, parameters: AuctionParameters
) -> None:
    """Start from `count` instances in use."""
    bins, is_in = best.bins, best.packing.datacenter != NONE
    order = np.argsort(_least_regret(best), kind="stable")
    parts, extra_losers = (
        [],
        min(len(bins.free), parameters.core_winners) + parameters.widest_window,
    )
    for function in range(len(bins.size)):
        items = order[bins.function[order] == function]
        winners = items[is_in[items]][: parameters.core_winners]
        parts += [winners, items[~is_in[items]][: len(winners) + extra_losers]]
    items = np.concatenate(parts)
    result, core = _without(bins, best.packing, items)
    count = np.maximum(count - _in_use(bins, result), 0)
    count *= core.size @ np.maximum(count - core.idle, 0) <= core.free
    target = (1 - parameters.polishing_gap) * best.bound - bins.earnings(result)
    result.datacenter[items], result.new[items] = reconfigure(
        core, count, target, noise, parameters
    )
    if (bins.after(result).free >= 0).all():
        best.offer(result)


def _solve_core_exactly(best: Incumbent, parameters: AuctionParameters) -> None:
    # Slow to load, and most batches never get here.
    from tollway.admission.solvers.assignment.integer_program import solve_program
    from tollway.admission.solvers.highs import TOLERANCE

    bins, regret, earned = best.bins, _least_regret(best), best.profit
    order = np.argsort(regret, kind="stable")
    count = min(int((regret <= best.dual.bound - earned).sum()), parameters.core_items)
    result, core = _without(bins, best.packing, order[:count])
    fixed = bins.earnings(result)
    gap = min(parameters.polishing_gap * earned / (earned - fixed), 1.0) if earned > fixed else 0.0
    solved = solve_program(core, parameters.core_seconds, gap, mip_max_nodes=parameters.core_nodes)
    result.datacenter[order[:count]], result.new[order[:count]] = solved.packing
    best.offer(result)

    bound = (fixed + solved.bound) * (1 + TOLERANCE)
    if count < len(order):
        bound = max(bound, best.dual.bound - regret[order[count]])
    # HiGHS's proof is only as good as its tolerances, which sizes of many digits can slip through.
    if bound >= best.profit and bins.size.max() <= 1e5 * np.gcd.reduce(bins.size):
        best.offer(result, bound)


def _least_regret(best: Incumbent) -> Floats:
    """What each item gives up, against its best choice, in the best choice but its present one."""
    bins, regrets = best.bins, []
    for start in range(0, len(bins), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        value = np.pad(bins.profit[rows] - best.dual.price[bins.function[rows]], ((0, 0), (0, 1)))
        highest = value.max(axis=1)
        value[np.arange(len(value)), best.packing.datacenter[rows]] = -np.inf  # -1 is staying out
        regrets.append(highest - value.max(axis=1))
    return np.concatenate(regrets)


def _without(bins: Bins, packing: Packing, items: Ints) -> tuple[Packing, Bins]:
    """The packing of the other items, idle instances first, and the problem that it leaves."""
    others = Packing(packing.datacenter.copy(), packing.new.copy())
    others.datacenter[items], others.new[items] = NONE, False
    idle = bins.after(others).idle
    for function, datacenter in np.argwhere(idle > 0):
        created = others.new & (others.datacenter == datacenter) & (bins.function == function)
        others.new[np.flatnonzero(created)[: idle[function, datacenter]]] = False
    return others, bins.after(others).only(items)


def _in_use(bins: Bins, packing: Packing) -> Ints:
    items = np.flatnonzero(packing.datacenter != NONE)
    pools = bins.function[items] * len(bins.free) + packing.datacenter[items]
    return np.bincount(pools, minlength=bins.idle.size).reshape(bins.idle.shape)
