"""The cheapest column for a request: a shortest path with limits on resources.

Problem. Minimise running cost + Σ price × use, over the routes from the source through the chain
to the destination with delay ≤ max_delay and use ≤ residual for each resource.

Method. A* over one copy of the network for each function done. Data centres are the last nodes of
the graph, and running a function there leads to the next copy. A node keeps every label that no
other dominates in both cost and delay, so delay bounds are exact. A route can block itself, by
crossing a nearly full link twice or by counting twice on one idle instance. That resource then
becomes critical: the search starts again, and tells routes apart by their use of it. Where a chain
is kept apart, or can share an instance with itself, its data centres tell routes apart at once.

Cost. Without a delay bound O(K m (V + log m)), for K functions, m arcs and V data centres. With
one the problem is NP-hard, and the number of labels has a limit.

Source. Irnich and Desaulniers, "Shortest path problems with resource constraints", in Column
Generation (2005). Critical resources follow Righini and Salani, "New dynamic programming
algorithms for the resource constrained elementary shortest path problem", Networks 51 (2008).
"""

from typing import Any

import numpy as np

from tollway.admission.compiled import compiled, helper
from tollway.admission.solvers.heap import pop, push
from tollway.admission.solvers.routed.labels import (
    cross,
    has_placed,
    instance_charge,
    is_dominated,
    remember,
    run,
)
from tollway.admission.solvers.routed.records import NO_LIMIT, Records, SearchSpace
from tollway.topology.arrays import Floats, Ints

_HISTORY_BITS = 62  # of a signed 64-bit number
_ATTEMPTS = 12  # a few resources fill the history; the other attempts raise the weight of delay


@helper
def _leg(distance: Floats, request: Any, is_cost: int, node: int, target: int) -> float:
    if not is_cost:
        return float(distance[0, node, target])
    cost = request["bandwidth"] * request["slots"] * distance[request["table"], node, target]
    if request["reply"]:
        cost += request["reply"] * request["slots"] * distance[request["reply_table"], node, target]
    return float(cost)


@helper
def _estimate(
    space: SearchSpace, request: Any, is_cost: int, done: int, node: int, placed: int
) -> float:
    """A lower bound on the cost, or the delay, that is still to come."""
    distance, remaining = space.distance, space.remaining
    if done == request["length"]:
        return _leg(distance, request, is_cost, node, request["target"])
    least, avoided = np.inf, placed if request["apart"] else 0
    for datacenter in range(remaining.shape[2]):
        rest = remaining[is_cost, done, datacenter]
        rest += _leg(distance, request, is_cost, node, datacenter)
        if rest < least and not has_placed(avoided, datacenter):
            least = rest
    return least


@helper
def _look_ahead(space: SearchSpace, request: Any) -> None:
    pools, remaining = space.pools, space.remaining
    first_datacenter = space.settled.shape[1] - pools.shape[1]
    for done in range(request["length"] - 1, -1, -1):
        for datacenter in range(pools.shape[1]):
            pool, share = pools[request["chain"][done], datacenter], request["share"][done]
            cost = share * (request["slots"] * pool["processing"] - pool["rebate"])
            if 0 <= request["fixed"][done] != datacenter:
                cost = np.inf
            elif request["repeats"] >> done & 1:  # the chain itself may have made room
                cost += share * space.price[pool["resource"]]
            else:
                cost += instance_charge(space, request, pool, done, 0)[0]
            for is_cost in range(0 if request["max_delay"] < np.inf else 1, 2):
                rest = np.inf
                if cost < np.inf:
                    node = first_datacenter + datacenter
                    rest = _estimate(space, request, is_cost, done + 1, node, datacenter + 1)
                remaining[is_cost, done, datacenter] = rest + cost if is_cost else rest


@helper
def _port_charge(space: SearchSpace, request: Any) -> float:
    """What the two hosts' ports charge for every route alike; infinite if one is too full."""
    ports, charge = request["ports"], 0.0
    for port in ports:
        if port != NO_LIMIT:
            both = request["bits"] + request["reply_bits"] if ports[0] == ports[1] ^ 1 else 0
            there, back = max(request["bits"], both), max(request["reply_bits"], both)
            if space.residual[port] < there or (back and space.residual[port ^ 1] < back):
                return np.inf
            charge += request["bandwidth"] * space.price[port]
            charge += request["reply"] * space.price[port ^ 1]
    return charge


@helper
def _make_critical(critical: Ints, request: Any, result: Any, resource: int) -> None:
    if result["history_bits"] + request["length"] < _HISTORY_BITS and not critical[resource]:
        critical[resource] = -(1 << result["history_bits"])
        result["history_bits"] += request["length"] + 1


@helper
def _explore(
    space: SearchSpace, request: Any, delay_weight: float, by_place: bool, result: Any
) -> tuple[int, int, float]:
    """Return the last label of a route or -1, the labels made, and the least cost that was left
    unexplored. `delay_weight` is a cost for each millisecond that only guides the search.
    Unless `by_place`, a label can dominate one that has used other data centres.
    """
    first_arc, arcs, pools = space[:3]
    labels, settled, critical, keys, heap = space[8:13]
    first_datacenter, start = settled.shape[1] - pools.shape[1], labels[0]
    start["node"], start["done"], start["history"], start["placed"] = request["source"], 0, 0, 0
    start["running"], start["delay"], keys[0] = request["port_cost"], 0.0, 0.0
    start["cost"] = request["port_cost"] + _port_charge(space, request)
    heap[0], size, count, lower_bound = 0, 1, 1, np.inf
    while size:
        key, index, size = keys[0], heap[0], size - 1
        pop(keys, heap, 0, size)
        label = labels[index]
        node, done = label["node"], label["done"]
        if done == request["length"] and node == request["destination"]:
            # Only the start has not been held against the budget.
            return index if index or label["cost"] < request["budget"] else -1, count, lower_bound
        if is_dominated(labels, settled[done, node], label, by_place):
            continue
        label["earlier"], settled[done, node] = settled[done, node], index
        last_arc = first_arc[node + 1]
        can_run = node >= first_datacenter and done < request["length"]
        for move in range(first_arc[node], last_arc + can_run):
            if count == len(labels):
                return -1, count, min(lower_bound, key)
            labels[count] = label
            new = labels[count]
            new["parent"], new["created"] = index, 0
            if move < last_arc:
                scarce, self_blocked = cross(space, request, arcs[move], new)
            else:
                pool = pools[request["chain"][done], node - first_datacenter]
                scarce, self_blocked = run(space, request, pool, new)
            if scarce != NO_LIMIT:
                has_reverse = move < last_arc and request["reply_bits"] > 0
                if critical[scarce] > 0:
                    remember(new, request, critical[scarce], move < last_arc)
                is_known = critical[scarce] > 0 and (not has_reverse or critical[scarce ^ 1] > 0)
                if self_blocked and not is_known:
                    lower_bound = min(lower_bound, key)
                    for each in range(1 + has_reverse):
                        _make_critical(critical, request, result, scarce ^ each)
            earlier = settled[new["done"], new["node"]]
            if new["cost"] == np.inf or is_dominated(labels, earlier, new, by_place):
                continue
            cost, delay = new["cost"], new["delay"]
            for is_cost in range(0 if request["max_delay"] < np.inf else 1, 2):
                rest = _estimate(space, request, is_cost, new["done"], new["node"], new["placed"])
                cost, delay = (cost + rest, delay) if is_cost else (cost, delay + rest)
            if cost < request["budget"] and delay <= request["max_delay"]:
                push(keys, heap, 0, size, cost + delay_weight * delay, count)
                size, count = size + 1, count + 1
    return -1, count, lower_bound


@helper
def _write_route(space: SearchSpace, request: Any, index: int, uses: Ints, result: Any) -> None:
    """List each resource and its amount: the steps from the end to the start, then the replies."""
    labels, count = space.labels, 0
    for port in request["ports"]:
        if port != NO_LIMIT:
            uses[0, count], uses[1, count], count = port, request["bits"], count + 1
    while index > 0:
        label = labels[index]
        index = label["parent"]
        if label["resource"] != NO_LIMIT:
            done = labels[index]["done"]
            amount = request["bits"] if label["done"] == done else request["units"][done]
            uses[0, count], uses[1, count], count = label["resource"], amount, count + 1
    result["steps"] = count
    for step in range(count if request["reply_bits"] else 0):
        if uses[0, step] < space.pools[0, 0]["resource"]:
            uses[0, count], uses[1, count] = uses[0, step] ^ 1, request["reply_bits"]
            count += 1
    result["resources"] = count


@helper
def _take(space: SearchSpace, index: int, uses: Ints, count: int) -> None:
    pools, residual = space.pools, space.residual
    for entry in range(count):
        residual[uses[0, entry]] -= uses[1, entry]
    while index > 0:
        label = space.labels[index]
        index = label["parent"]
        if label["created"]:
            function, datacenter = divmod(
                label["resource"] - pools[0, 0]["resource"], len(pools[0])
            )
            for kind in range(space.sizes.shape[1]):
                taken = label["created"] * space.sizes[function, kind]
                residual[pools[function, datacenter]["capacity"] + kind] -= taken


@helper
def _best_route(space: SearchSpace, request: Any, result: Any) -> int:
    """Explore until no cheaper route can have been missed, or no more can be done about it."""
    labels, critical, delay_weight = space.labels, space.critical, 0.0
    by_place = request["apart"] > 0 or request["repeats"] > 0
    is_exact = True
    for _ in range(_ATTEMPTS):
        history_bits = result["history_bits"]
        last, count, lower_bound = _explore(space, request, delay_weight, by_place, result)
        result["labels"] += count
        for index in range(count):
            space.settled[labels[index]["done"], labels[index]["node"]] = -1
        cost = labels[last]["cost"] if last >= 0 else request["budget"]
        if is_exact:
            result["lower_bound"] = max(result["lower_bound"], min(cost, lower_bound))
        if last < 0 and count == len(labels) and by_place:
            by_place = is_exact = False  # there are too many sets of data centres
        elif last < 0 and count == len(labels) and 0 < request["max_delay"] < np.inf:
            # There are too many trade-offs, so favour fast routes.
            delay_weight = 4 * delay_weight or lower_bound / request["max_delay"]
            is_exact = is_exact and not delay_weight
        elif lower_bound >= cost or history_bits == result["history_bits"]:
            break
        for resource in range(len(critical)):
            critical[resource] = abs(critical[resource])
    for resource in range(len(critical) if result["history_bits"] else 0):
        critical[resource] = 0
    return last


@compiled(allocates=False)
def search(space: SearchSpace, requests: Records, take: bool, results: Records, uses: Ints) -> int:
    """Find each request's cheapest route within its budget, and with `take` use up what it needs.

    Return how many requests were done before `uses[resource or amount]` came close to running out.
    """
    written, prices = 0, -1
    for number in range(len(requests)):
        if written + 2 * space.settled.size + 4 > uses.shape[1]:
            return number
        request, result = requests[number], results[number]
        if request["prices"] != prices:
            prices = request["prices"]
            for resource in range(len(space.price)):
                space.price[resource] = space.prices[prices, resource]
        _look_ahead(space, request)
        last = _best_route(space, request, result)
        if last >= 0:
            label = space.labels[last]
            result["cost"], result["running"] = label["cost"], label["running"]
            _write_route(space, request, last, uses[:, written:], result)
            if take:
                _take(space, last, uses[:, written:], result["resources"])
            written += result["resources"]
    return len(requests)
