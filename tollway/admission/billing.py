"""Money by kind: what is booked in all, and what each request has used.

Profit is booked in advance, for a request's whole duration. Usage counts served slots only. A slot
is served if the request is active when it ends. Under a scenario's `billing`, a controller also
tells the ledger how much of a slot is over, and then parts of slots count.
"""

from typing import NamedTuple

from tollway.topology.arrays import Floats


class Accounts(NamedTuple):
    """The booked profit by kind."""

    revenue: float = 0.0
    processing_cost: float = 0.0
    bandwidth_cost: float = 0.0
    instantiation_cost: float = 0.0
    migration_cost: float = 0.0
    idle_cost: float = 0.0

    def plus(self, **amounts: float) -> "Accounts":
        return self._replace(
            **{name: getattr(self, name) + float(amount) for name, amount in amounts.items()}
        )


class Billing(NamedTuple):
    """One request's rates, and its sums up to the slot in which the rates last changed."""

    revenue: float = 0.0
    """What the customer pays for the whole duration."""
    revenue_per_slot: float = 0.0
    processing_per_slot: float = 0.0
    """The rest of the request's cost for a slot is that of bandwidth."""
    since: float = 0
    slots_served: float = 0
    served_revenue: float = 0.0
    processing_cost: float = 0.0
    bandwidth_cost: float = 0.0
    instantiation_cost: float = 0.0
    migration_cost: float = 0.0
    earlier_slots: float = 0.0
    """Those of a subscription's past terms, less the part of its first slot that it missed."""


class BillingColumn:
    """Where each field of `Billing` is in a `[request, field]` table."""

    (
        REVENUE, REVENUE_PER_SLOT, PROCESSING_PER_SLOT, SINCE, SLOTS_SERVED, SERVED_REVENUE,
        PROCESSING_COST, BANDWIDTH_COST, INSTANTIATION_COST, MIGRATION_COST, EARLIER_SLOTS,
    ) = range(len(Billing._fields))  # fmt: skip


class Usage(NamedTuple):
    """What one request has used so far."""

    slots_served: float
    slots_interrupted: float
    revenue: float
    """For the slots served."""
    processing_cost: float
    bandwidth_cost: float
    instantiation_cost: float
    migration_cost: float

    @property
    def earned(self) -> float:
        running = self.processing_cost + self.bandwidth_cost
        return self.revenue - running - self.instantiation_cost - self.migration_cost


def settled(billing: Floats, now: float, served: Floats, cost_per_slot: Floats) -> Floats:
    """A copy of a billing table with `served` more slots in its sums, so that rates can change."""
    table, column = billing.copy(), BillingColumn
    processing = table[:, column.PROCESSING_PER_SLOT]
    table[:, column.SINCE] = now
    table[:, column.SLOTS_SERVED] += served
    table[:, column.SERVED_REVENUE] += served * table[:, column.REVENUE_PER_SLOT]
    table[:, column.PROCESSING_COST] += served * processing
    table[:, column.BANDWIDTH_COST] += served * (cost_per_slot - processing)
    return table
