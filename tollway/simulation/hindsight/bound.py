"""An upper bound on what any policy could earn, knowing every request in advance.

The best policy is limited by this program, where N counts instances, live or idle, and `live` adds
up the shares of requests:

    maximise    Σ over admitted requests of (revenue − running costs − migration costs)
                − Σ c[f, v] × max(0, N[t, f, v] − N[t − 1, f, v]) − Σ idle cost × (N − live)
    subject to  live[t, f, v] ≤ N[t, f, v]                       with the price π[t, f, v]
                Σ over f of size[k, f] × N[t, f, v] ≤ room[k, v]    with the price λ[k, t, v]
                traffic[t, e] ≤ capacity[e]                      with the price τ[t, e]

Here k is GHz or another resource, and e is a channel. The idle cost is taken off π, which may so be
negative. Let μ[t] = max(0, μ[t + 1] + π[t] − size × λ[t]) be what an instance can still earn from
slot t on. By Lagrangian duality, any λ, τ ≥ 0 and π ≥ −idle cost that keep μ ≤ c prove the bound

    Σ λ × room + Σ τ × capacity + Σ μ[0] × preinstalled
    + Σ over requests of max(0, best profit after paying π and τ)

An accelerated proximal gradient method searches for low bounds. The bound is true wherever the
search stops. One step costs O(T (F V + E)) for T periods, F functions, V data centres and E
channels, beside the replies of the requests.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from tollway.admission.capacity import Capacity
from tollway.admission.compiled import compiled
from tollway.admission.profit import revenue
from tollway.admission.requests import Requests
from tollway.simulation.hindsight.cheapest_paths import OnCheapestPaths, Replies
from tollway.topology.arrays import Floats, Ints
from tollway.topology.network import Network
from tollway.topology.units import UNLIMITED, to_megabits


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
    searches: int = 3
    """How often the requests look for routes, if they need to, before they may migrate."""
    migrating_searches: int = 6
    """The most that follow. They end once one lowers the bound by less than `migration_gap`."""
    steps_between_searches: int = 35
    toll_step: float = 0.7
    """The step for channels, as a part of that for pools. A route has many."""
    smoothing: float = 0.15
    """Routes whose profits differ by this part of a step share a request."""


class _Prices(NamedTuple):
    instance: Floats
    """π `[function, period, datacenter]`, for one slot."""
    room: Floats
    """λ `[dimension, period, datacenter]`, for one slot."""
    toll: Floats
    """τ `[period, channel]`, for one Mbps and slot."""


def hindsight_bound(
    network: Network, requests: Requests, parameters: SearchParameters | None = None
) -> float:
    """No policy earns more from these requests."""
    if not len(requests):
        return 0.0
    parameters = parameters or SearchParameters()
    if network.shares_instances:
        return _with_routes(network, requests, parameters)
    # This is quick, and it follows migrations more closely where routes are hardly limited.
    plain, others = requests[requests.is_plain], requests[~requests.is_plain]
    bound = _on_cheapest_paths(network, others, parameters) if len(others) else 0.0
    if len(plain):
        cost = plain.duration * plain.traffic * network.direct_cost(plain.source, plain.destination)
        bound += float(np.maximum(revenue(network, plain) - cost, 0).sum())
    if network.limits_bandwidth or np.isfinite(requests.max_delay).any() or requests.apart.any():
        return min(bound, _with_routes(network, requests, parameters))
    return bound


def _on_cheapest_paths(network: Network, requests: Requests, parameters: SearchParameters) -> float:
    dual = _Dual(network, requests, parameters, channels=network.channel_capacity[:0])
    demand = OnCheapestPaths(network, requests, dual.processing, dual.edges)
    staying, moving = (partial(demand.replies, migrating=each) for each in (False, True))
    prices, lowest = dual.begin(staying)
    if prices is None:
        return lowest
    steps = np.geomspace(parameters.first_step, parameters.last_step, parameters.steps)
    prices = dual.descend(prices, steps, staying)
    lowest = min(lowest, dual.bound(prices, moving))
    if lowest > (1 + parameters.migration_gap) * dual.bound(prices, staying):
        steps = np.full(parameters.migrating_steps, parameters.last_step)
        lowest = min(lowest, dual.bound(dual.descend(prices, steps, moving), moving))
    return lowest


def _with_routes(network: Network, requests: Requests, parameters: SearchParameters) -> float:
    """Column generation: between searches, the requests choose among the routes found so far."""
    from tollway.simulation.hindsight.routes import OnRoutes  # slow to load

    dual = _Dual(network, requests, parameters, network.channel_capacity)
    demand = OnRoutes(network, requests, dual.processing, dual.edges)
    staying, moving = (partial(demand.search, migrating=each) for each in (False, True))
    prices, lowest = dual.begin(staying)
    if prices is None:
        return lowest
    smoothing = parameters.smoothing * lowest / max(demand.paying, 1)
    rounds, before = parameters.searches + parameters.migrating_searches, np.inf
    for number, step in enumerate(
        np.geomspace(parameters.first_step, parameters.last_step, rounds)
    ):
        known = partial(demand.replies, smoothing=step * smoothing)
        prices = dual.descend(prices, np.full(parameters.steps_between_searches, step), known)
        if number < parameters.searches:
            dual.bound(prices, staying)
            continue
        lowest = min(lowest, bound := dual.bound(prices, moving))
        if abs(before - bound) < parameters.migration_gap * bound:
            break
        before = bound
    return lowest


_Demand = Callable[[Floats, Floats], Replies]
"""What the requests do at the prices π and τ."""


class _Dual:
    """The dual program. Time is cut into periods where a request starts or ends."""

    def __init__(
        self, network: Network, requests: Requests, parameters: SearchParameters, channels: Ints
    ) -> None:
        self._parameters, self._size = parameters, network.stated_footprint
        stated = [[each.capacity for each in network.scenario.datacenters]]
        others = network.room[1:] * network.room_unit[1:, None]
        self._room, self._has_limit = np.vstack([stated, others]), network.room < UNLIMITED
        self._megabits = np.where(channels < UNLIMITED, channels * to_megabits(1), 0.0)
        """Zero for a channel that needs no price: it has no limit, or no request fits."""
        self._creation, self._preinstalled = network.instantiation_cost, network.preinstalled
        can_run = Capacity.whole(network).can_create() | (self._preinstalled > 0)
        self.processing = np.where(can_run, network.processing_cost, np.inf)

        edges = np.union1d(requests.first_slot, requests.first_slot + requests.duration)
        # The price of a channel takes about a tenth of the work of a pool's.
        count = (len(edges) - 1) * (can_run.size + len(channels) // 10)
        self.edges = np.append(edges[: -1 : -(-count // parameters.most_prices)], edges[-1])
        self._length = np.diff(self.edges).astype(np.float64)
        self._instances = np.repeat(self._preinstalled[:, None] * 1.0, len(self._length), axis=1)
        is_billed = self.edges[1:, None] <= requests.slot.max() + 1  # the run ends with that slot
        self._least_price = 0.0 - network.idle_cost[:, None] * is_billed
        self._mean_bandwidth = float(requests.traffic.mean())
        self._slots = float(requests.duration.sum())
        self._typical_profit = self._toll_unit = 0.0
        """Of one instance in a slot."""

    def begin(self, demand: _Demand) -> tuple[_Prices | None, float]:
        """Prices of zero, unless nothing could lower their bound, and that bound."""
        room = np.zeros((len(self._room), *self._instances.shape[1:]))
        toll = np.zeros((len(self._length), len(self._megabits)))
        prices = _Prices(np.zeros(self._instances.shape), room, toll)
        kept, live, traffic = demand(prices.instance, toll)
        traffic = traffic * (self._megabits > 0)
        is_ample = (live <= self._preinstalled[:, None]).all() and (traffic <= self._megabits).all()
        is_used = live.any() or traffic.any()
        if kept <= 0 or not is_used or (is_ample and not self._least_price.any()):
            return None, kept
        self._typical_profit = kept / (float(live.sum(axis=(0, 2)) @ self._length) or self._slots)
        if traffic.any():
            crossings = traffic.sum(axis=1) @ self._length / self._mean_bandwidth
            self._toll_unit = kept / max(float(crossings), self._slots) / self._mean_bandwidth
        return prices, kept

    def bound(self, prices: _Prices, demand: _Demand) -> float:
        """Lower π where a new instance would earn more than it costs, and evaluate the formula."""
        price, rent = prices.instance.copy(), self._rent(prices.room)
        worth = np.zeros(self._creation.shape)
        for period in reversed(range(len(self._length))):
            length = self._length[period]
            highest = rent[:, period] + (self._creation - worth) / length
            price[:, period] = np.minimum(price[:, period], highest)
            worth = np.clip(
                worth + length * (price[:, period] - rent[:, period]), 0, self._creation
            )
        supply = ((self._length @ prices.room) * self._room).sum()
        supply += self._length @ prices.toll @ self._megabits + (worth * self._preinstalled).sum()
        return float(supply) + demand(price, prices.toll).kept

    def descend(self, start: _Prices, steps: Floats, demand: _Demand) -> _Prices:
        """Take these steps, and return the mean of the last third of the prices."""
        prices, ahead, averaged = start, start, len(steps) // 3
        mean, momentum = _Prices(*map(np.zeros_like, start)), self._parameters.momentum
        pool_size = np.zeros(self._creation.shape)
        for number, step in enumerate(steps):
            _, live, traffic = demand(ahead.instance, ahead.toll)
            # A large pool answers a change of price with more instances than a small one.
            instances = np.maximum(self._instances, live)
            seen = np.sqrt(self._length @ instances**2 / self._length.sum())
            pool_size = np.maximum(seen, momentum * pool_size)
            pool_step = step * self._typical_profit / (1 + (pool_size + pool_size.mean()) / 2)
            supplied = self._supply(live, ahead.instance, prices.room, pool_step)
            before, prices = prices, _Prices(*supplied, self._tolls(traffic, ahead.toll, step))
            price, _, toll = (a + momentum * (a - b) for a, b in zip(prices, before, strict=True))
            ahead = _Prices(np.maximum(price, self._least_price), prices.room, np.maximum(toll, 0))
            if number >= len(steps) - averaged:
                for total, part in zip(mean, prices, strict=True):
                    total += part / averaged
        return mean

    def _rent(self, room_price: Floats) -> Floats:
        """`[function, period, datacenter]`: what the room of one instance costs."""
        rent: Floats = np.einsum("kf,ktv->ftv", self._size, room_price)
        return rent

    def _tolls(self, traffic: Floats, toll: Floats, step: float) -> Floats:
        overload = (traffic - self._megabits) / (self._megabits + self._mean_bandwidth)
        change = step * self._parameters.toll_step * self._toll_unit * np.minimum(overload, 2)
        return np.where(self._megabits > 0, np.maximum(toll + change, 0), 0.0)

    def _supply(
        self, live: Floats, price: Floats, room_price: Floats, pool_step: Floats
    ) -> tuple[Floats, Floats]:
        """The proximal step: fit instances to the load, and move each price by what is lacking."""
        step, least = pool_step[:, None], self._least_price
        wanted = live + (price - least) / step
        stiffness = (self._size**2 @ (1 / pool_step)) * self._has_limit.sum(axis=0)
        room_step = (1.5 * self._has_limit / stiffness)[:, None]
        for number in range(self._parameters.supply_rounds):
            if number:
                excess = np.einsum("kf,ftv->ktv", self._size, self._instances) - self._room[:, None]
                room_price = np.maximum(room_price + room_step * excess, 0)
            # Idling is charged through `least`, so the last round's are as good a target.
            target = np.maximum(wanted, self._instances) - (self._rent(room_price) - least) / step
            penalty = self._creation / pool_step
            _fit_instances(target, self._length, penalty, self._preinstalled, self._instances)
        return least + np.maximum(step * (wanted - self._instances), 0), room_price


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
