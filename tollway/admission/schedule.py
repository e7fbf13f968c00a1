"""Bookings between their admission and their start: starting, replanning, changing, cancelling.

A scheduled request always has its data centres and its route. If a fault breaks them and there are
no others, it keeps them for when the fault is over, and its `cause` says that it is at risk.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from tollway.admission import profit
from tollway.admission.actions import Release
from tollway.admission.amendments import Amendment, AmendmentRefused
from tollway.admission.availability import Availability
from tollway.admission.booking import INTERRUPTED, Booking
from tollway.admission.events import RequestChange, Step
from tollway.admission.ledger import Ledger
from tollway.admission.replanning import Replanner, terms_of
from tollway.admission.requests import NONE, Requests, padded
from tollway.admission.running import Running
from tollway.errors import quoted
from tollway.topology.arrays import Ints
from tollway.topology.network import Network, Route
from tollway.topology.scenario import MAX_NUMBER

_ROUNDING = 1e-9


def in_turns(ledger: Ledger, requests: Requests) -> list[Ints]:
    """The rows of a batch, in groups that each meet one capacity, in the order of their turns.

    Requests that begin now come first, and among them those that reach past the most bookings.
    Then come the bookings of each interval, beginning with the one that pays most for a slot.
    """
    is_ahead = requests.start_slot > ledger.now
    if len(requests) < 2 or not (ledger.timeline or is_ahead.any()):
        return [np.arange(len(requests))]
    since, until = ledger.intervals(requests)
    turns: list[Ints] = []
    if len(rows := np.flatnonzero(~is_ahead)) and not ledger.timeline:
        turns.append(rows)
    elif len(rows) and ledger.timeline:
        passed = ledger.timeline.starts(ledger.slot, until[rows].max()).searchsorted(until[rows])
        last = None
        for count in np.unique(passed)[::-1].tolist():
            group = rows[passed == count]
            left = ledger.capacity_for(requests[rows], int(until[group].max()))
            if last and left.is_same_as(last):
                group = np.union1d(turns.pop(), group)
            turns.append(group)
            last = left
    rate = profit.revenue(ledger.network, requests) / requests.duration
    intervals: dict[tuple[int, int], list[int]] = {}
    rows = np.flatnonzero(is_ahead)
    for row in rows[np.argsort(-rate[rows], kind="stable")].tolist():
        intervals.setdefault((since.item(row), until.item(row)), []).append(row)
    return turns + [np.sort(each) for each in intervals.values()]


def start_due(step: Step, availability: Availability, unsteerable: Mapping[str, str]) -> None:
    """Start the bookings whose time has come. One whose way is not open starts as interrupted."""
    ledger = step.ledger
    if ledger.next_start > ledger.now:
        return
    due = [each for each in ledger.scheduled.values() if (each.start_slot or 0) <= ledger.now]
    if missed := [each for each in due if each.held_until <= ledger.slot]:
        step.changes.append(RequestChange("miss", step.cancel(missed)))
    if not (due := [each for each in due if each.held_until > ledger.slot]):
        return
    step.ledger = step.ledger.promising(due, [])
    causes = [unsteerable.get(each.id) or _fault(availability, each) for each in due]
    arrivals = Running.from_bookings(
        [_begun(each, ledger, cause) for each, cause in zip(due, causes, strict=True)]
    )
    requests, places = arrivals.requests, arrivals.datacenter
    left = step.ledger.capacity(may_overfill=True)
    new = left.new_instances_together(requests, places, np.zeros(len(due)))
    left.take_together(requests, places, new, {})
    is_growing = np.isin(np.arange(len(left.free)), places[new > 0])
    if (released := left.make_room(left.idle * is_growing)).any():
        step.apply(Release(released))
    step.ledger = step.ledger.start_booked(arrivals, new)
    arrivals = step.ledger.running[np.arange(-len(due), 0)]
    step.changes.append(RequestChange("start", arrivals, new))
    if arrivals.interrupted.any():
        step.changes.append(RequestChange("interrupt", arrivals[arrivals.interrupted]))


def _begun(booking: Booking, ledger: Ledger, cause: str | None) -> Booking:
    """After downtime, whole terms of a subscription may have passed."""
    passed = (ledger.slot - booking.start) // booking.duration * booking.duration
    earlier = passed - (booking.start_slot or 0) % 1
    return booking._replace(
        start_slot=None,
        end=booking.end + passed,
        route=INTERRUPTED if cause else booking.route,
        cause=cause,
        billing=booking.billing._replace(since=ledger.now, earlier_slots=earlier),
    )


def _fault(availability: Availability, booking: Booking) -> str | None:
    """Why the booking's rules could not be put in place now."""
    network = availability.network
    faults = map(availability.function_fault, booking.functions, booking.datacenters)
    if fault := availability.end_fault(booking) or next(filter(None, faults), None):
        return fault
    for arc in network.intact.arcs(booking.route) if network.down else ():
        if arc // 2 in network.down:
            one, other = map(quoted, network.scenario.links[arc // 2].ends)
            return f"the link {one} – {other} cannot be used"
    return None


def replan(step: Step, availability: Availability, only_at_risk: bool = False) -> None:
    """Plan again the bookings that a fault, a drain or an edit has hit, the most valuable first."""
    ledger = step.ledger
    if not ledger.scheduled:
        return
    bookings = list(ledger.scheduled.values())
    is_hit = np.array([bool(each.cause) or not each.route for each in bookings])
    if not only_at_risk and availability.network is not availability.network.intact:
        held = Running.from_bookings(bookings)
        is_hit |= availability.broken(held)
        is_hit |= (availability.drained[held.datacenter] & (held.datacenter != NONE)).any(axis=1)
    elif not only_at_risk and availability.health.hosts:
        is_hit |= availability.broken(Running.from_bookings(bookings))
    if not is_hit.any():
        return
    hit = sorted((bookings[row] for row in np.flatnonzero(is_hit)), key=by_value)
    is_broken = availability.broken(Running.from_bookings(hit)).tolist()
    planner, changed = Replanner(ledger, availability), {}
    for old, broken in zip(hit, is_broken, strict=True):
        found, new = None, old._replace(cause=None)
        if broken or not old.route or availability.drained[list(old.datacenters)].any():
            found = _new_way(planner, availability, old, must_move=broken or not old.route)
        if found:
            new = found[0]
        elif not old.route:
            new = old._replace(cause=f"no way is left for {terms_of(old)} in its time")
        elif broken:
            cause = availability.end_fault(old) or f"{_fault(availability, old)}, and {_NO_OTHER}"
            new = old._replace(cause=cause)
        if new != old:
            changed[old.id] = new
            step.changes.append(_replanning_event(new, found[1] if found else None))
    step.ledger = ledger.promising([ledger.scheduled[name] for name in changed], changed.values())


_NO_OTHER = "no other way is free in its time"


def by_value(booking: Booking) -> tuple[float, str]:
    """Sorts the most valuable first."""
    return booking.duration * booking.cost_per_slot - booking.billing.revenue, booking.id


def without_place(booking: Booking) -> Booking:
    return booking._replace(datacenters=(NONE,) * len(booking.functions), route=INTERRUPTED)


def _new_way(
    planner: Replanner, availability: Availability, old: Booking, must_move: bool
) -> tuple[Booking, Sequence[int]] | None:
    """With the instances that it would create. Nothing runs yet, so any function can move."""
    if availability.end_fault(old):
        return None
    planner.hold_instead(old, bare := without_place(old))
    found = planner.search(bare)
    if found is None and old.route and must_move:  # a drained data centre keeps what it has
        found = planner.through(bare, old.datacenters)
    if found is None:
        planner.hold_instead(bare, old)
        return None
    new = _placed(availability.network, old._replace(cause=None), found.datacenters, found.route)
    costs = availability.network.intact.instantiation_cost[new.functions, new.datacenters]
    new = new._replace(billing=new.billing._replace(instantiation_cost=float(costs @ found.new)))
    planner.hold_instead(bare, new)
    return new, found.new


def _placed(
    network: Network, booking: Booking, datacenters: Sequence[int], route: Route
) -> Booking:
    """With the running costs of this way."""
    network, places = network.intact, np.array([datacenters or [NONE]])
    request = Running.from_bookings([booking]).requests
    processing = profit.sum_by_share(network, network.processing_cost, request, places).item()
    return booking._replace(
        datacenters=tuple(datacenters),
        route=route,
        cost_per_slot=profit.cost_per_slot(network, request, places, {0: route}).item(),
        billing=booking.billing._replace(processing_per_slot=processing),
    )


def _replanning_event(new: Booking, created: Sequence[int] | None) -> RequestChange:
    shown = Running.from_bookings([new])
    if new.cause:
        return RequestChange("at_risk", replace(shown, cause=np.array([new.cause], object)))
    return RequestChange("replan", shown, padded([created], len(created)) if created else None)


def with_terms(ledger: Ledger, old: Booking, amendment: Amendment) -> tuple[Booking, bool]:
    """A scheduled request as amended, and whether it may keep its place without a new decision.

    It may if it asks for nothing more, pays its own rate, and makes no new loss.
    """
    start = (old.start_slot or 0.0) if amendment.start_slot is None else amendment.start_slot
    if start <= ledger.now:
        raise AmendmentRefused("elapsed", "A booking can be moved only to a time that is to come.")
    duration, replies = amendment.duration or old.duration, amendment.reply_bandwidth
    config = {**(old.details.config or {}), **(amendment.config or {})} or None
    new = old._replace(
        start_slot=start,
        duration=duration,
        end=math.floor(start) + duration,
        bandwidth=amendment.bandwidth or old.bandwidth,
        reply_bandwidth=old.reply_bandwidth if replies is None else replies,
        renew=old.renew and not amendment.stops_renewing,
        details=old.details._replace(config=config),
    )
    both = Running.from_bookings([each._replace(payment=None) for each in (old, new)]).requests
    listed, listed_now = profit.revenue(ledger.network, both).tolist()
    growth = listed_now / listed if listed else duration / old.duration
    usual = old.billing.revenue if growth == 1 else float(f"{old.billing.revenue * growth:.14g}")
    revenue = usual if amendment.payment is None else amendment.payment
    if revenue > MAX_NUMBER and (revenue != old.billing.revenue or old.payment is not None):
        raise AmendmentRefused("too_large", f"A payment is at most {MAX_NUMBER:,.0f}.")
    new = new._replace(
        payment=None if old.payment is None and amendment.payment is None else revenue,
        billing=new.billing._replace(revenue=revenue, revenue_per_slot=revenue / duration),
    )
    if (new.bandwidth, new.reply_bandwidth) != (old.bandwidth, old.reply_bandwidth):
        new = _placed(ledger.network, new, old.datacenters, old.route)
    is_within = old.start <= new.start and new.held_until <= old.held_until
    is_within &= new.bandwidth <= old.bandwidth and new.reply_bandwidth <= old.reply_bandwidth
    pays = revenue >= usual * (1 - _ROUNDING) and _gain(new) >= min(_gain(old), 0.0)
    return new, is_within and pays


def _gain(booking: Booking) -> float:
    return -by_value(booking)[0] - booking.billing.instantiation_cost
