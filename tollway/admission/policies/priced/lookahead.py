"""Prices of capacity for the coming periods, from the present occupancy and sampled futures.

For each sample path, with requests r that arrive w[r] times, this program is solved:

    maximise    Σ x[r, v] × profit[r, v]
    subject to  Σ over v of x[r, v] ≤ w[r]
                running[k, v] + Σ x[r, v] × size[r] × (share of period k that r runs) ≤ capacity[v]

The price of a GHz in period k is the dual of its constraint, averaged over the paths. These are
the bid prices of a randomized linear program (Talluri and van Ryzin, Transportation Science, 1999).
The duals come from projected gradient steps with momentum, each O(R V) for R rows.
"""

from typing import NamedTuple

import numpy as np

from tollway.admission.compiled import compiled
from tollway.admission.ledger import Ledger
from tollway.admission.policies.priced.forecast import SamplePath
from tollway.admission.policies.priced.history import without_outliers
from tollway.admission.policies.priced.parameters import PARAMETERS
from tollway.admission.requests import NONE
from tollway.topology.arrays import Floats


class Candidates(NamedTuple):
    """The remembered requests that sample paths refer to."""

    profit: Floats
    """`[row, datacenter]`, for one slot."""
    size: Floats
    duration: Floats


def capacity_prices(
    ledger: Ledger, candidates: Candidates, paths: list[SamplePath], period: int, start: Floats
) -> Floats:
    """`[period, datacenter]`, for one GHz and slot. The last row holds for all later periods."""
    network, periods = ledger.network, PARAMETERS.path_periods
    capacity = np.maximum(network.capacity * network.size_unit, network.size_ghz.min())
    # Half an instance is lost to rounding, and half is the request that asks for the price.
    free = np.maximum(capacity - running_load(ledger, period) - network.size_ghz.mean() / 2, 0)
    steps = np.geomspace(PARAMETERS.first_step, PARAMETERS.last_step, PARAMETERS.steps)
    prices = np.zeros((periods, len(capacity)))
    for row, slot, weight in paths:
        profit, size = candidates.profit.take(row, axis=0), candidates.size[row]
        if not len(row) or (free.min(axis=0) >= weight @ size).all():
            continue
        typical = without_outliers(np.maximum(profit.max(axis=1), 0) / size).mean()
        arrival = (slot - ledger.slot) / period
        departure = np.minimum(arrival + candidates.duration[row] / period, periods)
        times = np.column_stack([np.minimum(arrival, periods), departure])
        arrivals, supply = (profit, size, weight, times), (free, capacity)
        prices += _solve_dual(arrivals, supply, start, typical * steps, PARAMETERS.momentum)
    prices /= len(paths)
    return np.vstack([prices, prices[periods // 2 :].mean(axis=0)])


def running_load(ledger: Ledger, period: int) -> Floats:
    """`[period, datacenter]`: the mean GHz that the running requests will hold."""
    running, periods, datacenters = ledger.running, PARAMETERS.path_periods, len(ledger.free)
    row, position = np.nonzero(running.datacenter != NONE)
    size = ledger.network.size_ghz[running.requests.chain[row, position]]
    if ledger.network.shares_instances:
        size *= ledger.network.shares(running.requests.chain, running.requests.bandwidth)[
            row, position
        ]
    left = np.minimum((running.held_until[row] - ledger.slot) / period, periods)
    last = left.astype(np.int64)
    cell, cells = (
        last * datacenters + running.datacenter[row, position],
        (periods + 1) * datacenters,
    )
    ending, part = (
        np.bincount(cell, each, cells).reshape(-1, datacenters)
        for each in (size, size * (left - last))
    )
    load: Floats = (ending.sum(axis=0) - ending.cumsum(axis=0) + part)[:-1]
    return load


@compiled(
    "Tuple((f8[:,::1], f8[::1], f8[::1], f8[:,::1])), Tuple((f8[:,::1], f8[::1])),"
    "f8[::1], f8[::1], f8"
)
def _solve_dual(
    arrivals: tuple[Floats, Floats, Floats, Floats],
    supply: tuple[Floats, Floats],
    start: Floats,
    steps: Floats,
    momentum: float,
) -> Floats:
    """Return the mean prices of the later half of the steps. `times` are counted in periods.

    `ahead` is the price with momentum, and `earlier` its sum over earlier periods. `starting` gets
    the changes of load as if at a period's start, and `part` the fractions that correct that.
    """
    (profit, size, weight, times), (free, capacity) = arrivals, supply
    periods, datacenters = free.shape
    shape = periods + 1, datacenters
    price, ahead, earlier, mean = (
        np.zeros(shape),
        np.zeros(shape),
        np.zeros(shape),
        np.zeros(free.shape),
    )
    for period in range(periods):
        for datacenter in range(datacenters):
            price[period, datacenter] = ahead[period, datacenter] = start[datacenter]
    for number, step in enumerate(steps):
        for period in range(periods):
            for datacenter in range(datacenters):
                earlier[period + 1, datacenter] = (
                    earlier[period, datacenter] + ahead[period, datacenter]
                )
        starting, part = np.zeros(shape), np.zeros(shape)
        for row in range(len(size)):
            arrival, departure = times[row, 0], times[row, 1]
            first, last = int(arrival), int(departure)
            best, chosen = 0.0, -1
            for datacenter in range(datacenters):
                paid = earlier[last, datacenter] + (departure - last) * ahead[last, datacenter]
                paid -= earlier[first, datacenter] + (arrival - first) * ahead[first, datacenter]
                kept = (departure - arrival) * profit[row, datacenter] - size[row] * paid
                if kept > best:
                    best, chosen = kept, datacenter
            if chosen >= 0:
                load = weight[row] * size[row]
                starting[first, chosen] += load
                starting[last, chosen] -= load
                part[first, chosen] -= load * (arrival - first)
                part[last, chosen] += load * (departure - last)
        for datacenter in range(datacenters):
            load = 0.0
            for period in range(periods):
                load += starting[period, datacenter]
                excess = load + part[period, datacenter] - free[period, datacenter]
                before = price[period, datacenter]
                now = max(
                    ahead[period, datacenter] + step * min(excess / capacity[datacenter], 1.0), 0.0
                )
                price[period, datacenter] = now
                ahead[period, datacenter] = max(now + momentum * (now - before), 0.0)
                if number >= len(steps) // 2:
                    mean[period, datacenter] += now / (len(steps) - len(steps) // 2)
    return mean
