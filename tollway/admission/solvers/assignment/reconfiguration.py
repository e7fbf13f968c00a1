"""A local search over the number of instances that each data centre uses of each function.

Problem. The package's. Once those numbers are fixed, it falls apart into one transportation problem
for each function.

Method. Each transportation problem is kept at its optimum by longest augmenting paths, which also
say exactly what one instance more or less is worth in a data centre. A step gives one data centre
the configuration that is best by those values. Noise on the values, which fades, leads out of local
optima.

Cost. A step finds a few paths for each function, each in O(n V) for a few passes over its n items.

Source. Successive shortest paths: Ahuja, Magnanti and Orlin, "Network Flows" (1993), chapter 9.
Noise: Charon and Hudry, "The noising method", Operations Research Letters 14 (1993).
"""

from typing import NamedTuple

import numpy as np

from tollway.admission.batch import BinArrays, Bins, Packing
from tollway.admission.compiled import compiled, helper
from tollway.admission.requests import NONE
from tollway.admission.solvers.assignment.configuration import best_configuration
from tollway.admission.solvers.assignment.parameters import AuctionParameters
from tollway.topology.arrays import Bools, Floats, Ints


class _Transport(NamedTuple):
    """Items are sorted by function. The nodes are the data centres, and last "not admitted"."""

    first_item: Ints
    """`[function]`."""
    node: Ints
    """`[item]`: where it is."""
    in_use: Ints
    """`[function, node]`: the items there."""
    gain: Floats
    """`[node]`, scratch like the next two: the most that bringing one more item there gains."""
    via: Ints
    """The item that this brings."""
    is_fresh: Bools
    tolerance: float


class _Scratch(NamedTuple):
    node: Ints
    in_use: Ints
    """With `node`, the saved state of one function."""
    worth: Floats


class _Schedule(NamedTuple):
    noise: Floats
    """`[step, function]`: added to the value of each instance. Data centres take turns."""
    window: Ints
    """`[function]`: the most instances that one step adds or removes."""
    knapsack_nodes: int
    target: float


def reconfigure(
    bins: Bins, count: Ints, target: float, noise: float, parameters: AuctionParameters
) -> Packing:
    """Start from `count[function, datacenter]` instances, which must fit. Stop at `target` profit.

    `noise` is the standard deviation at the start. Without it, a few sweeps reach a local optimum.
    """
    order, (functions, datacenters) = np.argsort(bins.function, kind="stable"), bins.idle.shape
    profit = np.zeros((len(bins), datacenters + 1))
    profit[:, :-1] = np.where(bins.profit > 0, bins.profit, -np.inf)[order]
    in_use = np.zeros((functions, datacenters + 1), np.int64)
    in_use[:, -1] = np.bincount(bins.function, minlength=functions)
    transport = _Transport(
        first_item=np.searchsorted(bins.function[order], np.arange(functions + 1)),
        node=np.full(len(bins), datacenters),
        in_use=in_use,
        gain=np.empty(datacenters + 1),
        via=np.empty(datacenters + 1, np.int64),
        is_fresh=np.empty(datacenters + 1, np.bool_),
        tolerance=1e-12 * float(profit.max(initial=0.0)),
    )
    noisy = min(parameters.noisy_sweeps * datacenters, parameters.noisy_work // profit.size)
    quiet = min(parameters.quiet_sweeps * datacenters, parameters.quiet_work // profit.size)
    deviation = np.append(np.linspace(noise, 0, noisy if noise > 0 else 0), np.zeros(quiet))
    draws = np.random.default_rng(0).standard_normal((len(deviation), functions))
    window = np.minimum(parameters.window * (bins.size.max() / bins.size), parameters.widest_window)
    schedule = _Schedule(
        draws * deviation[:, None], window.astype(np.int64), parameters.knapsack_nodes, target
    )
    worth = np.empty(2 * parameters.widest_window)
    scratch = _Scratch(transport.node.copy(), transport.in_use[0].copy(), worth)
    node = _search(bins.arrays._replace(profit=profit), count, transport, schedule, scratch)
    datacenter = np.empty(len(bins), np.int64)
    datacenter[order] = np.where(node == datacenters, NONE, node)
    return _without_losses(bins, datacenter)


def _without_losses(bins: Bins, datacenter: Ints) -> Packing:
    """Idle instances go to those who earn least. Whoever then cannot pay for a new one is out."""
    items = np.flatnonzero(datacenter != NONE)
    profit = bins.profit[items, datacenter[items]]
    pool = bins.function[items] * len(bins.free) + datacenter[items]
    order = np.lexsort((profit, pool))
    items, profit, pool = items[order], profit[order], pool[order]
    new = np.zeros(len(bins), np.bool_)
    new[items] = np.arange(len(items)) - np.searchsorted(pool, pool) >= bins.idle.ravel()[pool]
    losing = items[new[items] & (profit <= bins.instantiation_cost.ravel()[pool])]
    datacenter[losing], new[losing] = NONE, False
    return Packing(datacenter, new)


@helper
def _find_paths(profit: Floats, transport: _Transport, f: int, fixed: int) -> None:
    """Bellman-Ford from the gains that are set. No path changes the gain of the node `fixed`."""
    first_item, node, in_use, gain, via, is_fresh, tolerance = transport
    for each in range(len(gain)):
        via[each], is_fresh[each] = NONE, gain[each] > -np.inf and in_use[f, each] > 0
    for _ in range(len(gain) ** 2):
        origin = NONE
        for each in range(len(gain)):
            if is_fresh[each] and (origin == NONE or gain[each] > gain[origin]):
                origin = each
        if origin == NONE:
            return
        is_fresh[origin] = False
        for item in range(first_item[f], first_item[f + 1]):
            if node[item] == origin:
                before = gain[origin] - profit[item, origin]
                for target in range(len(gain)):
                    after = before + profit[item, target]
                    if after > gain[target] + tolerance and target != fixed:
                        gain[target], via[target] = after, item
                        is_fresh[target] = target < len(gain) - 1 and in_use[f, target] > 0


@helper
def _augment(transport: _Transport, f: int, end: int) -> None:
    """Move the items on the path to `end`."""
    transport.in_use[f, end] += 1
    while transport.via[end] != NONE:
        item, transport.via[end] = transport.via[end], NONE
        transport.node[item], end = end, transport.node[item]
    transport.in_use[f, end] -= 1


@helper
def _add(bins: BinArrays, transport: _Transport, f: int, d: int, may_vacate: bool) -> float:
    """Bring one more item to `d` in the best way, and return the gain before its instance.

    It is a new admission or, if it `may_vacate`, leaves an instance unused somewhere else.
    """
    gain, outside = transport.gain, len(bins.free)
    for other in range(outside):
        saved = bins.instantiation_cost[f, other] * (
            transport.in_use[f, other] > bins.idle[f, other]
        )
        gain[other] = saved if may_vacate and other != d else -np.inf
    gain[outside] = 0.0
    _find_paths(bins.profit, transport, f, outside)
    if gain[d] > -np.inf:
        _augment(transport, f, d)
    return float(gain[d])


@helper
def _remove(bins: BinArrays, transport: _Transport, f: int, d: int) -> float:
    """Take one item from `d`, so that one is refused or takes an idle instance. Return the loss."""
    gain, end = transport.gain, len(bins.free)
    for other in range(len(gain)):
        gain[other] = 0.0 if other == d else -np.inf
    _find_paths(bins.profit, transport, f, d)
    for other in range(len(bins.free)):
        if (
            other != d
            and transport.in_use[f, other] < bins.idle[f, other]
            and gain[other] > gain[end]
        ):
            end = other
    _augment(transport, f, end)
    return float(-gain[end])


@helper
def _copy(origin: Ints, target: Ints) -> None:
    for index in range(len(origin)):
        target[index] = origin[index]


@helper
def _value_instances(
    bins: BinArrays, transport: _Transport, f: int, d: int, window: int, scratch: _Scratch
) -> int:
    """Put in `scratch.worth` what each instance within the window earns, before its cost, and
    return how many they are. The first has `max(count - window, 0)` instances below it.
    """
    node = transport.node[transport.first_item[f] : transport.first_item[f + 1]]
    count, saved_node = transport.in_use[f], scratch.node[: len(node)]
    _copy(node, saved_node)
    _copy(count, scratch.in_use)
    most = bins.idle[f, d] + bins.free[d] // bins.size[f]
    valued, above = min(window, count[d]), min(window, most - count[d])
    for rank in range(valued - 1, -1, -1):
        scratch.worth[rank] = _remove(bins, transport, f, d)
    _copy(saved_node, node)
    _copy(scratch.in_use, count)
    for _ in range(above):
        scratch.worth[valued] = _add(bins, transport, f, d, True)
        if scratch.worth[valued] <= 0:
            break
        valued += 1
    _copy(saved_node, node)
    _copy(scratch.in_use, count)
    return int(valued)


@helper
def _set_count(bins: BinArrays, transport: _Transport, f: int, d: int, wanted: int) -> None:
    change = wanted - transport.in_use[f, d]
    for _ in range(abs(change)):
        if change > 0:
            _add(bins, transport, f, d, True)
        else:
            _remove(bins, transport, f, d)


@helper
def _earnings(bins: BinArrays, transport: _Transport) -> float:
    total = 0.0
    for item in range(len(transport.node)):
        total += bins.profit[item, transport.node[item]]
    for f in range(len(bins.size)):
        for d in range(len(bins.free)):
            total -= bins.instantiation_cost[f, d] * max(
                transport.in_use[f, d] - bins.idle[f, d], 0
            )
    return total


@compiled()
def _search(
    bins: BinArrays, start: Ints, transport: _Transport, schedule: _Schedule, scratch: _Scratch
) -> Ints:
    """Return each item's node in the best state seen. `f` is a function and `d` a data centre."""
    _, _, size, idle, free, creation = bins
    functions = len(size)
    for pool in range(start.size):
        for _ in range(start[pool // len(free), pool % len(free)]):
            _add(bins, transport, pool // len(free), pool % len(free), False)
    best, best_node = _earnings(bins, transport), np.empty(len(transport.node), np.int64)
    _copy(transport.node, best_node)
    value = np.empty(functions * len(scratch.worth))
    value_function = np.empty(len(value), np.int64)
    sure, created = np.empty(functions, np.int64), np.empty(functions, np.int64)

    for step in range(len(schedule.noise)):
        # The instances below the window are sure, and so are idle ones. The others compete.
        d = step % len(free)
        competing, left = 0, free[d]
        for f in range(functions):
            sure[f] = below = max(transport.in_use[f, d] - schedule.window[f], 0)
            left -= size[f] * max(below - idle[f, d], 0)
            for rank in range(_value_instances(bins, transport, f, d, schedule.window[f], scratch)):
                net = scratch.worth[rank] + schedule.noise[step, f] - creation[f, d]
                if below + rank < idle[f, d]:
                    sure[f] += scratch.worth[rank] > 0
                elif net > 0:
                    value[competing], value_function[competing] = net, f
                    competing += 1
        nodes = schedule.knapsack_nodes
        best_configuration(
            value[:competing], value_function[:competing], size, left, nodes, created
        )
        for f in range(functions):
            _set_count(bins, transport, f, d, sure[f] + created[f])
        earned = _earnings(bins, transport)
        if earned > best:
            best = earned
            _copy(transport.node, best_node)
        if best >= schedule.target:
            break
    return best_node
