"""The admitted requests that are still running, as columns."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from operator import attrgetter
from typing import Any, Self

import numpy as np

from tollway.admission.billing import Billing, BillingColumn, settled
from tollway.admission.booking import Booking
from tollway.admission.requests import FOREVER, NO_DETAILS, NONE, TERMS, Requests, padded, stack
from tollway.topology.arrays import Bools, Floats, Ints, Objects
from tollway.topology.network import Network, Route


@dataclass(frozen=True, eq=False)
class Running:
    requests: Requests
    datacenter: Ints
    """`[request, position]`, padded with -1."""
    end: Ints
    """The first slot in which the request no longer runs."""
    cost_per_slot: Floats
    route: Objects
    """A route; None for cheapest paths; or `INTERRUPTED`."""
    cause: Objects
    """Why the request is interrupted, or None."""
    billing: Floats
    """`[request, BillingColumn]`."""

    @classmethod
    def from_bookings(cls, bookings: Sequence[Booking]) -> Self:
        requests = Requests.from_rows(
            bookings,
            [each.functions for each in bookings],
            id=[each.id for each in bookings],
            source=[each.source for each in bookings],
            destination=[each.destination for each in bookings],
            details=[None if each.details == NO_DETAILS else each.details for each in bookings],
        )
        causes = (
            None if booking.route else booking.cause or "it has no route" for booking in bookings
        )
        return cls(
            requests,
            padded([booking.datacenters for booking in bookings], requests.chain.shape[1]),
            np.array([booking.end for booking in bookings], np.int64),
            np.array([booking.cost_per_slot for booking in bookings], np.float64),
            np.fromiter((booking.route for booking in bookings), object),
            np.fromiter(causes, object),
            np.array([booking.billing for booking in bookings], float).reshape(
                -1, len(Billing._fields)
            ),
        )

    def __len__(self) -> int:
        return len(self.end)

    def __getitem__(self, rows: Ints | Bools) -> Self:
        rows = np.flatnonzero(rows) if rows.dtype == np.bool_ else rows
        columns = (getattr(self, name).take(rows, axis=0) for name in _OWN_COLUMNS)
        return type(self)(self.requests[rows], *columns)

    def __add__(self, other: Self) -> Self:
        if not len(self):
            return other
        columns = (stack(getattr(self, name), getattr(other, name)) for name in _OWN_COLUMNS)
        return type(self)(self.requests + other.requests, *columns)

    def updated(self, rows: Ints, **values: Any) -> Self:
        """A copy with other values in some rows of the named columns."""
        columns = {name: getattr(self, name).copy() for name in values}
        for name, column in columns.items():
            column[rows] = values[name]
        return replace(self, **columns)

    @cached_property
    def interrupted(self) -> Bools:
        interrupted: Bools = np.not_equal(self.cause, np.array(None))
        return interrupted

    @property
    def profit_per_slot(self) -> Floats:
        return self.billing[:, BillingColumn.REVENUE_PER_SLOT] - self.cost_per_slot

    @property
    def held_until(self) -> Ints:
        """`end`, but a subscription holds its capacity for ever."""
        return np.where(self.requests.renew, FOREVER, self.end)

    def served(self, since: Floats | float, until: float) -> Floats:
        """For how many slots of this time each request is served, if nothing changes in it."""
        slots = np.maximum(np.minimum(self.held_until, until) - since, 0.0)
        return np.where(self.interrupted, 0.0, slots)

    def settled(self, now: float) -> Floats:
        """A copy of `billing` with its sums brought up to `now`, so that rates can change."""
        served = self.served(self.billing[:, BillingColumn.SINCE], now)
        return settled(self.billing, now, served, self.cost_per_slot)

    def renewed(self, rows: Ints, slots: Ints) -> Self:
        """A copy in which some subscriptions are so many slots further on, at the same rates."""
        billing, column = self.billing[rows], BillingColumn
        revenue = billing[:, column.REVENUE_PER_SLOT] * self.requests.duration[rows]
        billing[:, column.REVENUE] = revenue
        billing[:, column.EARLIER_SLOTS] += slots
        payment, details = self.requests.payment.copy(), self.requests.details.copy()
        payment[rows] = np.where(np.isnan(payment[rows]), np.nan, revenue)
        for row in rows.tolist():
            details[row] = details[row] and details[row]._replace(tariff=None)
        moved_on = self.updated(rows, end=self.end[rows] + slots, billing=billing)
        return replace(moved_on, requests=replace(self.requests, payment=payment, details=details))

    def row(self, request_id: str) -> int | None:
        rows = np.flatnonzero(self.requests.id == np.array(request_id, object))
        return rows.item(0) if len(rows) else None

    def are_pinned(self, rows: Ints) -> Bools:
        details = self.requests.details[rows].tolist()
        return np.array([bool(each and each.pinned) for each in details], np.bool_)

    def with_routes(self, network: Network) -> Self:
        """With every route spelled out, so that it stays as it is when cheapest paths change."""
        rows = np.flatnonzero(np.equal(self.route, np.array(None)))
        if not len(rows):
            return self
        bookings = self[rows].bookings(network, placement_only=True)
        return self.updated(
            rows, route=np.fromiter((booking.route for booking in bookings), object)
        )

    def booking(self, network: Network, row: int) -> Booking:
        return next(self[np.array([row])].bookings(network))

    def named(self, network: Network, ids: Collection[str]) -> dict[str, Booking]:
        """The bookings of those of `ids` that run."""
        if not ids:
            return {}
        rows = np.fromiter(map(ids.__contains__, self.requests.id), np.bool_)
        return {booking.id: booking for booking in self[rows].bookings(network)}

    def bookings(self, network: Network, placement_only: bool = False) -> Iterator[Booking]:
        """`placement_only` is quicker, and leaves the fields from `duration` on at defaults."""
        columns = (_placement_columns if placement_only else _all_columns)(self)
        values: dict[str, Any] = dict(
            zip(Booking._fields, map(np.ndarray.tolist, columns), strict=False)
        )
        if not placement_only:
            values["billing"] = map(Billing._make, values["billing"])
            values["details"] = [each or NO_DETAILS for each in values["details"]]
            for term in _NAN_IF_UNSET:
                values[term] = [None if math.isnan(each) else each for each in values[term]]
        rows = zip(*values.values(), strict=True)
        for name, source, destination, chain, places, route, *rest in rows:
            length = len(chain) - chain.count(NONE)
            chain, places = tuple(chain[:length]), tuple(places[:length])
            if route is None:
                route = network.cheapest_route(source, places, destination)
            yield Booking(name, source, destination, chain, places, route, *rest)


_OWN_COLUMNS = [column.name for column in fields(Running)][1:]
_RENAMED = {"functions": "requests.chain", "datacenters": "datacenter"}
_COLUMNS = [
    name if name in _OWN_COLUMNS else _RENAMED.get(name, f"requests.{name}")
    for name in Booking._fields
]
_all_columns = attrgetter(*_COLUMNS)
_placement_columns = attrgetter(*_COLUMNS[: Booking._fields.index("duration")])
_NAN_IF_UNSET = [name for name, term in TERMS.items() if term.unset is math.nan]


def route_column(length: int, routes: Mapping[int, Route]) -> Objects:
    column = np.empty(length, object)
    for row, route in routes.items():
        column[row] = route
    return column
