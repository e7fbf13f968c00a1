"""Renewing, shortening, resizing and reconfiguring a running request.

Each part of a request's slots and bandwidth has the price that was agreed for it (`Tariff`):

    new total ≥ old total − agreed price of what is given up + price of what is added.

What is added costs today's costs and the policy's charges, and at least what was once agreed for
it. So a detour over other terms never pays. What is kept may not be cut down to a loss.
"""

import math
from typing import NamedTuple

import numpy as np

from tollway.admission.availability import Availability
from tollway.admission.batch import Batch
from tollway.admission.booking import Booking
from tollway.admission.demand import Demand
from tollway.admission.events import RequestChange, Step
from tollway.admission.replanning import Relocation, Replanner, terms_of
from tollway.admission.requests import Config
from tollway.admission.tariffs import Tariff
from tollway.admission.timeline import PromiseBroken
from tollway.errors import TollwayError, quoted
from tollway.topology.arrays import Floats
from tollway.topology.network import Network
from tollway.topology.scenario import MAX_NUMBER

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
    reply_bandwidth: float | None = None
    stops_renewing: bool = False
    start_slot: float | None = None
    """For a request that is scheduled."""


class AmendmentRefused(TollwayError):
    def __init__(self, reason: str, detail: str, acceptable_payment: float | None = None) -> None:
        super().__init__(detail)
        self.reason, self.acceptable_payment = reason, acceptable_payment


def amend(
    step: Step, availability: Availability, row: int, amendment: Amendment, offered: Batch
) -> None:
    """Make the change, or raise `AmendmentRefused`. `offered` has the policy's prices."""
    old = step.ledger.running.booking(step.network, row)
    if amendment.start_slot is not None:
        raise AmendmentRefused("elapsed", "It has started, so its start cannot move.")
    if not old.renew or amendment.stops_renewing:
        return _amend(step, availability, row, amendment, offered)
    if amendment.duration not in (None, old.duration):
        raise AmendmentRefused(
            "renewing", 'Its duration can change only together with "renew": false.'
        )
    if amendment.payment is not None:
        past, left = _past_revenue(old, step.slot), (old.end - step.slot) / old.duration
        amendment = amendment._replace(payment=past + amendment.payment * left)
    try:
        return _amend(step, availability, row, amendment, offered)
    except AmendmentRefused as refusal:
        if (total := refusal.acceptable_payment) is not None:
            refusal.acceptable_payment = (
                math.ceil(as_payment(old, amendment, step.slot, total) * 100 - 1e-6) / 100
            )
        raise


def as_payment(old: Booking, amendment: Amendment, slot: int, total: float) -> float:
    """The `payment` that gives a request this new total.

    A subscription's new rate goes on in later terms, so its payment is that of a whole term.
    """
    if not old.renew or amendment.stops_renewing or old.is_scheduled:
        return total
    return (total - _past_revenue(old, slot)) * old.duration / (old.end - slot)


def _amend(
    step: Step, availability: Availability, row: int, amendment: Amendment, offered: Batch
) -> None:
    opening, slot = step.ledger, step.slot
    old = opening.running.booking(step.network, row)
    duration, bandwidth = amendment.duration or old.duration, amendment.bandwidth or old.bandwidth
    replies = (
        old.reply_bandwidth if amendment.reply_bandwidth is None else amendment.reply_bandwidth
    )
    config = {**(old.details.config or {}), **(amendment.config or {})} or None
    if old.start + duration <= slot:
        raise AmendmentRefused(
            "elapsed",
            f"It began in slot {old.start} and this is slot {slot}, so its duration is at least "
            f"{slot - old.start + 1}. Delete it to end it now.",
        )
    is_wider = bandwidth > old.bandwidth or replies > old.reply_bandwidth
    if is_wider or duration > old.duration:
        _require_open(step.network, availability, old)
    payment = old.billing.revenue if amendment.payment is None else amendment.payment
    is_repriced = not math.isclose(payment, old.billing.revenue, rel_tol=_ROUNDING)
    terms = old.duration, old.bandwidth, old.reply_bandwidth, old.details.config or None
    renew = old.renew and not amendment.stops_renewing
    if (duration, bandwidth, replies, config) == terms and not is_repriced and renew == old.renew:
        return

    if is_wider:
        _make_room(step, availability, row, old, bandwidth, replies)
    routed = step.ledger.running.booking(step.network, row).settled(step.ledger.now)
    new = routed._replace(
        duration=duration,
        end=old.start + duration,
        bandwidth=bandwidth,
        reply_bandwidth=replies,
        renew=renew,
        details=old.details._replace(config=config),
    )
    costs = _Costs.of(offered.network.intact, routed, new, slot)
    new = _with_payment(old, costs.booked(new, slot), slot, costs, offered, amendment.payment)
    try:
        step.ledger = step.ledger.amend(row, new)
    except PromiseBroken as broken:
        reason = "no_bandwidth" if broken.is_bandwidth else "no_capacity"
        raise AmendmentRefused(reason, f"It cannot go on for so long: {broken}.") from None
    step.changes.append(RequestChange("amend", step.ledger.running[np.array([row])]))


def as_served(booking: Booking, slot: int) -> list[Booking]:
    """What a request that ends now has turned out to be. It is nothing if no slot is over."""
    payment = booking.payment and max(_past_revenue(booking, slot), 0.0)
    served = booking._replace(duration=slot - booking.start, end=slot, payment=payment)
    return [served] if served.duration > 0 else []


def _amounts(booking: Booking) -> Floats:
    """What a request has of each thing that has a rate: its own instances, Mbps, and replies."""
    return np.array([1, booking.bandwidth, booking.reply_bandwidth])


def _by_amount(network: Network, booking: Booking, each: Floats) -> Floats:
    """Rates for the `_amounts`, from `each[position]` for one instance. Shares go by the Mbps."""
    functions = list(booking.functions)
    own, per_megabit = each[~network.is_shared[functions]], each / network.throughput[functions]
    return np.array([own.sum(), per_megabit.sum(), 0.0])


class _Costs(NamedTuple):
    """Of a change."""

    today: Floats
    """For one slot of each of the `_amounts`."""
    kept: Floats
    """Of processing and of bandwidth, like the next two: for all that is kept, as it was booked."""
    kept_today: Floats
    added: Floats

    @classmethod
    def of(cls, network: Network, old: Booking, new: Booking, slot: int) -> "_Costs":
        slots, amounts = min(old.end, new.end) - slot, np.minimum(_amounts(old), _amounts(new))
        each = network.processing_cost[old.functions, old.datacenters]
        rates = _by_amount(network, old, np.where(np.isfinite(each), each, 0.0))
        whole = rates @ _amounts(old)
        processing = old.billing.processing_per_slot
        carrying = (old.cost_per_slot - processing) * (amounts[1:].sum() / old.traffic)
        kept = slots * np.array([processing * (rates @ amounts / whole if whole else 1), carrying])
        if not old.route:  # then nothing is added
            return cls(np.zeros(3), kept, kept, np.zeros(2))
        per_megabit = network.route_cost(old.route, old.datacenters)
        today = np.array([rates, [0, per_megabit, per_megabit]])
        kept_today = slots * today @ amounts
        added = (new.end - slot) * today @ _amounts(new) - kept_today
        return cls(today.sum(axis=0), kept, kept_today, added)

    def booked(self, booking: Booking, slot: int) -> Booking:
        processing, carrying = ((self.kept + self.added) / (booking.end - slot)).tolist()
        billing = booking.billing._replace(processing_per_slot=processing)
        return booking._replace(cost_per_slot=processing + carrying, billing=billing)


def _with_payment(
    old: Booking, new: Booking, slot: int, costs: _Costs, offered: Batch, payment: float | None
) -> Booking:
    """`new` with its revenue and its tariff, if the payment is enough."""
    rate, past = old.billing.revenue_per_slot, _past_revenue(old, slot)
    listed, own_rate = _list_prices(offered.network, old)
    if old.details.tariff:
        tariff = Tariff.from_lists(old.details.tariff)
    else:
        tariff = Tariff.flat(slot, old, own_rate)
    tariff = tariff.split(slot, new)
    area, agreed = tariff.area, tariff.price
    was_held, is_held = tariff.within(old), tariff.within(new)
    is_added = is_held & ~was_held
    at_cost, asked, usual = (
        np.where(is_added, np.maximum(agreed, tariff.by_column(each)), agreed)
        for each in (
            costs.today,
            costs.today + _charges(offered, new),
            listed if old.payment is None and listed.any() else own_rate,
        )
    )

    def total(price: Floats) -> float:
        refund = (agreed * area)[was_held & ~is_held].sum()
        return old.billing.revenue + float((price * area)[is_added].sum() - refund)

    created = new.billing.instantiation_cost - old.billing.instantiation_cost
    moving = created + new.billing.migration_cost - old.billing.migration_cost
    kept_cost = float(np.minimum(costs.kept, costs.kept_today).sum())
    if new.route == old.route:  # a request that already runs at a loss need not make up for it
        kept_cost = min(kept_cost, rate * (min(old.end, new.end) - slot))
    without_loss = past + kept_cost + float(costs.added.sum()) + moving
    least_at_cost, least = (max(total(each) + created, without_loss) for each in (at_cost, asked))

    # The total is billed evenly, so past slots may have paid towards a part that is now given up.
    prepaid = max(float((agreed * area)[was_held].sum()) - rate * (old.end - slot), 0.0)
    revenue = max(total(usual), min(total(usual) + prepaid, past + kept_cost))
    revenue = revenue if payment is None else payment
    has_own_payment = payment is not None or old.payment is not None
    _require_enough(revenue, least_at_cost, least, has_own_payment)

    # What is paid beyond the least goes to the added parts, so that giving them up returns it.
    shares = (np.maximum(usual - asked, 0), is_added * tariff.by_column(listed), is_held * asked)
    share = next((each for each in shares if (each * area).any()), is_held)
    beyond = max(revenue - created - total(asked), 0.0)
    with np.errstate(over="ignore"):
        raised = np.fmin(share * beyond / (share * area).sum(), MAX_NUMBER)
    tariff = tariff._replace(price=asked + raised).compact(new)
    return new._replace(
        payment=revenue if has_own_payment else None,
        details=new.details._replace(tariff=tariff.as_lists()),
        billing=new.billing._replace(
            revenue=revenue, revenue_per_slot=max(revenue - past, 0.0) / (new.end - slot)
        ),
    )


def _require_enough(revenue: float, at_cost: float, least: float, has_own_payment: bool) -> None:
    slack = min(least * _ROUNDING, 1e-6) + 2 * math.ulp(least)
    acceptable = math.ceil((least - slack / 2) * 100) / 100 if least <= MAX_NUMBER else None
    if has_own_payment and revenue > MAX_NUMBER:
        detail = f"It would pay {revenue:.6g} in all, and a payment is at most {MAX_NUMBER:,.0f}."
        raise AmendmentRefused("too_large", detail, acceptable)
    if revenue < least - slack:
        raise AmendmentRefused(
            "unprofitable" if revenue < at_cost - slack else "below_price",
            f"It would pay {revenue:.2f} in all. What it keeps and the cost of what it adds come "
            f"to {at_cost:.2f}, and the capacity that it adds is priced at {least - at_cost:.2f}.",
            acceptable,
        )


def _require_open(network: Network, availability: Availability, old: Booking) -> None:
    """More of anything needs a way that could take a new request."""
    if fault := old.cause or availability.end_fault(old):
        raise AmendmentRefused("unreachable", f"It cannot grow now: {fault}.")
    for function, datacenter in zip(old.functions, old.datacenters, strict=True):
        if closure := availability.closure(function, datacenter):
            place = quoted(network.datacenter_names[datacenter])
            raise AmendmentRefused("no_capacity", f"It cannot grow in {place}: {closure}.")


def _past_revenue(booking: Booking, slot: int) -> float:
    return booking.billing.revenue - booking.billing.revenue_per_slot * (booking.end - slot)


def _list_prices(network: Network, booking: Booking) -> tuple[Floats, Floats]:
    """For one slot of each of the `_amounts`: today's, and the request's own rate split in the
    same proportion."""
    prices, rate = network.scenario.prices, booking.billing.revenue_per_slot
    listed = prices.compute * _by_amount(
        network, booking, network.size_ghz[list(booking.functions)]
    )
    listed[1:] += prices.bandwidth
    if not (whole := listed @ _amounts(booking)):
        return listed, np.array([rate, 0.0, 0.0])
    with np.errstate(over="ignore"):  # on a tiny bandwidth
        return listed, np.minimum(listed * rate / whole, [np.inf, MAX_NUMBER, MAX_NUMBER])


def _make_room(
    step: Step, availability: Availability, row: int, old: Booking, bandwidth: float, replies: float
) -> None:
    """Create the instances that a larger share needs, and move the request if it must."""
    network, planner = step.network, Replanner(step.ledger, availability, held=old.bandwidth)
    wider = planner.give_up_route(old)._replace(
        bandwidth=max(bandwidth, old.bandwidth), reply_bandwidth=max(replies, old.reply_bandwidth)
    )
    exact = wider._replace(bandwidth=bandwidth, reply_bandwidth=replies)
    in_place, relocation = planner.demand(wider, old.datacenters), None
    left = planner.left_for(wider)
    shortage = left.instance_shortage(in_place, releasing=True)
    if not shortage and left.fits(Demand.rerouting(exact, old.route)):
        relocation = Relocation(old.datacenters, planner.left.new_instances(in_place), old.route)
    elif old.details.pinned:
        relocation = planner.through(wider, old.datacenters)
    else:
        relocation = planner.plan(wider)
    if relocation is None and shortage:
        function = quoted(network.function_names[old.functions[shortage.at]])
        place = quoted(network.datacenter_names[old.datacenters[shortage.at]])
        raise AmendmentRefused(
            "no_capacity",
            f"Its share of {function} cannot grow in {place}: {shortage.in_words(network)}.",
        )
    if relocation is None:
        cause = planner.access_shortage(wider, old.datacenters)
        raise AmendmentRefused("no_bandwidth", f"No route has {terms_of(wider, ' free')}{cause}.")
    planner.take(wider, relocation)
    planner.book(step, {row: relocation})


def _charges(offered: Batch, booking: Booking) -> Floats:
    """What the policy asks on top of the true costs, for each of the `_amounts`."""
    network, places = offered.network, (booking.functions, booking.datacenters)
    asked, true = offered.processing_cost[places], network.processing_cost[places]
    is_open = np.isfinite(asked) & np.isfinite(true)
    on_top = np.subtract(asked, true, out=np.zeros(len(asked)), where=is_open)
    charges = _by_amount(network, booking, on_top)
    charges[1:] += offered.tolls(booking.route, booking.datacenters, booking.ends)
    return np.maximum(charges, 0.0)
