"""A linear program that knows the future, with chains, link capacities and delay bounds.

It takes fractions of requests and of instances, and does not migrate. Column generation solves it
exactly. It has its own search for routes, so that it shares no code with the hindsight bound.
"""

from heapq import heappop, heappush

import highspy
import numpy as np

from tollway.admission.profit import revenue
from tollway.topology.network import Network


def cheapest_route(network, requests, row, toll, price, budget):
    """The true cost, arcs and pools of the cheapest way at these prices, or None."""
    chain = [function for function in requests.chain[row].tolist() if function >= 0]
    slots, bandwidth = requests.duration.item(row), requests.bandwidth.item(row)
    goal, max_delay = (len(chain), requests.destination.item(row), -1), requests.max_delay.item(row)
    heap, fastest = [(0.0, 0.0, (0, requests.source.item(row), -1), 0.0, (), ())], {}
    while heap:
        cost, delay, state, true, arcs, pools = heappop(heap)
        if cost >= budget or state == goal:
            return (true, arcs, pools) if cost < budget else None
        if fastest.get(state, np.inf) <= delay:
            continue
        fastest[state] = delay
        done, switch, inside = state
        steps = []  # true cost for a slot, price, delay, state, arcs, pools
        if inside >= 0:
            own_link = bandwidth * network.datacenter_link_cost.item(inside)
            steps.append((own_link, 0, 0, (done, switch, -1), (), ()))
            if done < len(chain):
                pool = chain[done], inside
                processing, after = network.processing_cost.item(pool), (done + 1, switch, inside)
                steps.append((processing, price.item(pool), 0, after, (), (pool,)))
        else:
            for datacenter in network.datacenters_at[switch]:
                own_link = bandwidth * network.datacenter_link_cost.item(datacenter)
                steps.append((own_link, 0, 0, (done, switch, datacenter), (), ()))
            for arc, head, rate, lag in network.arcs_from[switch]:
                lag *= max_delay < np.inf
                steps.append(
                    (bandwidth * rate, bandwidth * toll[arc], lag, (done, head, -1), (arc,), ())
                )
        for rate, paid, lag, after, arc, pool in steps:
            if delay + lag <= max_delay and delay + lag < fastest.get(after, np.inf):
                totals = cost + slots * rate + paid, delay + lag, after, true + slots * rate
                heappush(heap, (*totals, arcs + arc, pools + pool))
    return None


def routed_program(scenario, requests):
    network, program = Network(scenario), highspy.Highs()
    network.arcs_from, network.datacenters_at = ([[] for _ in scenario.switches] for _ in range(2))
    for arc, tail in enumerate(network.arc_tail):
        columns = network.arc_head, network.arc_cost, network.arc_delay
        network.arcs_from[tail].append((arc, *(each.item(arc) for each in columns)))
    for datacenter, switch in enumerate(network.datacenter_switch):
        network.datacenters_at[switch].append(datacenter)
    program.setOptionValue("output_flag", False)
    program.setOptionValue("simplex_strategy", 4)  # primal, as new columns keep a basis feasible

    def add_rows(most):
        first, most = program.getNumRow(), np.asarray(most, float)
        program.addRows(most.size, np.full(most.size, -np.inf), most.ravel(), 0, [], [], [])
        return first + np.arange(most.size).reshape(most.shape)

    def add_column(gain, entries):
        amounts = {}
        for row, amount in entries:
            amounts[row] = amounts.get(row, 0) + amount
        program.addCol(-gain, 0, np.inf, len(amounts), list(amounts), list(amounts.values()))

    slots = int(requests.slot.max()) + 1  # the load rises in no later slot
    pools = np.zeros((slots, *network.preinstalled.shape))
    once, live = add_rows(np.ones(len(requests))), add_rows(pools)
    traffic = add_rows(np.tile(network.arc_capacity / 1e6, (slots, 1)))
    room = add_rows(np.tile([each.capacity for each in scenario.datacenters], (slots, 1)))
    pools[0] = network.preinstalled
    growth = add_rows(pools)
    for slot, function, datacenter in np.ndindex(pools.shape):
        cell = slot, function, datacenter
        add_column(-network.instantiation_cost[cell[1:]], [(growth[cell], -1)])
        kept = [(row, -1) for row in growth[slot + 1 : slot + 2, function, datacenter]]
        size = room[slot, datacenter], network.size_ghz[function]
        add_column(0, [(growth[cell], 1), (live[cell], -1), size, *kept])

    dual, income = np.zeros(program.getNumRow()), revenue(network, requests)
    while True:
        columns = program.getNumCol()
        for row, first in enumerate(requests.slot):
            span = slice(first, first + requests.duration[row])
            prices = dual[traffic[span]].sum(axis=0).tolist(), dual[live[span]].sum(axis=0)
            budget = income[row] * (1 - 1e-5) - dual[once[row]]
            if found := cheapest_route(network, requests, row, *prices, budget):
                cost, arcs, used = found
                entries = [(each, 1) for pool in used for each in live[span, *pool]]
                entries += [(each, requests.bandwidth[row]) for each in traffic[span, arcs].flat]
                add_column(income[row] - cost, [(once[row], 1), *entries])
        if program.getNumCol() == columns:
            return -program.getObjectiveValue()
        program.run()
        assert program.getModelStatus() == highspy.HighsModelStatus.kOptimal
        dual = np.maximum(-np.array(program.getSolution().row_dual), 0)
