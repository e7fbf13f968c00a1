"""One admitted request and where it runs, for code that handles requests one at a time."""

from typing import NamedTuple

from tollway.admission.billing import Billing, Usage
from tollway.admission.requests import FOREVER, NO_DETAILS, Details, Match
from tollway.topology.network import Ends, Route

INTERRUPTED: Route = ()


class Booking(NamedTuple):
    """A row of `Running`. Switches, functions and data centres are positions in the scenario."""

    id: str
    source: int
    destination: int
    functions: tuple[int, ...]
    datacenters: tuple[int, ...]
    """Where each function runs."""
    route: Route
    """`INTERRUPTED` while the request has none."""
    bandwidth: float
    max_delay: float
    """Infinite where there is no bound."""
    end: int
    """The first slot in which the request no longer runs."""
    cost_per_slot: float = 0.0
    duration: int = 1
    payment: float | None = None
    """None where the scenario's prices set the revenue."""
    match: Match | None = None
    """As the request gave it."""
    details: Details = NO_DETAILS
    cause: str | None = None
    """Why the request is interrupted, or why a scheduled one is at risk."""
    billing: Billing = Billing()
    reply_bandwidth: float = 0.0
    apart: bool = False
    renew: bool = False
    """Then `start`, `end` and the revenue are those of the present term."""
    start_slot: float | None = None
    """While the request is scheduled, when it is to start. Until then nothing of it runs."""

    @property
    def is_scheduled(self) -> bool:
        return self.start_slot is not None

    @property
    def held_until(self) -> int:
        return FOREVER if self.renew else self.end

    @property
    def traffic(self) -> float:
        """The Mbps that are charged on each link: both directions together."""
        return self.bandwidth + self.reply_bandwidth

    @property
    def ends(self) -> Ends:
        details = self.details
        return details.source_host or self.source, details.destination_host or self.destination

    @property
    def start(self) -> int:
        return self.end - self.duration

    @property
    def slot(self) -> int:
        """Of its arrival."""
        return max(self.start, 0) if self.details.booked_in is None else self.details.booked_in

    def usage(self, now: float) -> Usage:
        """Up to `Ledger.now`. A tick alone changes no booking, so this is worked out."""
        billing, now = self.billing, min(now, self.held_until)
        if self.start_slot is not None:
            return Usage(0, _as_count(now - self.start_slot), 0.0, 0.0, 0.0, 0.0, 0.0)
        served = max(now - billing.since, 0) if self.route else 0
        slots_served = billing.slots_served + served
        return Usage(
            _as_count(slots_served),
            _as_count(now - self.start + billing.earlier_slots - slots_served),
            billing.served_revenue + served * billing.revenue_per_slot,
            billing.processing_cost + served * billing.processing_per_slot,
            billing.bandwidth_cost + served * (self.cost_per_slot - billing.processing_per_slot),
            billing.instantiation_cost,
            billing.migration_cost,
        )

    def settled(self, now: float) -> "Booking":
        """With its sums brought up to `now`, so that its rates or its route can change."""
        usage = self.usage(now)
        billing = self.billing._replace(
            since=now,
            slots_served=usage.slots_served,
            served_revenue=usage.revenue,
            processing_cost=usage.processing_cost,
            bandwidth_cost=usage.bandwidth_cost,
        )
        return self._replace(billing=billing)


def _as_count(slots: float) -> float:
    """Without the noise of subtraction, and as an `int` if it is whole."""
    slots = max(round(float(slots), 9), 0.0)
    return int(slots) if slots.is_integer() else slots
