"""One admitted request and where it runs, for code that handles requests one at a time."""

from typing import NamedTuple

from tollway.admission.billing import Billing, Usage
from tollway.admission.requests import NO_DETAILS, Details, Match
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
    """Why the request is interrupted."""
    billing: Billing = Billing()
    reply_bandwidth: float = 0.0
    apart: bool = False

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
        return max(self.start, 0)

    def usage(self, slot: int) -> Usage:
        """Up to the start of `slot`. A tick alone changes no booking, so this is worked out."""
        billing, slot = self.billing, min(slot, self.end)
        served = slot - int(billing.since) if self.route else 0
        slots_served = int(billing.slots_served) + served
        return Usage(
            slots_served,
            slot - self.start - slots_served,
            billing.served_revenue + served * billing.revenue_per_slot,
            billing.processing_cost + served * billing.processing_per_slot,
            billing.bandwidth_cost + served * (self.cost_per_slot - billing.processing_per_slot),
            billing.instantiation_cost,
            billing.migration_cost,
        )

    def settled(self, slot: int) -> "Booking":
        """With its sums brought up to `slot`, so that its rates or its route can change."""
        usage = self.usage(slot)
        billing = self.billing._replace(
            since=slot,
            slots_served=usage.slots_served,
            served_revenue=usage.revenue,
            processing_cost=usage.processing_cost,
            bandwidth_cost=usage.bandwidth_cost,
        )
        return self._replace(billing=billing)
