"""What requests are charged by the clock, and the invoices for a period.

A charge is a span of time in which one request was served at one price. A change can only cut a
charge short, or add one, from the present moment on. So the past never changes.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

from tollway.admission.booking import Booking
from tollway.controller.records import Json
from tollway.topology.clock import SlotClock, format_time
from tollway.topology.network import Network
from tollway.topology.scenario import CHAIN_SEPARATOR

LINE_COLUMNS = (
    "request", "function", "bandwidth", "start", "end", "seconds", "price_per_slot", "amount",
)  # fmt: skip

_DECIMALS = {
    currency: decimals
    for decimals, currencies in {
        0: "BIF CLP DJF GNF ISK JPY KMF KRW PYG RWF UGX UYI VND VUV XAF XOF XPF",
        3: "BHD IQD JOD KWD LYD OMR TND",
        4: "CLF UYW",
    }.items()
    for currency in currencies.split()
}
"""The currencies of ISO 4217 that do not have two."""


class Charge(NamedTuple):
    request: str
    customer: str | None
    chain: str
    bandwidth: float
    start_time: int
    end_time: int
    """As far as is known: the end of the request, until a change comes before that."""
    price_per_slot: float
    owed_before: float
    """For the request's earlier charges. Rounding goes on from it, so short ones are not free."""


def charges_from(
    time: int,
    clock: SlotClock,
    before: Mapping[str, Booking],
    after: Mapping[str, Booking],
    network: Network,
) -> dict[str, Charge | None]:
    """By request, what takes the place of its charge at `time`. A move changes none."""

    def terms(booking: Booking | None) -> tuple[float, float, int] | None:
        if not booking or not booking.route or booking.is_scheduled:
            return None
        if clock.start_of(booking.held_until) <= time:
            return None
        return booking.bandwidth, booking.billing.revenue_per_slot, booking.held_until

    charges: dict[str, Charge | None] = {}
    for name in {**before, **after}:
        if (new := terms(after.get(name))) == terms(before.get(name)):
            continue
        charges[name] = None
        if new:
            booking, (bandwidth, price, end) = after[name], new
            owed = booking.usage(clock.position(time)).revenue
            chain = CHAIN_SEPARATOR.join(network.function_names[each] for each in booking.functions)
            what = name, booking.details.customer, chain, bandwidth
            charges[name] = Charge(*what, time, clock.start_of(end), price, owed)
    return charges


def invoices(
    charges: Iterable[Charge], clock: SlotClock, currency: str, since: int, until: int
) -> list[Json]:
    """One for each customer who was served from `since` until just before `until`.

    An amount is the rounded debt at the line's end, less the rounded debt at its start. That is why
    adjacent periods add up to the whole, to the last digit.
    """
    decimals = _DECIMALS.get(currency, 2)

    def owed(charge: Charge, time: int) -> int:
        slots = Fraction(time - charge.start_time, clock.slot_length)
        exact = Fraction(charge.owed_before) + Fraction(charge.price_per_slot) * slots
        # The first rounding keeps the noise of binary fractions from deciding a tie.
        return (round(exact * Fraction(10) ** (decimals + 4)) + 5_000) // 10_000

    def as_decimal(smallest_units: int) -> str:
        return str(Decimal(f"{smallest_units}e-{decimals}"))

    lines: dict[str | None, list[Json]] = defaultdict(list)
    totals: dict[str | None, int] = defaultdict(int)
    for charge in charges:
        start, end = max(charge.start_time, since), min(charge.end_time, until)
        if start < end:
            amount = owed(charge, end) - owed(charge, start)
            what = charge.request, charge.chain, charge.bandwidth
            when = format_time(start), format_time(end), (end - start) / 1000
            money = float(f"{charge.price_per_slot:.12g}"), as_decimal(amount)
            lines[charge.customer].append(
                dict(zip(LINE_COLUMNS, (*what, *when, *money), strict=True))
            )
            totals[charge.customer] += amount
    return [
        {
            "customer": customer,
            "currency": currency,
            "since": format_time(since) if since else None,
            "until": format_time(until),
            "total": as_decimal(totals[customer]),
            "lines": lines[customer],
        }
        for customer in sorted(lines, key=lambda name: name or "")
    ]
