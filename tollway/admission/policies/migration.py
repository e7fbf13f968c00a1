"""Live migration as an assignment problem over gains."""

from collections.abc import Callable

import numpy as np

from tollway.admission import profit
from tollway.admission.actions import Migrate
from tollway.admission.batch import Bins, Packing
from tollway.admission.capacity import Demand
from tollway.admission.ledger import Ledger
from tollway.admission.requests import NONE
from tollway.admission.solvers.routed.paths import find_route
from tollway.topology.arrays import Floats, Ints
from tollway.topology.network import Route

_ROUNDING = 1e-9


def gainful_moves(
    ledger: Ledger,
    pack: Callable[[Bins], Packing],
    processing_cost: Floats,
    instantiation_cost: Floats,
    least_saving: Floats | None = None,
) -> Migrate:
    """Choose migrations by solving a generalized assignment problem with `pack`.

        gain[r, v] = slots left × (running cost where r is − running cost at v)
                     − γ × bandwidth × cost of the path to v

    `pack` maximises the sum of gains, less the cost of new instances. A request that it leaves out
    stays. The functions of a chain take turns, one in each slot. The gains cost O(R V) for R
    running requests and V data centres. This is Procedure 3 of Ma, Liang, Huang and Guo.

    Shares and further resources are no such problem. With them, the largest gains go first.

    `least_saving[function, datacenter]` is taken off the saving in each slot of a move from there.
    """
    network, running = ledger.network, ledger.running
    chain = running.requests.chain
    position = ledger.slot % (chain != NONE).sum(axis=1).clip(1)
    function = chain[np.arange(len(chain)), position]
    rows = np.flatnonzero(network.migratable[function] & (function != NONE) & ~running.interrupted)
    gain = _gains(ledger, rows, position[rows], processing_cost)
    if least_saving is not None:
        origin = running.datacenter[rows, position[rows]]
        share = network.shares(function[rows, None], running.requests.bandwidth[rows])[:, 0]
        saving = least_saving[function[rows], origin] * share
        gain -= ((running.end[rows] - ledger.slot) * saving)[:, None]
    can_gain = np.flatnonzero((gain > _ROUNDING).any(axis=1))
    can_gain = can_gain[~running.are_pinned(rows[can_gain])]
    rows, gain = rows[can_gain], gain[can_gain]
    if network.shares_instances or network.resource_names:
        return _largest_first(ledger, rows, position[rows], gain, instantiation_cost)
    bins = Bins(gain, function[rows], network.size, ledger.idle, ledger.free, instantiation_cost)
    target, new = pack(bins)
    chosen = np.flatnonzero(target != NONE)
    rows, target, new = rows[chosen], target[chosen], new[chosen]
    margin = gain[chosen, target] - new * instantiation_cost[function[rows], target]
    return _within_limits(ledger, Migrate(rows, position[rows], target, new), margin)


def _gains(ledger: Ledger, rows: Ints, position: Ints, processing_cost: Floats) -> Floats:
    """`[row, datacenter]`: the saving on the slots that remain, less the cost of moving."""
    network, running = ledger.network, ledger.running
    requests, switches = running.requests, len(network.switch_names)
    datacenters = np.pad(running.datacenter[rows], ((0, 0), (1, 1)), constant_values=NONE)
    previous, origin, following = (
        datacenters[np.arange(len(rows)), position + i] for i in range(3)
    )
    before = np.where(previous == NONE, requests.source[rows], switches + previous)
    after = np.where(following == NONE, requests.destination[rows], switches + following)
    leg_cost = np.vstack([network.access_cost, network.transfer_cost])
    function, bandwidth = requests.chain[rows, position], requests.bandwidth[rows]
    slots_left = running.end[rows] - ledger.slot
    legs = leg_cost[before, origin] + leg_cost[after, origin]
    traffic = requests.traffic[rows]
    if network.shares_instances:
        processing_cost = processing_cost[function] * network.shares(function[:, None], bandwidth)
        function = np.arange(len(rows))
    staying = slots_left * (processing_cost[function, origin] + traffic * legs)
    staying[np.isinf(staying)] = -np.inf  # a failed or drained place is left to repair
    gain = np.empty((len(rows), len(network.capacity)))
    profit.fill_profits(
        staying, slots_left, traffic, function, before, after, leg_cost, processing_cost, gain
    )
    reachable = np.isfinite(network.transfer_cost)
    moving = np.full(reachable.shape, np.inf)
    moving[reachable] = network.scenario.prices.migration * network.transfer_cost[reachable]
    np.fill_diagonal(moving, np.inf)
    gain -= bandwidth[:, None] * moving[origin]
    index, places = np.nonzero(requests.apart[rows, None] & (datacenters != NONE))
    gain[index, datacenters[index, places]] = -np.inf
    return gain


def _largest_first(
    ledger: Ledger, rows: Ints, position: Ints, gain: Floats, instantiation_cost: Floats
) -> Migrate:
    left, chosen = ledger.capacity(), []
    order = np.argsort(-gain.max(axis=1), kind="stable")
    bookings = ledger.running[rows[order]].bookings(ledger.network, placement_only=True)
    for index, booking in zip(order.tolist(), bookings, strict=True):
        function = booking.functions[position[index]]
        count = left.instances_for(function, booking.bandwidth)
        new = np.maximum(count - left.idle[function], 0)
        margin = gain[index] - new * instantiation_cost[function]
        margin[new > left.most_new()[function]] = -np.inf
        if margin[target := int(margin.argmax())] > _ROUNDING:
            left.take(Demand([(function, target)], (), booking.bandwidth))
            chosen.append((index, target, new[target], margin[target]))
    columns = np.array(chosen).reshape(-1, 4).T
    indices, targets, created = columns[:3].astype(np.int64)
    moves = Migrate(rows[indices], position[indices], targets, created > 0)
    return _within_limits(ledger, moves, columns[3])


def _within_limits(ledger: Ledger, moves: Migrate, margin: Floats) -> Migrate:
    """Route the moves that links or delays constrain; drop those whose detour eats the gain."""
    network = ledger.network
    limited = np.isfinite(ledger.running.requests.max_delay[moves.row]) | network.limits_bandwidth
    keep, left = ~limited, ledger.capacity()
    routes: dict[int, Route] = {}
    bookings = ledger.running[moves.row[limited]].bookings(network)
    for index, booking in zip(np.flatnonzero(limited).tolist(), bookings, strict=True):
        datacenters = list(booking.datacenters)
        datacenters[moves.position[index]] = moves.datacenter.item(index)
        available = left.without_route(booking)
        route = find_route(available, booking, datacenters)
        if route is None:
            continue
        detours = [
            network.route_cost(taken, stops)
            - network.route_cost(
                network.cheapest_route(booking.source, stops, booking.destination), stops
            )
            for taken, stops in ((route, datacenters), (booking.route, list(booking.datacenters)))
        ]
        if margin[index] > (booking.end - ledger.slot) * booking.traffic * (
            detours[0] - detours[1]
        ):
            available.take(Demand.rerouting(booking, route, datacenters))
            keep[index], routes[index], left = True, route, available
    renumbered = np.cumsum(keep) - 1
    return Migrate(
        moves.row[keep],
        moves.position[keep],
        moves.datacenter[keep],
        moves.new[keep],
        {renumbered.item(index): route for index, route in routes.items()},
    )
