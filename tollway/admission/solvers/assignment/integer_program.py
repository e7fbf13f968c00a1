"""The package's assignment problem, written out for HiGHS, with which the auction polishes."""

from typing import NamedTuple

import numpy as np

from tollway.admission.batch import Bins, Packing
from tollway.admission.requests import NONE
from tollway.admission.solvers.highs import LARGEST_COEFFICIENT, LinearProgram, maximise
from tollway.topology.arrays import Bools, Floats, Ints


class Solved(NamedTuple):
    packing: Packing
    """Empty if HiGHS found none, or failed."""
    bound: float
    """Infinite if HiGHS proved none."""
    optimal: bool


class _Choices(NamedTuple):
    """The variables: every way to place an item that is possible and pays."""

    item: Ints
    datacenter: Ints
    new: Bools
    profit: Floats


def solve_program(bins: Bins, time_limit: float, gap: float = 0.0, **options: int) -> Solved:
    """Search until the relative `gap` is proved. `options` are HiGHS's own."""
    packing, choices = bins.nothing_packed(), _profitable_choices(bins)
    if not len(choices.item):
        return Solved(packing, 0.0, True)
    largest = choices.profit.max()
    objective = choices.profit / largest * LARGEST_COEFFICIENT
    outcome = maximise(_program(bins, choices, objective), time_limit, gap, **options)
    if outcome.values is not None:
        taken = outcome.values > 0.5
        packing.datacenter[choices.item[taken]] = choices.datacenter[taken]
        packing.new[choices.item[taken]] = choices.new[taken]
    all_fitted = _drop_overflow(bins, packing)
    bound = float(outcome.bound / LARGEST_COEFFICIENT * largest)
    return Solved(packing, bound, outcome.optimal and all_fitted and not gap)


def _profitable_choices(bins: Bins) -> _Choices:
    on_idle = np.where(bins.idle[bins.function] > 0, bins.profit, 0.0)
    fits = bins.size[bins.function, None] <= bins.free
    on_new = np.where(fits, bins.profit - bins.instantiation_cost[bins.function], 0.0)
    profit = np.stack([on_idle, on_new])
    new, item, datacenter = places = np.nonzero(profit > 0)
    return _Choices(item, datacenter, new.astype(np.bool_), profit[places])


def _program(bins: Bins, choices: _Choices, objective: Floats) -> LinearProgram:
    """The rows are those of the requests, the idle instances, the capacities, and then counts.

    A count says in whole numbers how many new instances of one function fit. It adds nothing to
    the capacity but exactness: within HiGHS's tolerance, three times 3.3333334 would fit in 10.
    """
    item, datacenter, new, _ = choices
    function, column = bins.function[item], np.arange(len(item))
    pool, unit = function * len(bins.free) + datacenter, bins.size.min()
    first_idle, first_capacity, first_count = np.cumsum([len(bins), bins.idle.size, len(bins.free)])
    most_new = bins.free // bins.size[:, None]
    limits = np.ones(len(bins)), bins.idle.ravel(), bins.free / unit, most_new.ravel()
    in_bin = np.where(new, first_capacity + datacenter, first_idle + pool)
    ones, at_most = np.ones(len(item)), np.concatenate(limits, dtype=np.float64)
    return LinearProgram(
        objective,
        least=np.zeros(len(item)),
        largest=ones,
        is_integer=ones > 0,
        row=np.concatenate([item, in_bin, first_count + pool[new]]),
        column=np.concatenate([column, column, column[new]]),
        coefficient=np.concatenate([ones, np.where(new, bins.size[function] / unit, 1), ones[new]]),
        at_least=np.full(len(at_most), -np.inf),
        at_most=at_most,
    )


def _drop_overflow(bins: Bins, packing: Packing) -> bool:
    """Undo what only the solver's tolerance let in. Return whether there was nothing to undo."""
    overfull = np.flatnonzero(bins.after(packing).free < 0)
    for datacenter in overfull:
        items = np.flatnonzero(packing.new & (packing.datacenter == datacenter))
        items = items[np.argsort(-bins.profit[items, datacenter])]
        excess = items[np.cumsum(bins.size[bins.function[items]]) > bins.free[datacenter]]
        packing.datacenter[excess], packing.new[excess] = NONE, False
    return not len(overfull)
