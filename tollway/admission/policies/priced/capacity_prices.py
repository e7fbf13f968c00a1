"""Prices at which the expected demand just fits the data centres."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

from tollway.admission.compiled import compiled
from tollway.admission.ledger import Ledger
from tollway.topology.arrays import Floats, Ints

_BLUR = 0.05  # of a typical profit: closer choices share a request, which makes the slope smooth
_EVALUATIONS = 25  # each plan starts from the last, so it need not converge alone
SPARE_INSTANCES = 0.5  # demand must exceed the stock by this much before more are planned


class Plan(NamedTuple):
    room_price: Floats
    """`[datacenter]`, for one GHz and slot."""
    stock_price: Floats
    """`[function, datacenter]`: what one more instance adds in a slot, beyond its room."""
    demand: Floats
    """`[function, datacenter]`: live instances expected at these prices."""
    credit: Floats
    """`[function, datacenter]`: the share of a new instance's cost that reuse will repay."""
    arc_price: Floats
    """`[arc]`, for one Mbps and slot."""

    @classmethod
    def nothing_scarce(cls, ledger: Ledger) -> "Plan":
        zeros = np.zeros(ledger.idle.shape)
        return cls(zeros[0], zeros, zeros, zeros, np.zeros(len(ledger.arc_load)))


def make_plan(
    ledger: Ledger, profit: Floats, function: Ints, live: Floats, payback: float, last: Plan
) -> Plan:
    """Minimise the dual of the steady-state program.

    Each row earns `profit[row, datacenter]` in a slot and stands for `live` running requests. They
    share each data centre's room. Instances beyond the present stock cost their instantiation
    spread over `payback` slots, which is therefore the most that an instance can be priced at.
    """
    best = profit.max(axis=1)
    paying = best > 0
    if not paying.any():
        return Plan.nothing_scarce(ledger)
    profit, function, live = profit[paying], function[paying], live[paying]
    network, shape = ledger.network, ledger.idle.shape
    size, capacity = network.size_ghz, network.capacity * network.size_unit
    stock = ledger.live + ledger.idle + SPARE_INSTANCES
    ceiling = network.instantiation_cost / payback

    # In these units every price is about 1, and moves the objective about as much as any other.
    typical = float(np.median(best[paying]))
    units = np.full((len(size) + 1, shape[1]), typical)
    units[0] /= size.mean() * np.sqrt(len(size))
    scale = typical * live.sum() / stock.size

    def respond(prices: Floats) -> tuple[float, Floats]:
        demand = np.zeros(shape)
        charge = prices[1:] + np.outer(size, prices[0])
        return _respond(profit, function, live, charge, _BLUR * typical, demand), demand

    def objective(scaled: Floats) -> tuple[float, Floats]:
        prices = scaled.reshape(units.shape) * units
        kept, demand = respond(prices)
        spare = np.vstack([capacity - size @ demand, stock - demand])
        value = kept + prices[0] @ capacity + (prices[1:] * stock).sum()
        return value / scale, (spare * units).ravel() / scale

    highest = (np.vstack([np.full(shape[1], np.inf), ceiling]) / units).ravel()
    start = np.minimum((np.vstack([last.room_price, last.stock_price]) / units).ravel(), highest)
    found = minimize(
        objective,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(0, np.maximum(highest, 1e-12)),
        options={"maxfun": _EVALUATIONS},
    )
    prices = np.maximum(found.x, 0).reshape(units.shape) * units
    credit, no_tolls = repaid_share(prices[1:], ceiling), np.zeros(len(ledger.arc_load))
    return Plan(prices[0], prices[1:], respond(prices)[1], credit, no_tolls)


def repaid_share(stock_price: Floats, ceiling: Floats) -> Floats:
    share = np.divide(stock_price, ceiling, out=np.zeros(ceiling.shape), where=ceiling > 0)
    return np.minimum(share, 1.0)


@compiled("f8[:,::1], i8[::1], f8[::1], f8[:,::1], f8, f8[:,::1]")
def _respond(
    profit: Floats, function: Ints, live: Floats, charge: Floats, blur: float, demand: Floats
) -> float:
    """Send each row to its best choice, add it to `demand`, and return what all of them keep."""
    total = 0.0
    for row in range(len(function)):
        kind = function[row]
        best, best_site, second, second_site = 0.0, -1, -np.inf, -1
        for site in range(profit.shape[1]):
            value = profit[row, site] - charge[kind, site]
            if value > best:
                best, best_site, second, second_site = value, site, best, best_site
            elif value > second:
                second, second_site = value, site
        shared = (1 - (best - second) / blur) / 2 if best - second < blur else 0.0
        total += live[row] * (best + blur * shared * shared)
        if best_site >= 0:
            demand[kind, best_site] += live[row] * (1 - shared)
        if second_site >= 0:
            demand[kind, second_site] += live[row] * shared
    return total
