"""The cheapest way through a chain: A* over one copy of the network for each function done.

Data centres are the last nodes of the graph, and running a function there leads to the next copy.
A node keeps every label that no other beats in both cost and delay, so delay bounds are exact.
A route can get in its own way, by crossing a nearly full link twice or by counting twice on one
idle instance. The search then starts again, and tells routes apart by their use of that resource.
"""

from typing import Any

import numpy as np

from tollway.admission.compiled import compiled, helper
from tollway.admission.solvers.routed.records import OWN_LINK, Records, Space
from tollway.topology.arrays import Floats, Ints

_ATTEMPTS = 12
_HISTORY_BITS = 62


@helper
def _estimate(
    distance: Floats, onward: Floats, job: Any, is_cost: int, done: int, node: int
) -> float:
    """A lower bound on the cost, or the delay, that is still to come."""
    table, rate = job["table"] * is_cost, job["bandwidth"] * job["slots"] if is_cost else 1.0
    if done == job["length"]:
        return float(rate * distance[table, node, job["target"]])
    least = np.inf
    for site in range(onward.shape[2]):
        least = min(least, rate * distance[table, node, site] + onward[is_cost, done, site])
    return least


@helper
def _look_ahead(space: Space, job: Any) -> None:
    pools, left, price, onward = space.pools, space.left, space.price, space.onward
    first_site = space.settled.shape[1] - pools.shape[1]
    for done in range(job["length"] - 1, -1, -1):
        for site in range(pools.shape[1]):
            pool = pools[job["chain"][done], site]
            cost = job["slots"] * pool["processing"] - pool["rebate"]
            if left[pool["resource"]] > 0:
                cost += price[pool["resource"]]
            elif left[pool["room"]] >= pool["size"]:
                cost += pool["creation"] + pool["size"] * price[pool["room"]]
            else:
                cost = np.inf
            for is_cost in range(0 if job["max_delay"] < np.inf else 1, 2):
                rest = np.inf
                if cost < np.inf:
                    rest = _estimate(
                        space.distance, onward, job, is_cost, done + 1, first_site + site
                    )
                onward[is_cost, done, site] = rest + cost if is_cost else rest


@helper
def _own_use(labels: Records, index: int, resource: int, node: int) -> tuple[int, int]:
    """How often a route has used `resource`, and the room that it has taken at `node`."""
    uses = made = 0
    while index > 0:
        label = labels[index]
        uses += label["resource"] == resource
        made += label["made"] if label["node"] == node else 0
        index = label["parent"]
    return uses, made


@helper
def _is_beaten(labels: Records, rival: int, label: Any) -> bool:
    """Rivals came earlier, so they cost no more. Without a history, the latest is the fastest."""
    while rival >= 0:
        other = labels[rival]
        if other["delay"] <= label["delay"] and not other["history"] & ~label["history"]:
            return True
        rival = other["rival"] if other["history"] | label["history"] else -1
    return False


@helper
def _sift(keys: Floats, heap: Ints, size: int, place: int, key: float, index: int) -> None:
    """Fill the hole at `place` in a binary heap."""
    while 2 * place + 1 < size:
        child = 2 * place + 1
        child += child + 1 < size and keys[child + 1] < keys[child]
        if keys[child] >= key:
            break
        keys[place], heap[place], place = keys[child], heap[child], child
    while place and keys[(place - 1) >> 1] > key:
        parent = (place - 1) >> 1
        keys[place], heap[place], place = keys[parent], heap[parent], parent
    keys[place], heap[place] = key, index


@helper
def _cross(space: Space, job: Any, arc: Any, new: Any) -> tuple[int, bool]:
    """Extend a label over an arc. Return what could be scarce, and whether own use made it so."""
    resource, running = arc["resource"], job["bandwidth"] * job["slots"] * arc["cost"]
    new["node"], new["resource"], hindered = arc["head"], resource, False
    new["delay"] += arc["delay"] if job["max_delay"] < np.inf else 0.0
    new["running"] += running
    new["cost"] += running
    if resource != OWN_LINK:
        left, bits = space.left[resource], job["bits"]
        if bits <= left < (new["done"] + 1) * bits:
            uses, _ = _own_use(space.labels, new["parent"], resource, new["node"])
            hindered = left < (uses + 1) * bits
        new["cost"] += (
            np.inf if hindered or left < bits else job["bandwidth"] * space.price[resource]
        )
    return resource, hindered


@helper
def _run(space: Space, job: Any, pool: Any, new: Any) -> tuple[int, bool]:
    """Extend a label by its next function. Returns the same as `_cross`."""
    resource, room, size, left = pool["resource"], pool["room"], pool["size"], space.left
    running = job["slots"] * pool["processing"] - pool["rebate"]
    charge, hindered = space.price[resource], False
    uses, made = _own_use(space.labels, new["parent"], resource, new["node"])
    if left[resource] <= uses:
        new["made"], hindered = size, left[resource] > 0
        charge = pool["creation"] + size * space.price[room]
        if left[room] < made + size:
            charge, hindered = np.inf, hindered or left[room] >= size
    new["done"], new["resource"] = new["done"] + 1, resource
    new["running"] += running
    new["cost"] += running + charge
    return room, hindered


@helper
def _remember(label: Any, job: Any, low_bit: int, is_arc: bool) -> None:
    """Set one more bit for each crossing of an arc, or the bit of the function just run."""
    if is_arc:
        field = (low_bit << job["length"]) - low_bit
        label["history"] |= low_bit | (label["history"] & field) << 1
    else:
        label["history"] |= low_bit << label["done"]


@helper
def _explore(space: Space, job: Any, haste: float, result: Any) -> tuple[int, int, float]:
    """Return the last label of a route or -1, the labels made, and the least cost that was left
    unexplored. `haste` is a cost for each millisecond that only guides the search.
    """
    first_arc, arcs, pools, _, _, distance, onward, labels, settled, watched, keys, heap = space
    first_site, start = settled.shape[1] - pools.shape[1], labels[0]
    start["node"], start["done"], start["history"] = job["source"], 0, 0
    start["cost"] = start["running"] = start["delay"] = keys[0] = 0.0
    heap[0], size, count, doubt = 0, 1, 1, np.inf
    while size:
        key, index, size = keys[0], heap[0], size - 1
        _sift(keys, heap, size, 0, keys[size], heap[size])
        label = labels[index]
        node, done = label["node"], label["done"]
        if done == job["length"] and node == job["destination"]:
            return index, count, doubt
        if _is_beaten(labels, settled[done, node], label):
            continue
        label["rival"], settled[done, node] = settled[done, node], index
        last_arc = first_arc[node + 1]
        for way in range(first_arc[node], last_arc + (node >= first_site and done < job["length"])):
            if count == len(labels):
                return -1, count, min(doubt, key)
            labels[count] = label
            new = labels[count]
            new["parent"], new["made"] = index, 0
            if way < last_arc:
                scarce, hindered = _cross(space, job, arcs[way], new)
            else:
                scarce, hindered = _run(
                    space, job, pools[job["chain"][done], node - first_site], new
                )
            if scarce != OWN_LINK and watched[scarce] > 0:
                _remember(new, job, watched[scarce], way < last_arc)
            elif hindered:
                doubt = min(doubt, key)
                if not watched[scarce] and result["watching"] + job["length"] < _HISTORY_BITS:
                    watched[scarce] = -(1 << result["watching"])
                    result["watching"] += job["length"] + 1
            if new["cost"] == np.inf or _is_beaten(labels, settled[new["done"], new["node"]], new):
                continue
            cost, delay = new["cost"], new["delay"]
            for is_cost in range(0 if job["max_delay"] < np.inf else 1, 2):
                rest = _estimate(distance, onward, job, is_cost, new["done"], new["node"])
                cost, delay = (cost + rest, delay) if is_cost else (cost, delay + rest)
            if cost < job["budget"] and delay <= job["max_delay"]:
                _sift(keys, heap, size + 1, size, cost + haste * delay, count)
                size, count = size + 1, count + 1
    return -1, count, doubt


@helper
def _write_route(space: Space, job: Any, index: int, steps: Ints, take: bool) -> int:
    """List the route's resources from its end to its start, and return how many they are."""
    count, first_room = 0, len(space.left) - space.settled.shape[1]
    while index > 0:
        label = space.labels[index]
        index = label["parent"]
        if label["resource"] != OWN_LINK:
            steps[count], count = label["resource"], count + 1
            if take and label["done"] == space.labels[index]["done"]:
                space.left[label["resource"]] -= job["bits"]
            elif take:
                space.left[label["resource"]] -= 1
                space.left[first_room + label["node"]] -= label["made"]
    return count


@helper
def _best_route(space: Space, job: Any, result: Any) -> int:
    """Explore until nothing is in doubt, or nothing more can be done about it."""
    labels, watched, haste = space.labels, space.watched, 0.0
    for _ in range(_ATTEMPTS):
        watching = result["watching"]
        last, count, doubt = _explore(space, job, haste, result)
        result["labels"] += count
        for index in range(count):
            space.settled[labels[index]["done"], labels[index]["node"]] = -1
        cost = labels[last]["cost"] if last >= 0 else job["budget"]
        if not haste:
            result["at_least"] = max(result["at_least"], min(cost, doubt))
        if last < 0 and count == len(labels) and 0 < job["max_delay"] < np.inf:
            haste = 4 * haste or doubt / job["max_delay"]  # too many trade-offs: lean to speed
        elif doubt >= cost or watching == result["watching"]:
            break
        for resource in range(len(watched)):
            watched[resource] = abs(watched[resource])
    for resource in range(len(watched) if result["watching"] else 0):
        watched[resource] = 0
    return last


@compiled(allocates=False)
def search(space: Space, jobs: Records, take: bool, results: Records, steps: Ints) -> int:
    """Find each job's cheapest route within its budget, and with `take` use up what it needs.

    Return how many jobs were done before `steps` came close to running out.
    """
    written = 0
    for number in range(len(jobs)):
        if written + space.settled.size > len(steps):
            return number
        job, result = jobs[number], results[number]
        _look_ahead(space, job)
        last = _best_route(space, job, result)
        if last >= 0:
            label = space.labels[last]
            result["cost"], result["running"] = label["cost"], label["running"]
            result["steps"] = _write_route(space, job, last, steps[written:], take)
            written += result["steps"]
    return len(jobs)
