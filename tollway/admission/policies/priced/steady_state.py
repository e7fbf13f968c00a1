"""Prices of capacity and instances if the present demand went on for good.

Row r stands for live[r] requests that would be running at any time. In each slot:

    maximise    Σ x[r, v] × profit[r, v] − Σ added[f, v] × c[f, v] / payback
    subject to  Σ over v of x[r, v] ≤ live[r]
                Σ size[r] × x[r, v] ≤ capacity[v]                          (capacity price)
                Σ over r of function f of x[r, v] ≤ existing[f, v] + added[f, v]   (instance price)

L-BFGS-B minimises the dual, with each request's choice smoothed as by Nesterov (2005). An
evaluation costs O(R V) for R rows and V data centres.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

from tollway.admission.compiled import compiled
from tollway.admission.ledger import Ledger
from tollway.admission.policies.priced.parameters import PARAMETERS
from tollway.topology.arrays import Floats, Ints


class SteadyState(NamedTuple):
    capacity_price: Floats
    """`[datacenter]`, for one GHz and slot."""
    instance_price: Floats
    """`[function, datacenter]`: what one more instance earns in a slot, beyond its capacity."""
    expected_live: Floats
    """`[function, datacenter]`, at these prices."""
    arc_price: Floats
    """`[arc]`, for one Mbps and slot."""
    access_price: Floats
    """The same for data centres' links and hosts' ports."""
    resource_price: Floats
    """`[function, datacenter]`: what an instance's resources besides GHz earn in a slot."""

    @classmethod
    def nothing_scarce(cls, ledger: Ledger) -> "SteadyState":
        zeros = np.zeros(ledger.idle.shape)
        arcs, access = np.split(np.zeros(len(ledger.channel_load)), [len(ledger.arc_load)])
        return cls(zeros[0], zeros, zeros, arcs, access, zeros)


def solve_steady_state(
    ledger: Ledger, profit: Floats, function: Ints, live: Floats, payback: float, last: SteadyState
) -> SteadyState:
    """Start from the `last` prices. `profit[row, datacenter]` is for one slot."""
    best = profit.max(axis=1)
    paying = best > 0
    if not paying.any():
        return SteadyState.nothing_scarce(ledger)
    profit, function, live = profit[paying], function[paying], live[paying]
    network, shape = ledger.network, ledger.idle.shape
    size, capacity = network.size_ghz, network.capacity * network.size_unit
    existing = ledger.live + ledger.idle + PARAMETERS.extra_instances
    ceiling = network.instantiation_cost / payback

    # In these units every price is about 1, and moves the objective about as much as any other.
    typical = float(np.median(best[paying]))
    units = np.full((len(size) + 1, shape[1]), typical)
    units[0] /= size.mean() * np.sqrt(len(size))
    scale = typical * live.sum() / existing.size

    def respond(prices: Floats) -> tuple[float, Floats]:
        demand = np.zeros(shape)
        charge = prices[1:] + np.outer(size, prices[0])
        smoothing = PARAMETERS.smoothing * typical
        return _respond(profit, function, live, charge, smoothing, demand), demand

    def objective(scaled: Floats) -> tuple[float, Floats]:
        prices = scaled.reshape(units.shape) * units
        kept, demand = respond(prices)
        spare = np.vstack([capacity - size @ demand, existing - demand])
        value = kept + prices[0] @ capacity + (prices[1:] * existing).sum()
        return value / scale, (spare * units).ravel() / scale

    highest = (np.vstack([np.full(shape[1], np.inf), ceiling]) / units).ravel()
    start = (np.vstack([last.capacity_price, last.instance_price]) / units).ravel()
    found = minimize(
        objective,
        np.minimum(start, highest),
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(0, np.maximum(highest, 1e-12)),
        options={"maxfun": PARAMETERS.evaluations},
    )
    prices = np.maximum(found.x, 0).reshape(units.shape) * units
    return SteadyState.nothing_scarce(ledger)._replace(
        capacity_price=prices[0], instance_price=prices[1:], expected_live=respond(prices)[1]
    )


@compiled("f8[:,::1], i8[::1], f8[::1], f8[:,::1], f8, f8[:,::1]")
def _respond(
    profit: Floats, function: Ints, live: Floats, charge: Floats, smoothing: float, demand: Floats
) -> float:
    """Send each row to its best choice, add it to `demand`, and return what all of them keep.

    Two choices that are within `smoothing` of each other share the row.
    """
    total = 0.0
    for row in range(len(function)):
        wanted = function[row]
        best, best_place, second, second_place = 0.0, -1, -np.inf, -1
        for datacenter in range(profit.shape[1]):
            value = profit[row, datacenter] - charge[wanted, datacenter]
            if value > best:
                best, best_place, second, second_place = value, datacenter, best, best_place
            elif value > second:
                second, second_place = value, datacenter
        shared = (1 - (best - second) / smoothing) / 2 if best - second < smoothing else 0.0
        total += live[row] * (best + smoothing * shared * shared)
        if best_place >= 0:
            demand[wanted, best_place] += live[row] * (1 - shared)
        if second_place >= 0:
            demand[wanted, second_place] += live[row] * shared
    return total
