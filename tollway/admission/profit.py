"""Revenue and running costs."""

from collections.abc import Mapping

import numpy as np

from tollway.admission.compiled import compiled
from tollway.admission.requests import NONE, Requests
from tollway.topology.arrays import Floats, Ints
from tollway.topology.network import Network, Route


def revenue(network: Network, requests: Requests) -> Floats:
    prices = network.scenario.prices
    sizes = network.size_ghz[requests.chain]
    sizes = sizes[:, 0] if sizes.shape[1] == 1 else (sizes * (requests.chain != NONE)).sum(axis=1)
    listed = requests.duration * (prices.compute * sizes + prices.bandwidth * requests.bandwidth)
    return np.where(np.isnan(requests.payment), listed, requests.payment)


def sum_over_chain(table: Floats, chain: Ints, datacenter: Ints) -> Floats:
    """Add up `table[function, datacenter]` for each request, skipping places marked -1."""
    total: Floats = np.where(datacenter != NONE, table[chain, datacenter], 0.0).sum(axis=1)
    return total


def _cheapest_paths(network: Network, requests: Requests, datacenter: Ints) -> Floats:
    last = datacenter[:, 0]
    access_cost = network.access_cost_from(requests.source, requests.destination)
    path: Floats = access_cost[requests.source, last]
    for column in datacenter.T[1:]:
        following = np.where(column == NONE, last, column)
        path += network.transfer_cost[last, following]
        last = following
    path += access_cost[requests.destination, last]
    return path


def cost_per_slot(
    network: Network, requests: Requests, datacenter: Ints, routes: Mapping[int, Route]
) -> Floats:
    """The running cost of placed requests. A row that is not in `routes` takes cheapest paths."""
    all_routed = len(routes) == len(requests)
    path = np.empty(len(routes)) if all_routed else _cheapest_paths(network, requests, datacenter)
    for row, route in routes.items():
        path[row] = network.route_cost(route, datacenter[row, : len(route) - 1].tolist())
    processing = sum_over_chain(network.processing_cost, requests.chain, datacenter)
    return processing + requests.bandwidth * path


@compiled("f8[::1], i8[::1], f8[::1], i8[::1], i8[::1], i8[::1], f8[:,::1], f8[:,::1], f8[:,::1]")
def fill_profits(
    income: Floats,
    slots: Ints,
    bandwidth: Floats,
    function: Ints,
    before: Ints,
    after: Ints,
    leg_cost: Floats,
    processing_cost: Floats,
    profit: Floats,
) -> None:
    """Set `profit[row, datacenter]`: the income less the cost of running there for `slots`.

    `before` and `after` are the rows of `leg_cost` for the stops on either side of the function.
    """
    for row in range(len(income)):
        inward, outward = leg_cost[before[row]], leg_cost[after[row]]
        processing, result = processing_cost[function[row]], profit[row]
        earned, length, megabits = income[row], float(slots[row]), bandwidth[row]
        for datacenter in range(len(result)):
            running = processing[datacenter] + megabits * (inward[datacenter] + outward[datacenter])
            result[datacenter] = earned - length * running
