"""Renewing, shortening, resizing and reconfiguring a running request.

A change is split in two. What the request *keeps* is the smaller of the old and the new duration
and bandwidth, and stays at its agreed rate. What it *adds* is priced like an admission:

    new total ≥ revenue of past slots + revenue of what is kept + cost of what is added,

with that cost at the policy's prices. What is kept may not be cut down to a loss.
"""

import math
from typing import NamedTuple

import numpy as np

from tollway.admission.availability import Availability
from tollway.admission.batch import Batch
from tollway.admission.booking import Booking
from tollway.admission.events import RequestChange, Step
from tollway.admission.replanning import Replanner
from tollway.admission.requests import Config
from tollway.errors import TollwayError, quoted
from tollway.topology.network import Network

_ROUNDING = 1e-9


class Amendment(NamedTuple):
    """None leaves a value as it is."""

    duration: int | None = None
    """Counted from the request's first slot."""
    bandwidth: float | None = None
    payment: float | None = None
    """The new total. By default the request goes on at its own rate."""
    config: Config | None = None
    """Replaces the settings of the functions that it names."""


class AmendmentRefused(TollwayError):
    def __init__(self, reason: str, detail: str, acceptable_payment: float | None = None) -> None:
        super().__init__(detail)
        self.reason, self.acceptable_payment = reason, acceptable_payment


def amend(
    step: Step, availability: Availability, row: int, amendment: Amendment, offered: Batch
) -> None:
    """Make the change, or raise `AmendmentRefused`. `offered` has the policy's prices."""
    opening, slot = step.ledger, step.slot
    old = opening.running.booking(step.network, row)
    duration, bandwidth = amendment.duration or old.duration, amendment.bandwidth or old.bandwidth
    config = {**(old.details.config or {}), **(amendment.config or {})} or None
    slots_left = old.start + duration - slot
    if slots_left < 1:
        raise AmendmentRefused(
            "elapsed",
            f"It began in slot {old.start} and this is slot {slot}, so its duration is at least "
            f"{slot - old.start + 1}. Delete it to end it now.",
        )
    _require_open(step.network, availability, old, duration, bandwidth)
    kept = old._replace(
        end=min(old.end, slot + slots_left), bandwidth=min(old.bandwidth, bandwidth)
    )
    rate = old.billing.revenue_per_slot
    past_revenue = old.billing.revenue - rate * (old.end - slot)
    kept_revenue, usual_revenue = _revenues(step.network, old, kept, slot, slots_left, bandwidth)
    revenue = past_revenue + usual_revenue if amendment.payment is None else amendment.payment
    is_repriced = not math.isclose(revenue, old.billing.revenue, rel_tol=_ROUNDING)
    asked = duration, bandwidth, config
    if asked == (old.duration, old.bandwidth, old.details.config or None) and not is_repriced:
        return

    if bandwidth > old.bandwidth:
        _make_room(step, availability, row, old, bandwidth)
    routed = step.ledger.running.booking(step.network, row).settled(slot)
    new = routed._replace(
        duration=duration,
        end=slot + slots_left,
        bandwidth=bandwidth,
        cost_per_slot=_cost_per_slot(routed, bandwidth),
        payment=None if amendment.payment is None and old.payment is None else revenue,
        details=old.details._replace(config=config),
        billing=routed.billing._replace(
            revenue=revenue, revenue_per_slot=(revenue - past_revenue) / slots_left
        ),
    )

    kept_cost = (kept.end - slot) * _cost_per_slot(old, kept.bandwidth)
    kept_revenue = max(kept_revenue, min(kept_cost, rate * (kept.end - slot)))
    moving_cost = opening.earned - step.ledger.earned
    at_cost = past_revenue + kept_revenue + slots_left * new.cost_per_slot + moving_cost - kept_cost
    at_cost = max(at_cost, past_revenue + kept_revenue)
    least = at_cost + max(_charge(offered, new, slot) - _charge(offered, kept, slot), 0.0)
    if revenue < least * (1 - _ROUNDING):
        is_loss = revenue < at_cost * (1 - _ROUNDING)
        acceptable = math.ceil(least * (1 - _ROUNDING / 2) * 100) / 100
        raise AmendmentRefused(
            "unprofitable" if is_loss else "below_price",
            f"It would pay {revenue:.2f} in all. What it keeps and the cost of what it adds come "
            f"to {at_cost:.2f}, and the capacity that it adds is priced at {least - at_cost:.2f}.",
            acceptable,
        )
    step.ledger = step.ledger.amend(row, new)
    step.changes.append(RequestChange("amend", step.ledger.running[np.array([row])]))


def _require_open(
    network: Network, availability: Availability, old: Booking, duration: int, bandwidth: float
) -> None:
    """More of anything needs a way that could take a new request."""
    if duration <= old.duration and bandwidth <= old.bandwidth:
        return
    if fault := old.cause or availability.end_fault(old):
        raise AmendmentRefused("unreachable", f"It cannot grow now: {fault}.")
    for function, datacenter in zip(old.functions, old.datacenters, strict=True):
        if closure := availability.closure(function, datacenter):
            place = quoted(network.datacenter_names[datacenter])
            raise AmendmentRefused("no_capacity", f"It cannot grow in {place}: {closure}.")


def _revenues(
    network: Network, old: Booking, kept: Booking, slot: int, slots_left: int, bandwidth: float
) -> tuple[float, float]:
    """From this slot on: what the kept part pays, and what all pays if no payment is named.

    A request at list prices adds at today's; one with its own payment, in proportion to that.
    """
    prices, rate = network.scenario.prices, old.billing.revenue_per_slot
    compute = prices.compute * float(network.size_ghz[list(old.functions)].sum())
    listed, listed_kept, listed_new = (
        compute + prices.bandwidth * each for each in (old.bandwidth, kept.bandwidth, bandwidth)
    )
    if not listed:
        return rate * (kept.end - slot), rate * slots_left
    kept_revenue = rate * (listed_kept / listed) * (kept.end - slot)
    added = listed_new * slots_left - listed_kept * (kept.end - slot)
    return kept_revenue, kept_revenue + added * (1.0 if old.payment is None else rate / listed)


def _make_room(
    step: Step, availability: Availability, row: int, booking: Booking, bandwidth: float
) -> None:
    """Move the request, if its own route cannot carry the new bandwidth."""
    planner = Replanner(step.ledger, availability)
    if planner.fits(booking, bandwidth):
        return
    wider = planner.give_up_route(booking)._replace(bandwidth=bandwidth)
    relocation = planner.plan(wider)
    if relocation is None:
        bound = f" within {booking.max_delay:g} ms" if booking.max_delay < np.inf else ""
        raise AmendmentRefused("no_bandwidth", f"No route has {bandwidth:g} Mbps free{bound}.")
    planner.take(wider, relocation)
    planner.book(step, {row: relocation})


def _cost_per_slot(booking: Booking, bandwidth: float) -> float:
    """At the costs that the request was booked with."""
    if bandwidth == booking.bandwidth:
        return booking.cost_per_slot
    processing = booking.billing.processing_per_slot
    return processing + (booking.cost_per_slot - processing) * bandwidth / booking.bandwidth


def _charge(offered: Batch, booking: Booking, slot: int) -> float:
    """What the policy asks for the capacity that a request holds, on top of the true costs."""
    network, places = offered.network, (booking.functions, booking.datacenters)
    asked, true = offered.processing_cost[places], network.processing_cost[places]
    is_open = np.isfinite(asked) & np.isfinite(true)
    tolls = booking.bandwidth * offered.arc_price[network.arcs(booking.route)].sum()
    return (booking.end - slot) * float((asked[is_open] - true[is_open]).sum() + tolls)
