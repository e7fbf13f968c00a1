"""Prices at which the known plans, taken in fractions, just fit.

This is the method of multipliers on the linear relaxation. A resource's price rises with its
overload; each request in turn shifts its share from its worst plan to its best, and each data
centre makes as many instances as pay. After a sweep the prices become the new base.
"""

from typing import NamedTuple

import numpy as np

from tollway.admission.compiled import compiled, helper
from tollway.admission.solvers.routed.records import Records
from tollway.topology.arrays import Floats, Ints


class Bids(NamedTuple):
    first_plan: Ints
    """`[request]`: where its plans start. The plans are sorted by request."""
    start: Ints
    steps: Ints
    amount: Floats
    """`[step]`: Mbps of an arc, or one instance."""
    value: Floats
    share: Floats
    weight: Floats
    """`[request]`: the most that its shares add up to."""
    pools: Records
    made: Floats
    pressure: Floats
    """`[resource]`: its price, or below zero how far it is from having one."""
    stiffness: Floats
    """`[resource]`: how much the price rises with one more unit of load."""
    excess: Floats
    """`[resource]`: load less supply."""


@helper
def _make_instances(bids: Bids) -> None:
    pressure, stiffness, excess = bids.pressure, bids.stiffness, bids.excess
    for index in range(len(bids.pools)):
        pool = bids.pools[index]
        own, room, size = pool["resource"], pool["room"], pool["size"]
        gain = max(pressure[own], 0.0) - size * max(pressure[room], 0.0)
        curvature, made = stiffness[own] + size * size * stiffness[room], bids.made[index]
        from_stock = min(gain / curvature, pool["stock"] - made)
        more = max((gain - pool["creation"]) / curvature, from_stock, -made)
        bids.made[index] += more
        excess[own] -= more
        excess[room] += more * size
        pressure[own] -= more * stiffness[own]
        pressure[room] += more * size * stiffness[room]


@compiled(allocates=False)
def bid(bids: Bids, order: Ints, sweeps: int) -> None:
    first_plan, start, steps, amount, value, share = bids[:6]
    pressure, stiffness, excess = bids.pressure, bids.stiffness, bids.excess
    for _ in range(sweeps):
        for turn in range(len(order)):
            row = order[turn]
            unused = bids.weight[row]
            best, worst, high, low = -1, -1, 0.0, np.inf  # plan -1 is a refusal
            for plan in range(first_plan[row], first_plan[row + 1]):
                gain = value[plan]
                for step in range(start[plan], start[plan + 1]):
                    gain -= amount[step] * max(pressure[steps[step]], 0.0)
                if gain > high:
                    best, high = plan, gain
                if share[plan] > 0 and gain < low:
                    worst, low = plan, gain
                unused -= share[plan]
            if unused > 1e-9 and low > 0:
                worst, low = -1, 0.0
            if high > low:
                curvature = 1e-300
                for plan in (best, worst):
                    for step in range(start[plan], start[plan + 1] if plan >= 0 else 0):
                        curvature += stiffness[steps[step]] * amount[step] * amount[step]
                shift = min((high - low) / curvature, share[worst] if worst >= 0 else unused)
                for plan, change in ((best, shift), (worst, -shift)):
                    if plan >= 0:
                        share[plan] += change
                        for step in range(start[plan], start[plan + 1]):
                            excess[steps[step]] += change * amount[step]
                            pressure[steps[step]] += change * amount[step] * stiffness[steps[step]]
            if turn % (len(bids.pools) + 1) == 0:
                _make_instances(bids)
        _make_instances(bids)
        for resource in range(len(pressure)):
            rise = stiffness[resource] * excess[resource]
            pressure[resource] = max(pressure[resource], 0.0) + rise
