"""Other people's solvers on the same batch, timed by the processor."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from time import thread_time

import numpy as np

COST_STEPS = 1e6


def in_own_process(peer, scenario, requests):
    """Return the peer's profit and seconds. OR-Tools and highspy cannot share a process."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(peer, *choices(scenario, requests)).result()


def bins_of(scenario, requests):
    from tollway import Ledger, Settings
    from tollway.topology.network import Network

    return Ledger.opening(Network(scenario)).batch(requests, Settings()).unconstrained_bins()


def choices(scenario, requests):
    """Every profitable pair of request and bin, each request's size, and each bin's capacity."""
    bins = bins_of(scenario, requests)
    on_new = bins.profit - bins.instantiation_cost[bins.function]
    item, column = np.nonzero(np.hstack([bins.profit, on_new]) > 0)
    is_new, datacenter = np.divmod(column, len(bins.free))
    profit = np.where(is_new, on_new[item, datacenter], bins.profit[item, datacenter])
    place = np.where(is_new, len(bins.size), bins.function[item]) * len(bins.free) + datacenter
    capacity = np.vstack([bins.idle * bins.size[:, None], bins.free]).ravel()
    return item, place, profit, bins.size[bins.function], capacity


def min_cost_flow(item, place, profit, size, capacity):
    """The linear relaxation, as a transportation problem. Building it is not timed."""
    from ortools.graph.python.min_cost_flow import SimpleMinCostFlow

    bidders, item = np.unique(item, return_inverse=True)
    size, density = size[bidders], profit / size[bidders][item]
    sink, others = len(size) + len(capacity), np.arange(len(size) + len(capacity))
    flow = SimpleMinCostFlow()
    costs = -np.rint(density / density.max() * COST_STEPS).astype(np.int64)
    arcs = flow.add_arcs_with_capacity_and_unit_cost(item, len(size) + place, size[item], costs)
    flow.add_arcs_with_capacity_and_unit_cost(
        others, 0 * others + sink, np.r_[size, capacity], 0 * others
    )
    flow.set_nodes_supplies(np.r_[np.arange(len(size)), sink], np.r_[size, -size.sum()])
    started = thread_time()
    status = flow.solve()
    seconds = thread_time() - started
    assert status == flow.OPTIMAL
    return float(flow.flows(arcs) @ density), seconds


def ilp_alone(scenario, requests, gap, time_limit):
    """The paper's integer program given straight to HiGHS, with no help from the auction."""
    from tollway.admission.solvers.assignment.integer_program import solve_program

    bins, started = bins_of(scenario, requests), thread_time()
    solved = solve_program(bins, time_limit, gap)
    return bins.earnings(solved.packing), thread_time() - started


def layered_path(scenario, request):
    """Build a copy of the network for each function done in NetworkX, and take a shortest path."""
    import networkx as nx

    graph, chain, bandwidth = nx.DiGraph(), request["function"], request["bandwidth"]
    for layer in range(len(chain) + 1):
        for link in scenario.links:
            if link.capacity is None or link.capacity >= bandwidth:
                for one, other in (link.ends, link.ends[::-1]):
                    graph.add_edge((one, layer), (other, layer), weight=bandwidth * link.cost)
    for layer, function in enumerate(chain):
        for datacenter in scenario.datacenters:
            if offer := datacenter.functions.get(function):
                cost = offer.processing_cost + 2 * bandwidth * datacenter.link_cost
                graph.add_edge(
                    (datacenter.switch, layer), (datacenter.switch, layer + 1), weight=cost
                )
    ends = (request["source"], 0), (request["destination"], len(chain))
    return nx.shortest_path(graph, *ends, weight="weight")
