"""How the search extends a partial route by one step, and when another makes it useless."""

from typing import Any

import numpy as np

from tollway.admission.compiled import helper
from tollway.admission.solvers.routed.records import NO_LIMIT, Records, SearchSpace

_PLACE_BITS = 12  # enough for every data centre; five of them fit in a label's `placed`
_PLACE = (1 << _PLACE_BITS) - 1


@helper
def has_placed(placed: int, datacenter: int) -> bool:
    while placed:
        if placed & _PLACE == datacenter + 1:
            return True
        placed >>= _PLACE_BITS
    return False


@helper
def _with_place(placed: int, datacenter: int, is_set: bool) -> int:
    """A set is kept sorted, so that the order of its members makes no difference."""
    shift = 0
    while is_set and placed >> shift & _PLACE > datacenter:
        shift += _PLACE_BITS
    return (placed >> shift << _PLACE_BITS | datacenter + 1) << shift | placed & ((1 << shift) - 1)


@helper
def is_dominated(labels: Records, earlier: int, label: Any, by_place: bool) -> bool:
    """Earlier labels cost no more. Without a history, the latest is the fastest."""
    while earlier >= 0:
        other = labels[earlier]
        earlier = other["earlier"]
        if not by_place or other["placed"] == label["placed"]:
            if other["delay"] <= label["delay"] and not other["history"] & ~label["history"]:
                return True
            if not other["history"] | label["history"]:
                return False
    return False


@helper
def remember(label: Any, request: Any, low_bit: int, is_arc: bool) -> None:
    """Set one more bit for each crossing of an arc, or the bit of the function just run."""
    if is_arc:
        field = (low_bit << request["length"]) - low_bit
        label["history"] |= low_bit | (label["history"] & field) << 1
    else:
        label["history"] |= low_bit << label["done"]


@helper
def _crossings(labels: Records, index: int, resource: int) -> tuple[int, int]:
    """How often a route has crossed an arc, and its reverse."""
    there = back = 0
    while index > 0:
        label = labels[index]
        there += label["resource"] == resource
        back += label["resource"] == resource ^ 1
        index = label["parent"]
    return there, back


@helper
def cross(space: SearchSpace, request: Any, arc: Any, new: Any) -> tuple[int, bool]:
    """Extend a label over an arc. Return what could be scarce, and whether own use made it so."""
    resource, running = arc["resource"], request["bandwidth"] * request["slots"] * arc["cost"]
    running += request["reply"] * request["slots"] * arc["reply_cost"]
    new["node"], new["resource"], self_blocked = arc["head"], resource, False
    new["delay"] += arc["delay"] if request["max_delay"] < np.inf else 0.0
    new["running"] += running
    new["cost"] += running
    if resource != NO_LIMIT:
        bits, reply_bits = request["bits"], request["reply_bits"]
        ahead, behind = space.residual[resource], space.residual[resource ^ 1]
        is_full = ahead < bits or (reply_bits > 0 and behind < reply_bits)
        least = min(ahead, behind) if reply_bits else ahead
        if not is_full and least < (new["done"] + 1) * max(bits, reply_bits):
            there, back = _crossings(space.labels, new["parent"], resource)
            self_blocked = ahead < (there + 1) * bits + back * reply_bits or (
                reply_bits > 0 and behind < (there + 1) * reply_bits + back * bits
            )
        charge = request["bandwidth"] * space.price[resource]
        charge += request["reply"] * space.price[resource ^ 1]
        new["cost"] += np.inf if is_full or self_blocked else charge
    return resource, self_blocked


@helper
def _own_use(space: SearchSpace, request: Any, pool: Any, index: int, kind: int) -> tuple[int, int]:
    """What a route has taken of a pool, and of one resource of the pool's data centre."""
    labels, units, taken = space.labels, 0, 0
    node = labels[index]["node"]
    while index > 0:
        label = labels[index]
        index = label["parent"]
        if label["resource"] == pool["resource"]:
            units += request["units"][label["done"] - 1]
        if label["created"] and label["node"] == node:
            taken += label["created"] * space.sizes[request["chain"][label["done"] - 1], kind]
    return units, taken


@helper
def instance_charge(
    space: SearchSpace, request: Any, pool: Any, position: int, index: int
) -> tuple[float, int, bool]:
    """What a function pays for its share after the label `index`, the instances that it creates,
    and whether the route's own use made it dearer."""
    share, unit, price = request["share"][position], pool["unit"], space.price[pool["resource"]]
    spare = space.residual[pool["resource"]]
    spare = spare if spare >= 0 else spare % unit
    own = _own_use(space, request, pool, index, 0)[0] if index else 0
    before, after = max(own - spare, 0), own + request["units"][position] - spare
    if after <= 0:
        return share * price, 0, False
    created = after - before if unit == 1 else (after - 1) // unit - (before - 1) // unit
    self_blocked, capacity_price = unit == 1 and spare > 0, 0.0
    for kind in range(space.sizes.shape[1]):
        size, left = space.sizes[pool["function"], kind], space.residual[pool["capacity"] + kind]
        capacity_price += size * space.price[pool["capacity"] + kind]
        if created and size:
            taken = _own_use(space, request, pool, index, kind)[1] if index else 0
            if float(created) * size > 2.0**62 or left - taken < created * size:
                return np.inf, 0, self_blocked or left >= float(created) * size
    paid = (after - before) / unit if space.relaxed else float(created)
    charge = (share - paid) * price + paid * (pool["creation"] + capacity_price)
    return charge, created, self_blocked


@helper
def run(space: SearchSpace, request: Any, pool: Any, new: Any) -> tuple[int, bool]:
    """Extend a label by its next function. Returns the same as `cross`."""
    position = new["done"]
    datacenter = new["node"] - space.settled.shape[1] + space.pools.shape[1]
    is_elsewhere = 0 <= request["fixed"][position] != datacenter
    if is_elsewhere or (request["apart"] and has_placed(new["placed"], datacenter)):
        new["cost"] = np.inf
        return NO_LIMIT, False
    if position + 1 == request["length"]:
        new["placed"] = 0
    elif request["apart"] or request["repeats"] >> position & 1:
        new["placed"] = _with_place(new["placed"], datacenter, request["apart"] > 0)
    running = request["share"][position] * (request["slots"] * pool["processing"] - pool["rebate"])
    charge, created, self_blocked = instance_charge(space, request, pool, position, new["parent"])
    new["done"], new["resource"], new["created"] = position + 1, pool["resource"], created
    new["running"] += running
    new["cost"] += running + charge
    return pool["capacity"], self_blocked
