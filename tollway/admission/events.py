"""What one call of the engine did, and its event lines."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from tollway.admission.flow import Flow
from tollway.admission.running import Running
from tollway.topology.arrays import Bools, Ints
from tollway.topology.network import Network

Event = dict[str, Any]


def placements(network: Network, flow: Flow, new: list[bool]) -> list[dict[str, str]]:
    return [
        {
            "function": network.function_names[function],
            "datacenter": network.datacenter_names[site],
            "instance": "new" if is_new else "existing",
        }
        for function, site, is_new in zip(flow.functions, flow.datacenters, new, strict=False)
    ]


@dataclass(frozen=True, eq=False)
class InstanceChange:
    kind: Literal["create", "release"]
    count: Ints

    def lines(self, network: Network) -> Iterator[Event]:
        for site, function in np.argwhere(self.count.T).tolist():
            yield {
                "datacenter": network.datacenter_names[site],
                "function": network.function_names[function],
                "count": self.count.item(function, site),
            }


@dataclass(frozen=True, eq=False)
class RequestChange:
    kind: Literal["admit", "migrate", "reroute", "interrupt", "end"]
    requests: Running
    """As they are after the change."""
    new: Bools | None = None
    position: Ints | None = None

    def lines(self, network: Network) -> Iterator[Event]:
        for index, flow in enumerate(self.requests.flows(network)):
            line: Event = {"request": flow.id}
            if self.new is not None and self.position is not None:
                position = self.position.item(index)
                line |= placements(network, flow, [self.new.item(index)] * (position + 1))[-1]
                if len(flow.functions) > 1:
                    line["position"] = position
            elif self.new is not None:
                line["placements"] = placements(network, flow, self.new[index].tolist())
            # A reader can work out cheapest paths; any other route has to be on the line.
            if self.requests.route[index] and flow.route and self.kind != "end":
                line["path"] = network.path_names(flow.route, flow.datacenters)
            yield line


@dataclass(eq=False)
class Step:
    """Changes in the order applied. They stay columns until somebody asks for lines."""

    network: Network
    slot: int
    changes: list[InstanceChange | RequestChange] = field(default_factory=list)
    ended: list[str] = field(default_factory=list)
    """Ids of the requests that expired or were ended."""

    def events(self) -> Iterator[Event]:
        for change in self.changes:
            for line in change.lines(self.network):
                yield {"slot": self.slot, "event": change.kind, **line}

    def flows(self) -> dict[str, Flow]:
        """The requests that were admitted, moved, rerouted or interrupted, as they are now."""
        return {
            flow.id: flow
            for change in self.changes
            if isinstance(change, RequestChange) and change.kind != "end"
            for flow in change.requests.flows(self.network)
        }

    def total(self, kind: str) -> int:
        """How many requests or instances the changes of one kind concern."""
        return sum(
            len(change.requests) if isinstance(change, RequestChange) else int(change.count.sum())
            for change in self.changes
            if change.kind == kind
        )
