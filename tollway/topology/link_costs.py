"""Whether a scenario's link costs let ordinary requests earn anything, and costs that do."""

import numpy as np

from tollway.topology.arrays import Floats
from tollway.topology.scenario import Scenario

ORDINARY_BANDWIDTHS = (11.0, 15.0, 19.0)
"""Mbps. These stand for the default workload's range of 10 to 20."""
UNPROFITABLE_SHARE_WHEN_SCALED = 0.1
_ENDS_SAMPLED = 40


def break_even_factors(scenario: Scenario) -> Floats:
    """For a sample of requests, the factor on all link costs at which each would earn nothing.

    That is the most, over the data centres, of (revenue − processing cost) / (bandwidth × the cost
    of the cheapest route through it), for one slot on an instance that exists. Requests that no
    route can serve, or that lose even on free links, are left out.
    """
    routes = _route_costs(scenario)
    routes = routes[np.isfinite(routes).any(axis=1)]
    prices, factors = scenario.prices, []
    for function in scenario.functions:
        offers = [datacenter.functions.get(function.name) for datacenter in scenario.datacenters]
        processing = np.array([offer.processing_cost if offer else 1e300 for offer in offers])
        for bandwidth in ORDINARY_BANDWIDTHS:
            margin = prices.compute * function.size + prices.bandwidth * bandwidth - processing
            factors.append((margin.clip(0) / (bandwidth * routes + 1e-30)).max(axis=1))
    joined = np.concatenate(factors)
    return joined[joined > 0]


def _route_costs(scenario: Scenario) -> Floats:
    """`[pair of ends, datacenter]`, for one Mbps."""
    from scipy.sparse import csr_array  # slow to import
    from scipy.sparse.csgraph import dijkstra

    index = {switch.name: position for position, switch in enumerate(scenario.switches)}
    pairs = np.array([index[end] for link in scenario.links for end in link.ends], np.int32)
    costs = np.array([link.cost for link in scenario.links])
    matrix = csr_array((costs, (pairs[::2], pairs[1::2])), shape=(len(index),) * 2)
    ends = [index[host.switch] for host in scenario.hosts or ()] or list(index.values())
    sampled = np.random.default_rng(0).permutation(ends)[:_ENDS_SAMPLED]
    columns = [index[datacenter.switch] for datacenter in scenario.datacenters]
    access = dijkstra(matrix, directed=False, indices=sampled)[:, columns]
    access += [datacenter.link_cost for datacenter in scenario.datacenters]
    sources, destinations = np.triu_indices(len(sampled), 1)
    routes: Floats = access[sources] + access[destinations]
    return routes


def with_scaled_link_costs(scenario: Scenario, factor: float) -> Scenario:
    def scaled(cost: float) -> float:
        return float(f"{cost * factor:.4g}")

    links = tuple(link.model_copy(update={"cost": scaled(link.cost)}) for link in scenario.links)
    datacenters = tuple(
        each.model_copy(update={"link_cost": scaled(each.link_cost)})
        for each in scenario.datacenters
    )
    return scenario.model_copy(update={"links": links, "datacenters": datacenters})
