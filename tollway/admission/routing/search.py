"""The cheapest way through a chain: A* over one copy of the network for each function done.

Data centres are the last nodes of the graph, and running a function there leads to the next copy.
A node keeps every label that no other beats in both cost and delay, so delay bounds are exact.
A route can get in its own way, by crossing a nearly full link twice or by counting twice on one
idle instance. The search then starts again, and tells routes apart by their use of that resource.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tollway.admission.compiled import compiled
from tollway.topology.arrays import Floats, Ints

Records = NDArray[Any]
OWN_LINK = -1
"""The resource of a data centre's own link, which has no limit."""
_ATTEMPTS = 8
_SCATTER = 0x9E3779B97F4A7C1


def _record(whole: str, real: str, *others: Any) -> np.dtype[Any]:
    fields = [(name, "i8") for name in whole.split()] + [(name, "f8") for name in real.split()]
    return np.dtype([*fields, *others], align=True)


ARC = _record("head resource", "cost delay")
POOL = _record("resource room size", "processing creation")
JOB = _record(
    "source destination target table length bits",
    "bandwidth slots max_delay budget",
    ("chain", "i8", (6,)),
)
LABEL = _record("node done resource made parent rival history", "cost running delay")
RESULT = _record("steps labels", "cost running at_least")


class Space(NamedTuple):
    """What a search reads, and its scratch memory."""

    first_arc: Ints
    arcs: Records
    pools: Records
    """`[function, datacenter]`."""
    left: Ints
    price: Floats
    distance: Floats
    """`[table, node, target]`: table 0 holds least delays, the others least costs."""
    onward: Floats
    """`[delay or cost, functions done, datacenter]`: the least from there to the end."""
    labels: Records
    settled: Ints
    """`[functions done, node]`: the latest label expanded there; `rival` leads to the others."""
    watched: Ints
    """`[resource]`: the last job that got in its own way there."""
    keys: Floats
    heap: Ints


@compiled()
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


@compiled()
def _look_ahead(space: Space, job: Any) -> None:
    pools, left, price, onward = space.pools, space.left, space.price, space.onward
    first_site = space.settled.shape[1] - pools.shape[1]
    for done in range(job["length"] - 1, -1, -1):
        for site in range(pools.shape[1]):
            pool = pools[job["chain"][done], site]
            cost = job["slots"] * pool["processing"]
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


@compiled()
def _own_use(labels: Records, index: int, resource: int, node: int) -> tuple[int, int]:
    """How often a route has used `resource`, and the room that it has taken at `node`."""
    uses = made = 0
    while index > 0:
        label = labels[index]
        uses += label["resource"] == resource
        made += label["made"] if label["node"] == node else 0
        index = label["parent"]
    return uses, made


@compiled()
def _is_beaten(labels: Records, rival: int, label: Any) -> bool:
    while rival >= 0:
        other = labels[rival]
        no_worse = other["cost"] <= label["cost"] and other["delay"] <= label["delay"]
        if no_worse and other["history"] == label["history"]:
            return True
        rival = other["rival"]
    return False


@compiled("f8[::1], i8[::1], i8, i8, f8, i8")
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


@compiled()
def _explore(space: Space, job: Any, stamp: int, haste: float) -> tuple[int, int, float]:
    """Return the last label of a route or -1, the labels made, and the cost at which the route
    first got in its own way. `haste` is a cost for each millisecond that only guides the search.
    """
    first_arc, arcs, pools, left, price, distance, onward = space[:7]
    labels, settled, watched, keys, heap = space[7:]
    first_site, bounded = settled.shape[1] - pools.shape[1], job["max_delay"] < np.inf
    start = labels[0]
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
            new = labels[count]
            new["parent"], new["made"], new["delay"] = index, 0, label["delay"]
            charge, hindered = 0.0, False
            if way < last_arc:
                arc = arcs[way]
                resource = scarce = arc["resource"]
                new["node"], new["done"] = arc["head"], done
                new["delay"] += arc["delay"] if bounded else 0.0
                running = job["bandwidth"] * job["slots"] * arc["cost"]
                if resource != OWN_LINK:
                    if left[resource] < job["bits"]:
                        continue
                    charge = job["bandwidth"] * price[resource]
                    if left[resource] < (done + 1) * job["bits"]:
                        uses, _ = _own_use(labels, index, resource, node)
                        if left[resource] < (uses + 1) * job["bits"]:
                            charge, hindered = np.inf, True
            else:
                pool = pools[job["chain"][done], node - first_site]
                resource, scarce = pool["resource"], pool["room"]
                new["node"], new["done"] = node, done + 1
                running, charge = job["slots"] * pool["processing"], price[resource]
                uses, made = _own_use(labels, index, resource, node)
                if left[resource] <= uses:
                    new["made"], hindered = pool["size"], left[resource] > 0
                    charge = pool["creation"] + pool["size"] * price[scarce]
                    if left[scarce] < made + pool["size"]:
                        charge, hindered = np.inf, hindered or left[scarce] >= pool["size"]
            if hindered and abs(watched[scarce]) != stamp:
                watched[scarce] = -stamp  # it counts from the next attempt on
            if hindered and watched[scarce] != stamp:
                doubt = min(doubt, key)
            new["resource"], new["history"] = resource, label["history"]
            if resource != OWN_LINK and watched[scarce] == stamp:
                scattered = (resource + 1) * _SCATTER
                new["history"] += (scattered ^ (scattered >> 29)) * _SCATTER
            new["running"] = label["running"] + running
            new["cost"] = label["cost"] + running + charge
            if _is_beaten(labels, settled[new["done"], new["node"]], new):
                continue
            cost, delay = new["cost"], new["delay"]
            for is_cost in range(0 if bounded else 1, 2):
                rest = _estimate(distance, onward, job, is_cost, new["done"], new["node"])
                cost, delay = (cost + rest, delay) if is_cost else (cost, delay + rest)
            if cost < job["budget"] and delay <= job["max_delay"]:
                _sift(keys, heap, size + 1, size, cost + haste * delay, count)
                size, count = size + 1, count + 1
    return -1, count, doubt


@compiled()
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


@compiled()
def search(space: Space, jobs: Records, take: bool, results: Records, steps: Ints) -> int:
    """Find each job's cheapest route within its budget, and with `take` use up what it needs.

    Return how many jobs were done before `steps` came close to running out.
    """
    labels, watched, written = space.labels, space.watched, 0
    for number in range(len(jobs)):
        if written + space.settled.size > len(steps):
            return number
        job, result, haste = jobs[number], results[number], 0.0
        _look_ahead(space, job)
        for _ in range(_ATTEMPTS):
            last, count, doubt = _explore(space, job, number + 1, haste)
            result["labels"] += count
            for index in range(count):
                space.settled[labels[index]["done"], labels[index]["node"]] = -1
            cost = labels[last]["cost"] if last >= 0 else job["budget"]
            if not haste:
                result["at_least"] = max(result["at_least"], min(cost, doubt))
            if count == len(labels):  # too many trade-offs: lean towards fast routes
                haste = 4 * haste or doubt / (job["max_delay"] + 1e-300)
            if doubt >= cost or (last >= 0 and haste):
                break
            if count == len(labels) and not haste:
                break
            for resource in range(len(watched)):
                watched[resource] = abs(watched[resource])
        if last >= 0:
            result["cost"], result["running"] = cost, labels[last]["running"]
            result["steps"] = _write_route(space, job, last, steps[written:], take)
            written += result["steps"]
    return len(jobs)
