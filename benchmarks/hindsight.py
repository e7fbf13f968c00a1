"""The hindsight bound against a linear program that knows the future and pays for instances."""

import argparse
from time import process_time

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import coo_array

import tollway
from benchmarks.demand import CASES, LINK_CASES, draw
from benchmarks.report import table
from benchmarks.routed_program import routed_program
from tollway.admission.ledger import Ledger
from tollway.admission.settings import Settings
from tollway.simulation.hindsight import hindsight_bound
from tollway.topology.network import Network


def linear_program(scenario, requests):
    """The optimum with fractions of requests and instances, and without migration."""
    network = Network(scenario)
    profit = Ledger.opening(network).batch(requests, Settings()).profit
    row, place = np.nonzero(profit > 0)
    slots = np.unique(requests.slot)  # the load rises in no other slot
    shape = len(slots) + 1, *network.preinstalled.shape
    cell = np.arange(np.prod(shape)).reshape(shape)
    now, before = cell[:-1].ravel(), cell[:-2].ravel()
    # Columns: choices, then live, idle and built instances in each cell.
    choice, (live, idle, built) = np.arange(len(row)), len(row) + cell.size * np.arange(3)
    function, step = requests.function[row], cell[0].size
    first = cell[np.searchsorted(slots, requests.slot[row]), function, place]
    end = cell[np.searchsorted(slots, (requests.slot + requests.duration)[row]), function, place]
    flow = [(now, live + now, 1), (before + step, live + before, -1), (first, choice, -1)]
    flow.append((end[end < len(now)], choice[end < len(now)], 1))
    growth = [(now, built + now, -1)]
    for kind in (live, idle):
        growth += [(now, kind + now, 1), (before + step, kind + before, -1)]
    time, pool_function, pool_place = np.unravel_index(now, shape)
    datacenter_row = len(now) + time * shape[2] + pool_place
    size = network.size_ghz[pool_function]
    capacity = np.tile([each.capacity for each in scenario.datacenters], len(slots))
    limits = [*growth, (datacenter_row, live + now, size), (datacenter_row, idle + now, size)]
    limits.append((len(now) + len(capacity) + row, choice, 1))
    opening = np.concatenate([network.preinstalled.ravel(), np.zeros(len(before))])
    cost = np.zeros(built + cell.size)
    cost[choice] = -profit[row, place]
    cost[built + now] = network.instantiation_cost[pool_function, pool_place]

    def matrix(entries, height):
        rows, columns, values = np.hstack([np.broadcast_arrays(*each) for each in entries])
        return coo_array((values, (rows.astype(int), columns.astype(int))), (height, len(cost)))

    most = np.concatenate([opening, capacity, np.ones(len(requests))])
    equal = matrix(flow, len(now)), np.zeros(len(now))
    found = linprog(cost, matrix(limits, len(most)), most, *equal, method="highs-ipm")
    assert found.success, found.message
    return -found.fun


def rows(names, seed):
    tollway.simulate(*draw("few instances", seed))  # loads the compiled code
    tollway.simulate(*draw("thin links", seed))
    for name in names:
        scenario, requests = draw(name, seed)
        simulation = tollway.simulate(scenario, requests, bound=False).cpu_seconds
        started = process_time()
        bound = hindsight_bound(Network(scenario), requests)
        time = (process_time() - started) / simulation
        program = routed_program if name in LINK_CASES else linear_program
        excess = bound / program(scenario, requests) - 1
        yield name, f"{excess:.2%}", f"{time:.2f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help="by default, all")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    header = "demand", "above the program", "time ÷ simulation's"
    table(header, rows(options.cases or CASES | LINK_CASES, options.seed))


if __name__ == "__main__":
    main()
