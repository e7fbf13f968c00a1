"""Other people's solvers on the same batch. Only their own solving is timed, not building.

Each runs in a fresh process, because OR-Tools and highspy cannot be loaded into one.
"""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from time import perf_counter

import numpy as np
from scipy.sparse import coo_array, vstack

COST_STEPS = 1e6


def in_own_process(peer, scenario, requests):
    """Return the peer's profit and seconds."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(peer, *choices(scenario, requests)).result()


def choices(scenario, requests):
    """Every profitable pair of request and bin, each request's size, and each bin's capacity."""
    from tollway import Ledger, Settings
    from tollway.topology.network import Network

    bins = Ledger.opening(Network(scenario)).batch(requests, Settings()).unconstrained_bins()
    on_new = bins.profit - bins.instantiation_cost[bins.function]
    item, column = np.nonzero(np.hstack([bins.profit, on_new]) > 0)
    is_new, site = np.divmod(column, len(bins.free))
    profit = np.where(is_new, on_new[item, site], bins.profit[item, site])
    place = np.where(is_new, len(bins.size), bins.function[item]) * len(bins.free) + site
    capacity = np.vstack([bins.idle * bins.size[:, None], bins.free]).ravel()
    return item, place, profit, bins.size[bins.function], capacity


def min_cost_flow(item, place, profit, size, capacity):
    """The linear relaxation, as a transportation problem."""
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
    started = perf_counter()
    status = flow.solve()
    seconds = perf_counter() - started
    assert status == flow.OPTIMAL
    return float(flow.flows(arcs) @ density), seconds


def highs(item, place, profit, size, capacity):
    """The integer program, to a proved gap of 0.1%."""
    import highspy

    count, columns = len(profit), np.arange(len(profit))
    once = coo_array((np.ones(count), (item, columns)), shape=(len(size), count))
    room = coo_array((size[item], (place, columns)), shape=(len(capacity), count))
    matrix, limits = vstack([once, room]).tocsr(), np.r_[np.ones(len(size)), capacity]
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("mip_rel_gap", 1e-3)
    solver.addVars(count, np.zeros(count), np.ones(count))
    solver.changeColsCost(count, columns, -profit)
    solver.changeColsIntegrality(count, columns, np.ones(count, np.uint8))
    solver.addRows(
        len(limits), 0 * limits, limits, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
    )
    started = perf_counter()
    solver.run()
    seconds = perf_counter() - started
    assert solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return -solver.getObjectiveValue(), seconds
