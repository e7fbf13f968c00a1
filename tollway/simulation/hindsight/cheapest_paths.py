"""What requests do at given prices, if each takes whole instances and cheapest paths.

An answer costs O(R V) for R requests and V data centres. A chain costs V times more for each
function after the first.
"""

from typing import NamedTuple

import numpy as np

from tollway.admission.compiled import compiled
from tollway.admission.profit import revenue
from tollway.admission.requests import NONE, Requests
from tollway.topology.arrays import Floats, Ints
from tollway.topology.network import Network


class Replies(NamedTuple):
    kept: float
    """What all requests keep together, after paying the prices."""
    live: Floats
    """`[function, period, datacenter]`: the mean of the shares that they take."""
    traffic: Floats
    """`[period, channel]`: their mean Mbps."""


class _Demand(NamedTuple):
    revenue: Floats
    source: Ints
    destination: Ints
    chain: Ints
    traffic: Floats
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


def least_migration_cost(network: Network, requests: Requests) -> Floats:
    """No migration of the request costs less. It is infinite if no function of it may move."""
    transfer = network.transfer_cost
    nearest = transfer[~np.eye(len(transfer), dtype=np.bool_)].min(initial=np.inf)
    cheapest = network.scenario.prices.migration * nearest if nearest < np.inf else np.inf
    can_migrate = np.append(network.migratable, False)[requests.chain].any(axis=1)
    return np.where(can_migrate, cheapest * requests.bandwidth, np.inf)


class OnCheapestPaths:
    """`edges` are the slots at which periods begin and end."""

    def __init__(
        self, network: Network, requests: Requests, processing: Floats, edges: Ints
    ) -> None:
        start, end = requests.first_slot, requests.first_slot + requests.duration
        self._edges = edges
        self._costs = _Costs(network.access_cost, network.transfer_cost, processing)
        self._demand = _Demand(
            revenue(network, requests),
            requests.source,
            requests.destination,
            requests.chain,
            requests.traffic,
            start,
            end,
            np.searchsorted(edges, start, side="right") - 1,
            np.searchsorted(edges, end) - 1,
            least_migration_cost(network, requests),
        )

    def replies(self, price: Floats, toll: Floats, migrating: bool) -> Replies:
        length, earlier = np.diff(self._edges)[:, None], np.zeros(price.shape)
        np.cumsum((price * length)[:, :-1], axis=1, out=earlier[:, 1:])
        starting, slots = np.zeros((2, *price.shape))
        tables = price, earlier, starting, slots
        kept = _best_replies(self._demand, self._costs, self._edges, tables, migrating)
        return Replies(kept, starting.cumsum(axis=1) + slots / length, np.zeros(toll.shape))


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
        length, traffic = 0, demand.traffic[row]
        while length < width and chain[row, length] != NONE:
            for datacenter in range(datacenters):
                own[length, datacenter] = processing[chain[row, length], datacenter]
            length += 1
        source, destination = demand.source[row], demand.destination[row]
        for datacenter in range(datacenters):
            own[0, datacenter] += traffic * access[source, datacenter]
            own[length - 1, datacenter] += traffic * access[destination, datacenter]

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
                        cost = (end - start) * traffic * transfer[before, datacenter]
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
