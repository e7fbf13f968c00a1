"""An upper bound on what any policy could earn, knowing every request in advance.

The best policy is limited by this program, where N counts instances, live or idle:

    maximise    Σ over admitted requests of (revenue − running costs − migration costs)
                − Σ c[f, v] × max(0, N[t, f, v] − N[t − 1, f, v])
    subject to  live[t, f, v] ≤ N[t, f, v]                    with the price π[t, f, v]
                Σ over f of size[f] × N[t, f, v] ≤ capacity[v]   with the price λ[t, v]

Let μ[t] = max(0, μ[t + 1] + π[t] − size × λ[t]) be what an instance can still earn from slot t on.
By Lagrangian duality, any prices π, λ ≥ 0 that keep μ ≤ c prove the bound

    Σ λ × capacity + Σ μ[0] × preinstalled + Σ over requests of max(0, best profit after paying π)

An accelerated proximal gradient method searches for low bounds. The bound is true wherever the
search stops. One step costs O(R V + T F V) for R requests, V data centres, T periods and F
functions; a chain costs V times more for each function after the first. Link capacities and delay
bounds are left out, which can only raise the bound.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tollway.admission.capacity import Capacity
from tollway.admission.compiled import compiled
from tollway.admission.profit import revenue
from tollway.admission.requests import NONE, Requests
from tollway.topology.arrays import Floats, Ints
from tollway.topology.network import Network


@dataclass(frozen=True)
class SearchParameters:
    """These decide how tight the bound is and how long it takes, never whether it holds."""

    steps: int = 60
    """Steps in which requests stay where they start, which is quick to evaluate."""
    migrating_steps: int = 21
    """Further steps, if migration would gain more than `migration_gap` at the prices found."""
    migration_gap: float = 0.003
    first_step: float = 0.25
    """Doubling the load on a pool moves its price by this share of a typical profit for a slot."""
    last_step: float = 0.07
    momentum: float = 0.8
    supply_rounds: int = 3
    """Updates of λ in each step. They go on from those of the step before."""
    most_prices: int = 30_000
    """Longer runs share each price among several slots, to limit time and memory."""


class _Demand(NamedTuple):
    revenue: Floats
    source: Ints
    destination: Ints
    chain: Ints
    bandwidth: Floats
    start: Ints
    end: Ints
    first_period: Ints
    last_period: Ints
    migration_cost: Floats
    """No migration of the request costs less."""


class _Costs(NamedTuple):
    access: Floats
    transfer: Floats
    processing: Floats


class _Prices(NamedTuple):
    instance: Floats
    """π `[function, period, datacenter]`, for one slot."""
    capacity: Floats
    """λ `[period, datacenter]`, for one GHz and slot."""


def hindsight_bound(
    network: Network, requests: Requests, parameters: SearchParameters | None = None
) -> float:
    """No policy earns more from these requests."""
    if not len(requests):
        return 0.0
    parameters = parameters or SearchParameters()
    dual = _Dual(network, requests, parameters)
    prices = _Prices(np.zeros(dual.shape), np.zeros(dual.shape[1:]))
    lowest, live = dual.best_replies(prices.instance, migrating=False)
    if (live <= dual.preinstalled[:, None]).all():
        return lowest
    typical_profit = lowest / float(live.sum(axis=(0, 2)) @ dual.length)
    steps = np.geomspace(parameters.first_step, parameters.last_step, parameters.steps)
    prices = dual.descend(prices, typical_profit * steps, migrating=False)
    lowest = min(lowest, dual.bound(prices, migrating=True))
    if lowest > (1 + parameters.migration_gap) * dual.bound(prices, migrating=False):
        steps = np.full(parameters.migrating_steps, parameters.last_step)
        prices = dual.descend(prices, typical_profit * steps, migrating=True)
        lowest = min(lowest, dual.bound(prices, migrating=True))
    return lowest


class _Dual:
    """The dual program. Time is cut into periods where a request starts or ends."""

    def __init__(self, network: Network, requests: Requests, parameters: SearchParameters) -> None:
        self._parameters, self._size = parameters, network.size_ghz
        self._capacity = np.array([each.capacity for each in network.scenario.datacenters])
        self._creation, self.preinstalled = network.instantiation_cost, network.preinstalled
        fits = Capacity.whole(network).can_create()
        processing = np.where(fits | (self.preinstalled > 0), network.processing_cost, np.inf)
        self._costs = _Costs(network.access_cost, network.transfer_cost, processing)

        start, end = requests.slot, requests.slot + requests.duration
        edges = np.union1d(start, end)
        stride = -(-(len(edges) - 1) * processing.size // parameters.most_prices)
        self._edges = np.append(edges[:-1:stride], edges[-1])
        self.length = np.diff(self._edges).astype(np.float64)
        self.shape = len(processing), len(self.length), len(self._capacity)
        self._instances = np.zeros(self.shape) + self.preinstalled[:, None]

        apart = network.transfer_cost[~np.eye(len(self._capacity), dtype=np.bool_)]
        nearest = apart.min(initial=np.inf)
        cheapest = network.scenario.prices.migration * nearest if nearest < np.inf else np.inf
        can_migrate = np.append(network.migratable, False)[requests.chain].any(axis=1)
        self._demand = _Demand(
            revenue(network, requests),
            requests.source,
            requests.destination,
            requests.chain,
            requests.bandwidth,
            start,
            end,
            np.searchsorted(self._edges, start, side="right") - 1,
            np.searchsorted(self._edges, end) - 1,
            np.where(can_migrate, cheapest * requests.bandwidth, np.inf),
        )

    def best_replies(self, price: Floats, migrating: bool) -> tuple[float, Floats]:
        """What the requests keep at these prices, and the mean live instances in each period."""
        earlier = np.zeros(self.shape)
        np.cumsum((price * self.length[:, None])[:, :-1], axis=1, out=earlier[:, 1:])
        starting, slots = np.zeros((2, *self.shape))
        tables = price, earlier, starting, slots
        kept = _best_replies(self._demand, self._costs, self._edges, tables, migrating)
        return kept, starting.cumsum(axis=1) + slots / self.length[:, None]

    def bound(self, prices: _Prices, migrating: bool) -> float:
        """Lower π where a new instance would earn more than it costs, and evaluate the formula."""
        price, rent = prices.instance.copy(), self._size[:, None, None] * prices.capacity
        worth = np.zeros(self._creation.shape)
        for period in reversed(range(len(self.length))):
            length = self.length[period]
            highest = rent[:, period] + (self._creation - worth) / length
            price[:, period] = np.minimum(price[:, period], highest)
            worth = np.clip(
                worth + length * (price[:, period] - rent[:, period]), 0, self._creation
            )
        supply = self.length @ prices.capacity @ self._capacity + (worth * self.preinstalled).sum()
        return float(supply) + self.best_replies(price, migrating)[0]

    def descend(self, start: _Prices, steps: Floats, migrating: bool) -> _Prices:
        """Take these steps, and return the mean of the last third of the prices."""
        prices, ahead, averaged = start, start.instance, len(steps) // 3
        mean = _Prices(*map(np.zeros_like, start))
        pool_size = np.zeros(self._creation.shape)
        for number, step in enumerate(steps):
            live = self.best_replies(ahead, migrating)[1]
            # A large pool answers a change of price with more instances than a small one.
            instances = np.maximum(self._instances, live)
            seen = np.sqrt(self.length @ instances**2 / self.length.sum())
            pool_size = np.maximum(seen, self._parameters.momentum * pool_size)
            pool_step = step / (1 + (pool_size + pool_size.mean()) / 2)
            before, prices = prices, self._supply(live, ahead, prices.capacity, pool_step)
            change = prices.instance - before.instance
            ahead = np.maximum(prices.instance + self._parameters.momentum * change, 0)
            if number >= len(steps) - averaged:
                for total, part in zip(mean, prices, strict=True):
                    total += part / averaged
        return mean

    def _supply(self, live: Floats, price: Floats, rent: Floats, pool_step: Floats) -> _Prices:
        """The proximal step: fit instances to the load, and move each price by what is lacking."""
        step, size = pool_step[:, None], self._size[:, None, None]
        wanted = live + price / step
        for number in range(self._parameters.supply_rounds):
            if number:
                excess = (size * self._instances).sum(axis=0) - self._capacity
                rent = np.maximum(rent + 1.5 * excess / (size**2 / step).sum(axis=0), 0)
            # Instances may idle for free, so those of the last round are as good a target.
            target = np.maximum(wanted, self._instances) - size * rent / step
            penalty = self._creation / pool_step
            _fit_instances(target, self.length, penalty, self.preinstalled, self._instances)
        return _Prices(np.maximum(step * (wanted - self._instances), 0), rent)


@compiled()
def _fit_instances(
    target: Floats, length: Floats, penalty: Floats, preinstalled: Ints, fitted: Floats
) -> None:
    """For each pool, minimise Σ length × (N − target)² / 2 + penalty × Σ increases of N.

    This is N. A. Johnson's dynamic program for the fused lasso (2013), in O(T). Going back in time,
    it keeps the derivative of the cost to go, which is piecewise linear, as a deque of knots. In
    each period N then changes only as far as it must to lie between `low` and `high`.
    """
    periods = len(length)
    knot, slope_change = np.empty(2 * periods + 2), np.empty(2 * periods + 2)
    low, high = np.empty(periods), np.empty(periods)
    for function in range(target.shape[0]):
        for datacenter in range(target.shape[2]):
            left, right, floor = periods + 1, periods, 0.0
            for period in range(periods - 1, -1, -1):
                weight, aim = length[period], target[function, period, datacenter]
                slope, offset = weight, floor - weight * aim
                floor = -penalty[function, datacenter]
                while left <= right and slope * knot[left] + offset < floor:
                    slope += slope_change[left]
                    offset -= slope_change[left] * knot[left]
                    left += 1
                low[period], low_slope = (floor - offset) / slope, slope
                slope, offset = weight, -weight * aim
                while left <= right and slope * knot[right] + offset > 0:
                    slope -= slope_change[right]
                    offset += slope_change[right] * knot[right]
                    right -= 1
                high[period] = -offset / slope
                left, right = left - 1, right + 1
                knot[left], slope_change[left] = low[period], low_slope
                knot[right], slope_change[right] = high[period], -slope
            count = float(preinstalled[function, datacenter])
            for period in range(periods):
                count = min(max(count, low[period]), high[period])
                fitted[function, period, datacenter] = max(count, 0.0)


@compiled()
def _best_replies(
    demand: _Demand,
    costs: _Costs,
    edges: Ints,
    tables: tuple[Floats, Floats, Floats, Floats],
    migrating: bool,
) -> float:
    """Return what the requests keep, and add up the instances that they take.

    The tables are `[function, period, datacenter]`. `price` is for a slot, and `earlier` is its sum
    up to the period. `starting` gets the change in live instances, as if at the period's start, and
    `slots` the instance-slots that correct that.

    A request either stays in one place, or migrates. Migrating costs at least the cheapest place in
    each period plus the cheapest single migration, which stands in for the true cost.
    """
    price, earlier, starting, slots = tables
    access, transfer, processing = costs
    chain, datacenters = demand.chain, price.shape[2]
    width = chain.shape[1]
    own, reach = np.empty((width, datacenters)), np.empty((width, datacenters))
    came_from = np.zeros((width, datacenters), np.int64)
    # Span 0 is the whole request; span 1 + k is its k-th period. `spans` has periods and slots.
    chosen, spans = np.empty((len(edges), width), np.int64), np.empty((len(edges), 4), np.int64)
    total = 0.0
    for row in range(len(chain)):
        length, bandwidth = 0, demand.bandwidth[row]
        while length < width and chain[row, length] != NONE:
            for datacenter in range(datacenters):
                own[length, datacenter] = processing[chain[row, length], datacenter]
            length += 1
        source, destination = demand.source[row], demand.destination[row]
        for datacenter in range(datacenters):
            own[0, datacenter] += bandwidth * access[source, datacenter]
            own[length - 1, datacenter] += bandwidth * access[destination, datacenter]

        staying, moving = 0.0, demand.migration_cost[row]
        periods = demand.last_period[row] - demand.first_period[row] + 1
        for span in range(1 + periods if migrating and periods > 1 else 1):
            first, last = demand.first_period[row], demand.last_period[row]
            if span:
                first = last = first + span - 1
            start, end = max(demand.start[row], edges[first]), min(demand.end[row], edges[last + 1])
            skipped, used = start - edges[first], end - edges[last]
            spans[span, 0], spans[span, 1], spans[span, 2], spans[span, 3] = (
                first,
                last,
                skipped,
                used,
            )
            for step in range(length):
                function = chain[row, step]
                for datacenter in range(datacenters):
                    reach[step, datacenter] = (
                        (end - start) * own[step, datacenter]
                        + (
                            earlier[function, last, datacenter]
                            - earlier[function, first, datacenter]
                        )
                        + used * price[function, last, datacenter]
                        - skipped * price[function, first, datacenter]
                    )
                for datacenter in range(datacenters if step else 0):
                    least = np.inf
                    for before in range(datacenters):
                        cost = (end - start) * bandwidth * transfer[before, datacenter]
                        if cost + reach[step - 1, before] < least:
                            least, came_from[step, datacenter] = (
                                cost + reach[step - 1, before],
                                before,
                            )
                    reach[step, datacenter] += least
            least, best = np.inf, 0
            for datacenter in range(datacenters):
                if reach[length - 1, datacenter] < least:
                    least, best = reach[length - 1, datacenter], datacenter
            for step in range(length - 1, -1, -1):
                chosen[span, step], best = best, came_from[step, best]
            if span:
                moving += least
            else:
                staying = least
            if moving >= min(staying, demand.revenue[row]):
                break

        moves = migrating and periods > 1 and moving < staying
        kept = demand.revenue[row] - (moving if moves else staying)
        if kept > 0:
            total += kept
            for span in range(1 if moves else 0, 1 + periods if moves else 1):
                first, last = spans[span, 0], spans[span, 1]
                for step in range(length):
                    function, datacenter = chain[row, step], chosen[span, step]
                    starting[function, first, datacenter] += 1
                    starting[function, last, datacenter] -= 1
                    slots[function, first, datacenter] -= spans[span, 2]
                    slots[function, last, datacenter] += spans[span, 3]
    return total
