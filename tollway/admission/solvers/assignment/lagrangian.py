"""A bound that knows that instances are whole.

Problem. Give request i the price u(i) ≥ 0 in place of the rule that it is placed once. Each data
centre then has a knapsack of its own, over the profits p(i, d) − u(i), and for any u

    optimum ≤ Σ u(i) + Σ over data centres of the best value of that knapsack.

Method. Subgradient descent from the auction's prices, with Polyak's step. At those prices the sum
is already no higher than the auction's bound.

Cost. O(n V) and V knapsacks for each step.

Source. Fisher, Jaikumar and Van Wassenhove, "A multiplier adjustment method for the generalized
assignment problem", Management Science 32 (1986).
"""

from typing import NamedTuple

import numpy as np

from tollway.admission.batch import BinArrays, Bins
from tollway.admission.compiled import compiled
from tollway.admission.solvers.assignment.bidding import surplus
from tollway.admission.solvers.assignment.configuration import best_configuration
from tollway.admission.solvers.assignment.parameters import AuctionParameters
from tollway.admission.solvers.heap import pop, push
from tollway.topology.arrays import Floats, Ints


class Relaxation(NamedTuple):
    bound: float
    in_use: Ints
    """`[function, datacenter]`: the instances that the knapsacks used, at the lowest bound."""


def lagrangian_bound(
    bins: Bins, instance_price: Floats, profit: float, parameters: AuctionParameters
) -> Relaxation:
    """`profit` is that of the best known answer, which the steps aim at."""
    price = surplus(bins.profit, bins.function, instance_price, np.arange(len(bins)))
    by_datacenter = bins.arrays._replace(profit=np.ascontiguousarray(bins.profit.T))
    best, direction = Relaxation(np.inf, bins.idle), np.zeros(len(bins))
    step, failures = 1.0, 0
    steps = min(parameters.subgradient_steps, parameters.subgradient_work // bins.profit.size + 1)
    for _ in range(steps):
        count, placed = np.zeros_like(bins.idle), np.zeros(len(bins))
        value = _solve_knapsacks(by_datacenter, price, parameters.knapsack_nodes, count, placed)
        bound = float(price.sum() + value) * (1 + 1e-12)
        if bound < best.bound:
            best, failures = Relaxation(bound, count), 0
        elif (failures := failures + 1) == parameters.steps_before_halving:
            step, failures = step / 2, 0
        # A part of the last direction damps the zigzag of plain subgradients.
        direction = placed - 1 + parameters.deflection * direction
        direction[(price <= 0) & (direction < 0)] = 0.0
        length = direction @ direction
        if not length or profit >= (1 - parameters.polishing_gap) * best.bound:
            break
        price = np.maximum(price + step * (bound - profit) / length * direction, 0.0)
    return best


@compiled()
def _solve_knapsacks(
    bins: BinArrays, price: Floats, most_nodes: int, count: Ints, placed: Floats
) -> float:
    """Return their total value. Fill in `count`, and how often each request is `placed`.

    Here `bins.profit` is `[datacenter, item]`. A heap for each function keeps its best items.
    """
    profit, function, size, idle, free, creation = bins
    functions, items, total = len(size), len(function), 0.0
    base, held = np.zeros(functions + 1, np.int64), np.zeros(functions, np.int64)
    for item in range(items):
        base[function[item] + 1] += 1
    for f in range(functions):
        base[f + 1] += base[f]
    keys, members = np.empty(items), np.empty(items, np.int64)
    value, value_function = np.empty(items), np.empty(items, np.int64)
    ranked, created = np.empty(items, np.int64), np.zeros(functions, np.int64)
    most = np.empty(functions, np.int64)
    for d in range(len(free)):
        for f in range(functions):
            most[f] = idle[f, d] + free[d] // size[f]
        for item in range(items):
            gain, f = profit[d, item] - price[item], function[item]
            if gain > 0 and most[f]:
                if held[f] == most[f] and gain > keys[base[f]]:
                    held[f] -= 1
                    pop(keys, members, base[f], held[f])
                if held[f] < most[f]:
                    push(keys, members, base[f], held[f], gain, item)
                    held[f] += 1
        # The best items take the idle instances, and the others compete for the capacity.
        competing = 0
        for f in range(functions):
            count[f, d] = min(held[f], idle[f, d])
            while held[f]:
                held[f] -= 1
                gain, ranked[base[f] + held[f]] = keys[base[f]], members[base[f]]
                pop(keys, members, base[f], held[f])
                if held[f] < idle[f, d]:
                    total += gain
                elif gain > creation[f, d]:
                    value[competing], value_function[competing] = gain - creation[f, d], f
                    competing += 1
        total += best_configuration(
            value[:competing], value_function[:competing], size, free[d], most_nodes, created
        )
        for f in range(functions):
            count[f, d] += created[f]
            for rank in range(count[f, d]):
                placed[ranked[base[f] + rank]] += 1
    return total
