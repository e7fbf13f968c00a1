"""The one repair path: after a failure, a recovery, a drain or an edit, or when anything is freed.

Each request that has lost its way, or is waiting for one, is planned again on its own, the most
valuable first. A request that still works is moved only out of a drained data centre.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from tollway.admission.availability import Availability
from tollway.admission.booking import Booking
from tollway.admission.capacity import Demand
from tollway.admission.events import RequestChange, Step
from tollway.admission.ledger import Ledger
from tollway.admission.replanning import Relocation, Replanner, terms_of
from tollway.admission.requests import NONE
from tollway.errors import quoted
from tollway.topology.arrays import Bools, Ints

_MAKING_WAY = "its route has failed, and it is being moved"


def change_availability(
    step: Step,
    availability: Availability,
    unsteerable: Mapping[str, str],
    displaced: Bools | None = None,
) -> None:
    """Carry the step's ledger over to another availability, and repair what that breaks.

    `displaced` marks requests that were active until an edit took their routes.
    """
    running = step.ledger.running.with_routes(step.network)
    step.ledger = replace(step.ledger, network=availability.network, running=running)
    broken = availability.broken(running)
    repair(step, availability, unsteerable, broken if displaced is None else broken | displaced)


def repair(
    step: Step,
    availability: Availability,
    unsteerable: Mapping[str, str],
    broken: Bools | None = None,
) -> None:
    """Plan the `broken` requests and the interrupted ones again, and go on with any drain.

    The `unsteerable` requests, given by id with a cause, get no new route.
    """
    nothing = np.zeros(len(step.ledger.running), np.bool_)
    broken = nothing if broken is None else broken
    while True:  # the instances that one pass leaves behind can serve the next
        has_moved = _reconnect(step, availability, unsteerable, broken)
        if not (_drain(step, availability, unsteerable) or has_moved):
            return
        broken = nothing


def withdraw_routes(step: Step, causes: Mapping[str, str]) -> None:
    """Interrupt those of the named requests to which this step has given a new route."""
    running, changed = step.ledger.running, step.bookings() if causes else {}
    rows = {
        row: causes[name]
        for row, name in enumerate(running.requests.id.tolist())
        if name in causes and name in changed and changed[name].route
    }
    if rows:
        step.ledger = step.ledger.interrupt(rows)
        step.changes.append(RequestChange("interrupt", step.ledger.running[np.array(list(rows))]))


def most_valuable_first(ledger: Ledger, chosen: Bools) -> Ints:
    """The chosen rows, by the profit of the slots that they have left."""
    rows, running = np.flatnonzero(chosen), ledger.running
    value = running.profit_per_slot[rows] * (running.end[rows] - ledger.slot)
    return rows[np.argsort(-value, kind="stable")]


def _reconnect(
    step: Step, availability: Availability, unsteerable: Mapping[str, str], broken: Bools
) -> bool:
    """Plan the broken and the interrupted requests. Returns whether any instance moved."""
    before = step.ledger
    if not (waiting := broken | before.running.interrupted).any():
        return False
    if broken.any():
        step.ledger = before.interrupt(dict.fromkeys(np.flatnonzero(broken).tolist(), _MAKING_WAY))
    without_routes = step.ledger
    planner = Replanner(without_routes, availability)
    relocations, causes = _plan_waiting(planner, without_routes, waiting, availability, unsteerable)
    causes = {row: cause for row, cause in causes.items() if cause != before.running.cause[row]}
    if causes:
        step.ledger = step.ledger.interrupt(causes)
        step.revised += step.ledger.running.requests.id[list(causes)].tolist()
    stranded = broken.copy()
    stranded[list(relocations)] = False
    if stranded.any():
        step.changes.append(RequestChange("interrupt", step.ledger.running[stranded]))
    if in_the_way := _in_the_way(before, stranded, relocations):
        step.changes.append(
            RequestChange("interrupt", without_routes.running[np.array(in_the_way)])
        )
    planner.book(step, relocations)
    return not np.array_equal(step.ledger.running.datacenter, before.running.datacenter)


def _plan_waiting(
    planner: Replanner,
    ledger: Ledger,
    waiting: Bools,
    availability: Availability,
    unsteerable: Mapping[str, str],
) -> tuple[dict[int, Relocation], dict[int, str]]:
    """By row, a relocation or a cause for each request that is worth planning.

    One that had no way last time is planned again only if it could use what was freed since.
    """
    rows = most_valuable_first(ledger, waiting)
    running = ledger.running[rows]
    columns = running.requests.id, running.requests.traffic, running.cause
    keys = list(zip(*(each.tolist() for each in columns), strict=True))
    # The comparison of what is left would miss a booking that has made way since.
    known = None if ledger.timeline else availability.last_repair
    left_then, had_no_way = known or (planner.left, set())
    is_new = np.array([key not in had_no_way or key[0] in unsteerable for key in keys])
    is_worth = is_new | planner.could_use_gains(left_then, running)
    relocations: dict[int, Relocation] = {}
    causes, taken_then = {}, 0
    for index in np.flatnonzero(is_worth).tolist():
        if not is_worth[index]:
            continue
        row, booking = rows.item(index), running.booking(ledger.network, index)
        cause = unsteerable.get(booking.id) or availability.end_fault(booking)
        cause = cause or availability.health.instances.get(booking.id)
        if not cause and (relocation := planner.plan(booking)):
            planner.take(booking, relocation)
            relocations[row] = relocation
            continue
        cause = availability.health.requests.get(booking.id, cause)
        causes[row] = cause or _no_way(ledger, availability, booking)
        keys[index] = booking.id, booking.traffic, causes[row]
        if not is_new[index] and len(relocations) > taken_then:  # the gains may be used up
            is_worth &= is_new | planner.could_use_gains(left_then, running)
            taken_then = len(relocations)
    failed = (key for row, key in zip(rows.tolist(), keys, strict=True) if row not in relocations)
    availability.last_repair = planner.left, {key for key in failed if key[0] not in unsteerable}
    if ledger.timeline:
        availability.last_repair = None
    return relocations, causes


def _drain(step: Step, availability: Availability, unsteerable: Mapping[str, str]) -> bool:
    """Move what can move out of drained data centres. Returns whether any instance moved."""
    ledger, drained = step.ledger, availability.drained
    if not ledger.live[:, drained].any():
        return False
    places, chain = ledger.running.datacenter, ledger.running.requests.chain
    has_target = np.isfinite(ledger.network.processing_cost).any(axis=1) & ledger.network.migratable
    leaving = (drained[places] & (places != NONE) & has_target[chain]).any(axis=1)
    planner, relocations = Replanner(ledger, availability), {}
    for row, booking in _bookings(ledger, leaving & ~ledger.running.interrupted):
        if booking.id in unsteerable or availability.end_fault(booking):
            continue
        found, now = planner.search(booking), drained[list(booking.datacenters)].sum()
        if found and drained[list(found.datacenters)].sum() < now:
            planner.take(booking, found)
            relocations[row] = found
    planner.book(step, relocations)
    return bool(relocations)


def _bookings(ledger: Ledger, chosen: Bools) -> Iterator[tuple[int, Booking]]:
    rows = most_valuable_first(ledger, chosen)
    return zip(rows.tolist(), ledger.running[rows].bookings(ledger.network), strict=True)


def _in_the_way(
    before: Ledger, stranded: Bools, relocations: Mapping[int, Relocation]
) -> list[int]:
    """Rows whose old routes hold bandwidth that a request before them takes.

    They get an `interrupt` line first, so that every capacity holds after each event.
    """
    network, running = before.network, before.running
    if not network.limits_bandwidth or not relocations:
        return []
    left = before.capacity()
    for booking in running[stranded].bookings(network):
        left = left.without_route(booking)
    moving = running[np.fromiter(relocations, np.int64)].bookings(network)
    holding, rows = dict(zip(relocations, moving, strict=True)), []
    for row, booking in list(holding.items()):
        if holding.pop(row, None):
            left = left.without_route(booking)
        left.take(Demand.rerouting(booking, relocations[row].route, relocations[row].datacenters))
        for other in list(holding):
            if not left.is_overloaded:
                break
            if left.crosses_overload(holding[other]):
                left = left.without_route(holding.pop(other))
                rows.append(other)
    return rows


def _no_way(ledger: Ledger, availability: Availability, booking: Booking) -> str:
    network = ledger.network
    apart = " while the chain is kept apart" if booking.apart and booking.functions[1:] else ""
    stops = list(zip(booking.functions, booking.datacenters, strict=True))
    for function, datacenter in stops:
        if datacenter == NONE:
            name = quoted(network.function_names[function])
            return f"its instance of {name} is gone, and no other can take it{apart}"
        if fault := availability.function_fault(function, datacenter):
            return f"{fault}, and no other can take it{apart}"
    ends = [booking.source, booking.destination]
    for function, datacenter in stops:
        if np.isinf(network.access_cost[ends, datacenter]).any():
            source, destination = (quoted(network.switch_names[end]) for end in ends)
            return (
                f"no path from {source} to {destination} passes "
                f"{quoted(network.datacenter_names[datacenter])}, and its "
                f"{quoted(network.function_names[function])} cannot move elsewhere"
            )
    return f"no route that is left carries {terms_of(booking)}{apart}"
