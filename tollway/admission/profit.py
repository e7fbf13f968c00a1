"""Revenue and running costs."""

from collections.abc import Mapping

import numpy as np

from tollway.admission.capacity import Counts
from tollway.admission.compiled import compiled
from tollway.admission.requests import NONE, Requests
from tollway.topology.arrays import Floats, Ints
from tollway.topology.network import Network, Route


def revenue(network: Network, requests: Requests) -> Floats:
    prices = network.scenario.prices
    sizes = np.append(network.size_ghz, 0.0)[requests.chain]
    if network.shares_instances:
        sizes = sizes * network.shares(requests.chain, requests.bandwidth)
    sizes = sizes[:, 0] if sizes.shape[1] == 1 else sizes.sum(axis=1)
    listed = requests.duration * (prices.compute * sizes + prices.bandwidth * requests.traffic)
    return np.where(np.isnan(requests.payment), listed, requests.payment)


def sum_over_chain(table: Floats, chain: Ints, datacenter: Ints) -> Floats:
    """Add up `table[function, datacenter]` for each request, skipping places marked -1."""
    total: Floats = np.where(datacenter != NONE, table[chain, datacenter], 0.0).sum(axis=1)
    return total


def sum_by_share(network: Network, table: Floats, requests: Requests, datacenter: Ints) -> Floats:
    """As `sum_over_chain`, with each entry multiplied by the request's share of the function."""
    if not network.shares_instances:
        return sum_over_chain(table, requests.chain, datacenter)
    entries = np.where(datacenter != NONE, table[requests.chain, datacenter], 0.0)
    total: Floats = (entries * network.shares(requests.chain, requests.bandwidth)).sum(axis=1)
    return total


def creation_costs(
    network: Network, table: Floats, chain: Ints, datacenter: Ints, new: Counts, margin: Floats
) -> Floats:
    """`[request]`: what each bears of the new instances, which cost `table[function, datacenter]`.

    New instances of a shared function serve all who arrive there together. Their cost is split in
    proportion to `margin`, which is what each request earns before it.
    """
    costs = np.where(new, table[chain, datacenter], 0.0) * new
    if network.shares_instances:
        shared = network.is_shared[chain] & (datacenter != NONE)
        pools = (chain * table.shape[1] + datacenter)[shared]
        own = np.maximum(margin - np.where(shared, 0.0, costs).sum(axis=1), 1e-12)
        weight = (own / np.maximum(shared.sum(axis=1), 1))[np.nonzero(shared)[0]]
        part = weight / np.bincount(pools, weight)[pools]
        costs[shared] = np.bincount(pools, costs[shared])[pools] * part
    total: Floats = costs.sum(axis=1)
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
    processing = sum_by_share(network, network.processing_cost, requests, datacenter)
    return processing + requests.traffic * path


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
