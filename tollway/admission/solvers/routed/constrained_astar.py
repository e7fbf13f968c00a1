"""The cheapest column for a request: a shortest path with limits on resources.

Problem. Minimise running cost + Σ price × use, over the routes from the source through the chain
to the destination with delay ≤ max_delay and use ≤ residual for each resource.

Method. A* over one copy of the network for each function done. Data centres are the last nodes of
the graph, and running a function there leads to the next copy. A node keeps every label that no
other dominates in both cost and delay, so delay bounds are exact. A route can block itself, by
crossing a nearly full link twice or by counting twice on one idle instance. That resource then
becomes critical: the search starts again, and tells routes apart by their use of it.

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
from tollway.admission.solvers.routed.records import OWN_LINK, Records, SearchSpace
from tollway.topology.arrays import Floats, Ints

_HISTORY_BITS = 62  # of a signed 64-bit number
_ATTEMPTS = 12  # a few resources fill the history; the other attempts raise the weight of delay


@helper
def _estimate(
    distance: Floats, remaining: Floats, request: Any, is_cost: int, done: int, node: int
) -> float:
    """A lower bound on the cost, or the delay, that is still to come."""
    table = request["table"] * is_cost
    rate = request["bandwidth"] * request["slots"] if is_cost else 1.0
    if done == request["length"]:
        return float(rate * distance[table, node, request["target"]])
    least = np.inf
    for datacenter in range(remaining.shape[2]):
        to_there = rate * distance[table, node, datacenter]
        least = min(least, to_there + remaining[is_cost, done, datacenter])
    return least


@helper
def _look_ahead(space: SearchSpace, request: Any) -> None:
    pools, residual, price, remaining = space.pools, space.residual, space.price, space.remaining
    first_datacenter = space.settled.shape[1] - pools.shape[1]
    for done in range(request["length"] - 1, -1, -1):
        for datacenter in range(pools.shape[1]):
            pool = pools[request["chain"][done], datacenter]
            cost = request["slots"] * pool["processing"] - pool["rebate"]
            if residual[pool["resource"]] > 0:
                cost += price[pool["resource"]]
            elif residual[pool["capacity"]] >= pool["size"]:
                cost += pool["creation"] + pool["size"] * price[pool["capacity"]]
            else:
                cost = np.inf
            for is_cost in range(0 if request["max_delay"] < np.inf else 1, 2):
                rest = np.inf
                if cost < np.inf:
                    node = first_datacenter + datacenter
                    rest = _estimate(space.distance, remaining, request, is_cost, done + 1, node)
                remaining[is_cost, done, datacenter] = rest + cost if is_cost else rest


@helper
def _own_use(labels: Records, index: int, resource: int, node: int) -> tuple[int, int]:
    """How often a route has used `resource`, and the capacity that it has taken at `node`."""
    uses = created = 0
    while index > 0:
        label = labels[index]
        uses += label["resource"] == resource
        created += label["created"] if label["node"] == node else 0
        index = label["parent"]
    return uses, created


@helper
def _is_dominated(labels: Records, earlier: int, label: Any) -> bool:
    """Earlier labels cost no more. Without a history, the latest is the fastest."""
    while earlier >= 0:
        other = labels[earlier]
        if other["delay"] <= label["delay"] and not other["history"] & ~label["history"]:
            return True
        earlier = other["earlier"] if other["history"] | label["history"] else -1
    return False


@helper
def _cross(space: SearchSpace, request: Any, arc: Any, new: Any) -> tuple[int, bool]:
    """Extend a label over an arc. Return what could be scarce, and whether own use made it so."""
    resource, running = arc["resource"], request["bandwidth"] * request["slots"] * arc["cost"]
    new["node"], new["resource"], self_blocked = arc["head"], resource, False
    new["delay"] += arc["delay"] if request["max_delay"] < np.inf else 0.0
    new["running"] += running
    new["cost"] += running
    if resource != OWN_LINK:
        residual, bits = space.residual[resource], request["bits"]
        if bits <= residual < (new["done"] + 1) * bits:
            uses, _ = _own_use(space.labels, new["parent"], resource, new["node"])
            self_blocked = residual < (uses + 1) * bits
        is_full = self_blocked or residual < bits
        new["cost"] += np.inf if is_full else request["bandwidth"] * space.price[resource]
    return resource, self_blocked


@helper
def _run(space: SearchSpace, request: Any, pool: Any, new: Any) -> tuple[int, bool]:
    """Extend a label by its next function. Returns the same as `_cross`."""
    resource, capacity, size = pool["resource"], pool["capacity"], pool["size"]
    residual = space.residual
    running = request["slots"] * pool["processing"] - pool["rebate"]
    charge, self_blocked = space.price[resource], False
    uses, created = _own_use(space.labels, new["parent"], resource, new["node"])
    if residual[resource] <= uses:
        new["created"], self_blocked = size, residual[resource] > 0
        charge = pool["creation"] + size * space.price[capacity]
        if residual[capacity] < created + size:
            charge, self_blocked = np.inf, self_blocked or residual[capacity] >= size
    new["done"], new["resource"] = new["done"] + 1, resource
    new["running"] += running
    new["cost"] += running + charge
    return capacity, self_blocked


@helper
def _remember(label: Any, request: Any, low_bit: int, is_arc: bool) -> None:
    """Set one more bit for each crossing of an arc, or the bit of the function just run."""
    if is_arc:
        field = (low_bit << request["length"]) - low_bit
        label["history"] |= low_bit | (label["history"] & field) << 1
    else:
        label["history"] |= low_bit << label["done"]


@helper
def _explore(
    space: SearchSpace, request: Any, delay_weight: float, result: Any
) -> tuple[int, int, float]:
    """Return the last label of a route or -1, the labels made, and the least cost that was left
    unexplored. `delay_weight` is a cost for each millisecond that only guides the search.
    """
    first_arc, arcs, pools, _, _, distance, remaining = space[:7]
    labels, settled, critical, keys, heap = space[7:]
    first_datacenter, start = settled.shape[1] - pools.shape[1], labels[0]
    start["node"], start["done"], start["history"] = request["source"], 0, 0
    start["cost"] = start["running"] = start["delay"] = keys[0] = 0.0
    heap[0], size, count, lower_bound = 0, 1, 1, np.inf
    while size:
        key, index, size = keys[0], heap[0], size - 1
        pop(keys, heap, 0, size)
        label = labels[index]
        node, done = label["node"], label["done"]
        if done == request["length"] and node == request["destination"]:
            return index, count, lower_bound
        if _is_dominated(labels, settled[done, node], label):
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
                scarce, self_blocked = _cross(space, request, arcs[move], new)
            else:
                pool = pools[request["chain"][done], node - first_datacenter]
                scarce, self_blocked = _run(space, request, pool, new)
            if scarce != OWN_LINK and critical[scarce] > 0:
                _remember(new, request, critical[scarce], move < last_arc)
            elif self_blocked:
                lower_bound = min(lower_bound, key)
                has_bits = result["history_bits"] + request["length"] < _HISTORY_BITS
                if has_bits and not critical[scarce]:
                    critical[scarce] = -(1 << result["history_bits"])
                    result["history_bits"] += request["length"] + 1
            earlier = settled[new["done"], new["node"]]
            if new["cost"] == np.inf or _is_dominated(labels, earlier, new):
                continue
            cost, delay = new["cost"], new["delay"]
            for is_cost in range(0 if request["max_delay"] < np.inf else 1, 2):
                rest = _estimate(distance, remaining, request, is_cost, new["done"], new["node"])
                cost, delay = (cost + rest, delay) if is_cost else (cost, delay + rest)
            if cost < request["budget"] and delay <= request["max_delay"]:
                push(keys, heap, 0, size, cost + delay_weight * delay, count)
                size, count = size + 1, count + 1
    return -1, count, lower_bound


@helper
def _write_route(space: SearchSpace, request: Any, index: int, resources: Ints, take: bool) -> int:
    """List the route's resources from its end to its start, and return how many they are."""
    count, first_capacity = 0, len(space.residual) - space.settled.shape[1]
    while index > 0:
        label = space.labels[index]
        index = label["parent"]
        if label["resource"] != OWN_LINK:
            resources[count], count = label["resource"], count + 1
            if take and label["done"] == space.labels[index]["done"]:
                space.residual[label["resource"]] -= request["bits"]
            elif take:
                space.residual[label["resource"]] -= 1
                space.residual[first_capacity + label["node"]] -= label["created"]
    return count


@helper
def _best_route(space: SearchSpace, request: Any, result: Any) -> int:
    """Explore until no cheaper route can have been missed, or no more can be done about it."""
    labels, critical, delay_weight = space.labels, space.critical, 0.0
    for _ in range(_ATTEMPTS):
        history_bits = result["history_bits"]
        last, count, lower_bound = _explore(space, request, delay_weight, result)
        result["labels"] += count
        for index in range(count):
            space.settled[labels[index]["done"], labels[index]["node"]] = -1
        cost = labels[last]["cost"] if last >= 0 else request["budget"]
        if not delay_weight:
            result["lower_bound"] = max(result["lower_bound"], min(cost, lower_bound))
        if last < 0 and count == len(labels) and 0 < request["max_delay"] < np.inf:
            # There are too many trade-offs, so favour fast routes.
            delay_weight = 4 * delay_weight or lower_bound / request["max_delay"]
        elif lower_bound >= cost or history_bits == result["history_bits"]:
            break
        for resource in range(len(critical)):
            critical[resource] = abs(critical[resource])
    for resource in range(len(critical) if result["history_bits"] else 0):
        critical[resource] = 0
    return last


@compiled(allocates=False)
def search(
    space: SearchSpace, requests: Records, take: bool, results: Records, resources: Ints
) -> int:
    """Find each request's cheapest route within its budget, and with `take` use up what it needs.

    Return how many requests were done before `resources` came close to running out.
    """
    written = 0
    for number in range(len(requests)):
        if written + space.settled.size > len(resources):
            return number
        request, result = requests[number], results[number]
        _look_ahead(space, request)
        last = _best_route(space, request, result)
        if last >= 0:
            label = space.labels[last]
            result["cost"], result["running"] = label["cost"], label["running"]
            result["resources"] = _write_route(space, request, last, resources[written:], take)
            written += result["resources"]
    return len(requests)
