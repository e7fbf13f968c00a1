"""The paper's integer program (2) to (7)."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pulp

from tollway.admission.batch import Answer, Batch, Bins, Packing
from tollway.admission.requests import NONE
from tollway.admission.solvers.highs import maximise
from tollway.topology.arrays import Bools, Ints

_LARGEST_COEFFICIENT = 1e4  # HiGHS's tolerances are absolute, so profits are scaled to this

Choices = dict[tuple[int, int, bool], pulp.LpVariable]
"""By request, data centre and whether the instance is new."""


class Solved(NamedTuple):
    packing: Packing
    bound: float
    optimal: bool


def assign_by_ilp(batch: Batch) -> Answer:
    packing, bound, optimal = solve_program(batch.bins("ilp"), batch.settings.time_limit)
    return Answer(*packing, bound=bound, optimal=optimal)


def solve_program(bins: Bins, time_limit: float, gap: float = 0.0, **options: int) -> Solved:
    """Search until the relative `gap` is proved. `options` are HiGHS's own."""
    datacenter, new = packing = bins.nothing_packed()
    worth = _profitable_choices(bins)
    if not worth:
        return Solved(packing, 0.0, True)
    scale = max(worth.values())
    program = pulp.LpProblem("admission", pulp.LpMaximize)
    choices = {
        key: program.add_variable(f"x{index}", cat=pulp.LpBinary) for index, key in enumerate(worth)
    }
    program += pulp.LpAffineExpression(
        (choices[key], value / scale * _LARGEST_COEFFICIENT) for key, value in worth.items()
    )
    _constrain(program, bins, choices)
    search = maximise(program, time_limit, gap, **options)
    if search.found:
        for (item, place, is_new), choice in choices.items():
            if choice.varValue > 0.5:
                datacenter[item], new[item] = place, is_new
    was_exact = _drop_overflow(bins, datacenter, new)
    earned = bins.earnings(packing)
    if search.optimal and was_exact and not gap:
        return Solved(packing, earned, True)
    bound = float(np.maximum(bins.profit.max(axis=1), 0).sum())
    if search.bound is not None:
        bound = min(bound, search.bound / _LARGEST_COEFFICIENT * scale)
    return Solved(packing, max(bound, earned), False)


def _profitable_choices(bins: Bins) -> dict[tuple[int, int, bool], float]:
    has_idle = bins.idle[bins.function] > 0
    fits = bins.size[bins.function, None] <= bins.free
    on_new = bins.profit - bins.instantiation_cost[bins.function]
    return {
        (item, datacenter, is_new): profit.item(item, datacenter)
        for is_new, profit, possible in ((False, bins.profit, has_idle), (True, on_new, fits))
        for item, datacenter in np.argwhere(possible & (profit > 0)).tolist()
    }


def _constrain(program: pulp.LpProblem, bins: Bins, choices: Choices) -> None:
    of_request, in_pool, in_datacenter = defaultdict(list), defaultdict(list), defaultdict(list)
    unit = int(bins.size.min())
    for (item, datacenter, is_new), choice in choices.items():
        function = bins.function.item(item)
        of_request[item].append(choice)
        if is_new:
            in_datacenter[datacenter].append((choice, bins.size.item(function) / unit))
        else:
            in_pool[function, datacenter].append(choice)
    for datacenter, terms in in_datacenter.items():
        program += pulp.LpAffineExpression(terms) <= bins.free.item(datacenter) / unit  # (3)
    for options in of_request.values():
        program += pulp.lpSum(options) <= 1  # (4)
    for pool, takers in in_pool.items():
        program += pulp.lpSum(takers) <= bins.idle.item(pool)  # (5)


def _drop_overflow(bins: Bins, datacenter: Ints, new: Bools) -> bool:
    """Undo what only the solver's tolerance let in. Return whether there was nothing to undo."""
    was_exact = True
    for place, free in enumerate(bins.free):
        items = np.flatnonzero(new & (datacenter == place))
        items = items[np.argsort(-bins.profit[items, place])]
        excess = items[np.cumsum(bins.size[bins.function[items]]) > free]
        datacenter[excess], new[excess] = NONE, False
        was_exact &= not len(excess)
    return was_exact


def ilp(batch: Batch) -> Answer:
    from tollway.admission.solvers import ilp as dispatch

    return dispatch.ilp(batch)
