"""The admitted requests that are still running, as columns."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from tollway.admission.flow import Flow
from tollway.admission.requests import NONE, Requests, stack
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

    @classmethod
    def from_flows(cls, flows: Sequence[Flow]) -> Self:
        width = max((len(flow.functions) for flow in flows), default=1)

        def padded(rows: list[tuple[int, ...]]) -> Ints:
            table = [row + (NONE,) * (width - len(row)) for row in rows]
            return np.array(table, np.int64).reshape(len(rows), width)

        requests = Requests.from_columns(
            id=[flow.id for flow in flows],
            source=[flow.source for flow in flows],
            destination=[flow.destination for flow in flows],
            chain=padded([flow.functions for flow in flows]),
            bandwidth=[flow.bandwidth for flow in flows],
            duration=1,
            max_delay=[flow.max_delay for flow in flows],
        )
        return cls(
            requests,
            padded([flow.datacenters for flow in flows]),
            np.array([flow.end for flow in flows], np.int64),
            np.array([flow.cost_per_slot for flow in flows], np.float64),
            route_column(len(flows), dict(enumerate(flow.route or INTERRUPTED for flow in flows))),
        )

    def __len__(self) -> int:
        return len(self.end)

    def __getitem__(self, rows: Ints | Bools) -> Self:
        columns = self.datacenter[rows], self.end[rows], self.cost_per_slot[rows], self.route[rows]
        return type(self)(self.requests[rows], *columns)

    def __add__(self, other: Self) -> Self:
        if not len(self):
            return other
        return type(self)(
            self.requests + other.requests,
            stack(self.datacenter, other.datacenter),
            stack(self.end, other.end),
            stack(self.cost_per_slot, other.cost_per_slot),
            stack(self.route, other.route),
        )

    @property
    def interrupted(self) -> Bools:
        spelled_out: Bools = np.not_equal(self.route, np.array(None))
        return spelled_out & ~self.route.astype(np.bool_)

    def pinned(self, network: Network) -> Self:
        """With every route spelled out, so that it stays as it is when cheapest paths change."""
        rows = np.flatnonzero(np.equal(self.route, np.array(None)))
        route, requests = self.route.copy(), self.requests
        columns = rows, requests.source[rows], self.datacenter[rows], requests.destination[rows]
        for row, source, sites, end in zip(*(each.tolist() for each in columns), strict=True):
            route[row] = network.cheapest_route(
                source, sites[: len(sites) - sites.count(NONE)], end
            )
        return replace(self, route=route)

    def flows(self, network: Network) -> Iterator[Flow]:
        requests = self.requests
        columns = (
            requests.id, requests.source, requests.destination, requests.chain, self.datacenter,
            self.route, requests.bandwidth, requests.max_delay, self.end, self.cost_per_slot,
        )  # fmt: skip
        rows = zip(*(column.tolist() for column in columns), strict=True)
        for name, source, destination, chain, sites, route, *rest in rows:
            length = len(chain) - chain.count(NONE)
            chain, sites = tuple(chain[:length]), tuple(sites[:length])
            if route is None:
                route = network.cheapest_route(source, sites, destination)
            yield Flow(name, source, destination, chain, sites, route or None, *rest)


def route_column(length: int, routes: Mapping[int, Route]) -> Objects:
    column = np.empty(length, object)
    for row, route in routes.items():
        column[row] = route
    return column
