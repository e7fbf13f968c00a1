"""The admitted requests that are still running, as columns."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from tollway.admission.billing import Billing, BillingColumn
from tollway.admission.flow import Flow
from tollway.admission.requests import NO_DETAILS, NONE, Requests, stack
from tollway.topology.arrays import Bools, Floats, Ints, Objects
from tollway.topology.network import Network, Route

INTERRUPTED: Route = ()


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
    def from_flows(cls, flows: Sequence[Flow]) -> Self:
        width = max((len(flow.functions) for flow in flows), default=1)
        requests = Requests.from_columns(
            id=[flow.id for flow in flows],
            source=[flow.source for flow in flows],
            destination=[flow.destination for flow in flows],
            chain=padded([flow.functions for flow in flows], width),
            bandwidth=[flow.bandwidth for flow in flows],
            duration=[flow.duration for flow in flows],
            slot=[max(flow.start, 0) for flow in flows],
            payment=[math.nan if flow.payment is None else flow.payment for flow in flows],
            max_delay=[flow.max_delay for flow in flows],
            match=[flow.match for flow in flows],
            details=[None if flow.details == NO_DETAILS else flow.details for flow in flows],
        )
        causes = (None if flow.route else flow.cause or "it has no route" for flow in flows)
        return cls(
            requests,
            padded([flow.datacenters for flow in flows], width),
            np.array([flow.end for flow in flows], np.int64),
            np.array([flow.cost_per_slot for flow in flows], np.float64),
            np.fromiter((flow.route or INTERRUPTED for flow in flows), object),
            np.fromiter(causes, object),
            np.array([flow.billing for flow in flows], float).reshape(-1, len(Billing._fields)),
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

    def row(self, request_id: str) -> int | None:
        rows = np.flatnonzero(self.requests.id == np.array(request_id, object))
        return rows.item(0) if len(rows) else None

    def pinned(self, network: Network) -> Self:
        """With every route spelled out, so that it stays as it is when cheapest paths change."""
        rows = np.flatnonzero(np.equal(self.route, np.array(None)))
        if not len(rows):
            return self
        flows = self[rows].flows(network, placement_only=True)
        return self.updated(rows, route=np.fromiter((flow.route for flow in flows), object))

    def flow(self, network: Network, row: int) -> Flow:
        return next(self[np.array([row])].flows(network))

    def flows(self, network: Network, placement_only: bool = False) -> Iterator[Flow]:
        """`placement_only` is quicker, and leaves the fields from `duration` on at defaults."""
        requests = self.requests
        columns = (
            requests.id, requests.source, requests.destination, requests.chain, self.datacenter,
            self.route, requests.bandwidth, requests.max_delay, self.end, self.cost_per_slot,
        )  # fmt: skip
        values = [column.tolist() for column in columns]
        if not placement_only:
            values += [
                requests.duration.tolist(),
                [None if math.isnan(each) else each for each in requests.payment.tolist()],
                requests.match.tolist(),
                [each or NO_DETAILS for each in requests.details.tolist()],
                self.cause.tolist(),
                map(Billing._make, self.billing.tolist()),
            ]
        for name, source, destination, chain, places, route, *rest in zip(*values, strict=True):
            length = len(chain) - chain.count(NONE)
            chain, places = tuple(chain[:length]), tuple(places[:length])
            if route is None:
                route = network.cheapest_route(source, places, destination)
            yield Flow(name, source, destination, chain, places, route or None, *rest)


_OWN_COLUMNS = [column.name for column in fields(Running)][1:]


def padded(rows: Sequence[Sequence[int]], width: int, padding: int = NONE) -> Ints:
    table = [[*row, *[padding] * (width - len(row))] for row in rows]
    return np.array(table, np.int64).reshape(len(rows), width)


def route_column(length: int, routes: Mapping[int, Route]) -> Objects:
    column = np.empty(length, object)
    for row, route in routes.items():
        column[row] = route
    return column
