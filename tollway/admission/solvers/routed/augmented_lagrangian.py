"""Prices at which the known columns, taken in fractions, just fit.

Problem. The package's program with 0 ≤ x(j) ≤ 1, over the known columns. With the multipliers μ,
the penalties w and the excess e = load − supply of each resource, it maximises

    profit − Σ (max(0, μ + w e)² − μ²) / (2 w).

Method. Coordinate ascent: each request in turn shifts its share from its worst column to its best,
and each data centre creates as many instances as pay. After a sweep, μ becomes max(0, μ + w e).

Cost. A sweep is linear in the total length of the columns.

Source. The method of multipliers: Bertsekas, "Constrained Optimization and Lagrange Multiplier
Methods" (1982).
"""

from typing import NamedTuple

import numpy as np

from tollway.admission.compiled import compiled, helper
from tollway.admission.solvers.routed.records import Records
from tollway.topology.arrays import Floats, Ints


class RestrictedMaster(NamedTuple):
    """The known columns, sorted by request, and the pools in which instances can be created."""

    first_column: Ints
    """`[request]`: where its columns start."""
    start: Ints
    resources: Ints
    amount: Floats
    """Beside `resources`: Mbps of an arc, or a share of instances."""
    value: Floats
    weight: Floats
    """`[request]`: the most that its shares add up to."""
    pools: Records
    sizes: Ints


class Iterate(NamedTuple):
    """What the method changes."""

    share: Floats
    """`[column]`."""
    created: Floats
    """`[pool]`."""
    multiplier: Floats
    """`[resource]`: its price, or below zero how far it is from having one."""
    penalty: Floats
    """`[resource]`: how much the price rises with one more unit of load."""
    excess: Floats
    """`[resource]`: load less supply."""


@helper
def _create_instances(pools: Records, sizes: Ints, iterate: Iterate) -> None:
    multiplier, penalty, excess = iterate.multiplier, iterate.penalty, iterate.excess
    for index in range(len(pools)):
        pool = pools[index]
        own, gain = pool["resource"], max(multiplier[pool["resource"]], 0.0)
        curvature, created = penalty[own], iterate.created[index]
        for kind in range(sizes.shape[1]):
            capacity, size = pool["capacity"] + kind, float(sizes[pool["function"], kind])
            gain -= size * max(multiplier[capacity], 0.0)
            curvature += size * size * penalty[capacity]
        from_existing = min(gain / curvature, pool["existing"] - created)
        more = max((gain - pool["creation"]) / curvature, from_existing, -created)
        iterate.created[index] += more
        excess[own] -= more
        multiplier[own] -= more * penalty[own]
        for kind in range(sizes.shape[1]):
            capacity, size = pool["capacity"] + kind, float(sizes[pool["function"], kind])
            excess[capacity] += more * size
            multiplier[capacity] += more * size * penalty[capacity]


@compiled(allocates=False)
def ascend(master: RestrictedMaster, iterate: Iterate, order: Ints, sweeps: int) -> None:
    first_column, start, resources, amount, value, weight, pools, sizes = master
    share, _, multiplier, penalty, excess = iterate
    for _ in range(sweeps):
        for turn in range(len(order)):
            row = order[turn]
            unused = weight[row]
            best, worst, high, low = -1, -1, 0.0, np.inf  # column -1 is a refusal
            for column in range(first_column[row], first_column[row + 1]):
                gain = value[column]
                for entry in range(start[column], start[column + 1]):
                    gain -= amount[entry] * max(multiplier[resources[entry]], 0.0)
                if gain > high:
                    best, high = column, gain
                if share[column] > 0 and gain < low:
                    worst, low = column, gain
                unused -= share[column]
            if unused > 1e-9 and low > 0:
                worst, low = -1, 0.0
            if high > low:
                curvature = 1e-300
                for column in (best, worst):
                    for entry in range(start[column], start[column + 1] if column >= 0 else 0):
                        curvature += penalty[resources[entry]] * amount[entry] * amount[entry]
                shift = min((high - low) / curvature, share[worst] if worst >= 0 else unused)
                for column, change in ((best, shift), (worst, -shift)):
                    if column >= 0:
                        share[column] += change
                        for entry in range(start[column], start[column + 1]):
                            resource, load = resources[entry], change * amount[entry]
                            excess[resource] += load
                            multiplier[resource] += load * penalty[resource]
            if turn % (len(pools) + 1) == 0:
                _create_instances(pools, sizes, iterate)
        _create_instances(pools, sizes, iterate)
        for resource in range(len(multiplier)):
            rise = penalty[resource] * excess[resource]
            multiplier[resource] = max(multiplier[resource], 0.0) + rise
