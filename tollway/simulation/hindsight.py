"""An upper bound on what any policy could earn, knowing every request in advance."""

import numpy as np
from scipy.optimize import minimize

from tollway.admission.compiled import compiled
from tollway.admission.profit import revenue
from tollway.admission.requests import NONE, Requests
from tollway.topology.arrays import Floats, Ints
from tollway.topology.network import Network

_MOST_PERIODS = 2000
_PERIODS_PER_REQUEST = 6
_EVALUATIONS = 60


def hindsight_bound(network: Network, requests: Requests) -> float:
    """Make instances and migration free, and put a price on each data centre's room in each slot.

    The room at those prices, plus what each request keeps when it takes the cheapest place in
    each of its slots, is a bound for any prices; a search lowers it. Link capacities and delay
    bounds are left out, which can only raise it. Very long runs share a price among several slots.
    """
    if not len(requests):
        return 0.0
    first, end = requests.slot, requests.slot + requests.duration
    horizon = int(end.max())
    period = max(-(-horizon // _MOST_PERIODS), int(requests.duration.mean() / _PERIODS_PER_REQUEST))
    shape = -(-horizon // period), len(network.capacity)
    room = np.array([site.capacity for site in network.scenario.datacenters]) * period
    columns = revenue(network, requests), first, end, requests.source, requests.destination
    costs = network.access_cost, network.transfer_cost, network.processing_cost

    def bound_and_slope(price: Floats) -> tuple[float, Floats]:
        used = np.zeros(shape)
        kept = _best_replies(
            *columns, requests.chain, requests.bandwidth, network.size_ghz, *costs, period,
            price, used,
        )  # fmt: skip
        return kept + float(price.sum(axis=0) @ room), room - used

    lowest, spare = bound_and_slope(np.zeros(shape))
    if spare.min() >= 0:
        return lowest
    # In these units a price is about 1, and a slope about the share of the room that is spare.
    used = room - spare
    price_unit = lowest / used.sum()
    bound_unit = price_unit * used[spare < 0].mean()

    def objective(scaled: Floats) -> tuple[float, Floats]:
        nonlocal lowest
        bound, slope = bound_and_slope(np.maximum(scaled.reshape(shape), 0) * price_unit)
        lowest = min(lowest, bound)
        return bound / bound_unit, slope.ravel() * (price_unit / bound_unit)

    start = np.zeros(spare.size)
    limits, options = [(0, None)] * spare.size, {"maxfun": _EVALUATIONS, "ftol": 1e-6}
    minimize(objective, start, jac=True, method="L-BFGS-B", bounds=limits, options=options)
    return lowest


@compiled(
    "f8[::1], i8[::1], i8[::1], i8[::1], i8[::1], i8[:,::1], f8[::1], f8[::1],"
    "f8[:,::1], f8[:,::1], f8[:,::1], i8, f8[:,::1], f8[:,::1]"
)
def _best_replies(
    income: Floats,
    first: Ints,
    end: Ints,
    source: Ints,
    destination: Ints,
    chain: Ints,
    bandwidth: Floats,
    size: Floats,
    access_cost: Floats,
    transfer_cost: Floats,
    processing_cost: Floats,
    period: int,
    price: Floats,
    used: Floats,
) -> float:
    """Return what the requests keep at these prices, and add the GHz-slots they take to `used`."""
    periods, sites = price.shape
    width = chain.shape[1]
    own_cost, reach = np.empty((width, sites)), np.empty((width, sites))
    came_from, chosen = np.zeros((width, sites), np.int64), np.empty((periods, width), np.int64)
    total = 0.0
    for row in range(len(income)):
        length, megabits = 0, bandwidth[row]
        while length < width and chain[row, length] != NONE:
            for site in range(sites):
                own_cost[length, site] = processing_cost[chain[row, length], site]
            length += 1
        for site in range(sites):
            own_cost[0, site] += megabits * access_cost[source[row], site]
            own_cost[length - 1, site] += megabits * access_cost[destination[row], site]

        kept = income[row]
        span = range(first[row] // period, (end[row] - 1) // period + 1)
        for time in span:
            for step in range(length):
                ghz = size[chain[row, step]]
                for site in range(sites):
                    reach[step, site] = own_cost[step, site] + ghz * price[time, site]
                for site in range(sites if step else 0):
                    least = np.inf
                    for before in range(sites):
                        cost = reach[step - 1, before] + megabits * transfer_cost[before, site]
                        if cost < least:
                            least, came_from[step, site] = cost, before
                    reach[step, site] += least
            least, last = np.inf, 0
            for site in range(sites):
                if reach[length - 1, site] < least:
                    least, last = reach[length - 1, site], site
            for step in range(length - 1, -1, -1):
                chosen[time, step], last = last, came_from[step, last]
            kept -= least * (min(end[row], (time + 1) * period) - max(first[row], time * period))
            if kept <= 0:
                break
        if kept > 0:
            total += kept
            for time in span:
                slots = min(end[row], (time + 1) * period) - max(first[row], time * period)
                for step in range(length):
                    used[time, chosen[time, step]] += slots * size[chain[row, step]]
    return total
