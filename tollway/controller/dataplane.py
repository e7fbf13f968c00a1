"""What the service asks of the switches and function hosts, and a stand-in without any.

Everything here goes by the scenario's names, never by positions in it.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Protocol, Self

from tollway.admission.requests import NONE, Match
from tollway.controller.functions import InstanceReport
from tollway.errors import TollwayError
from tollway.topology.health import AttachmentName, Health, LinkName
from tollway.topology.inventory import Inventory

if TYPE_CHECKING:  # The function agent loads this module, and needs no engine.
    from tollway.admission.booking import Booking
    from tollway.topology.network import Network

GONE = ""
"""The data centre of an interrupted request whose instance an edit has removed."""


class DataplaneError(TollwayError):
    """A switch or a function host refused a change or did not answer. Says which, and why.

    `requests` are those without which the change may succeed, if that is known. The change is then
    planned again without them. As a mapping, it gives each one a cause of its own.
    """

    def __init__(self, message: object, requests: Collection[str] = ()) -> None:
        super().__init__(message)
        self.requests = frozenset(requests)
        self.causes: Mapping[str, str] = (
            requests if isinstance(requests, Mapping) else dict.fromkeys(requests, str(message))
        )


Segment = tuple[str, ...]
"""The switches from one stop of a route to the next, both included."""


class Intent(NamedTuple):
    """A live request's traffic and the way that it should take."""

    source: str
    """A key of `Inventory.hosts`, as `destination` is."""
    destination: str
    functions: tuple[str, ...]
    datacenters: tuple[str, ...]
    """Where each function runs."""
    route: tuple[Segment, ...]
    """One segment more than there are functions. Empty while the request is interrupted."""
    bandwidth: float
    match: Match
    """`any` with a port means TCP and UDP. No two live requests can match the same packet."""
    config: Mapping[str, Any] = MappingProxyType({})
    """Settings by function name."""
    reply_bandwidth: float = 0.0
    """0 where none is reserved."""

    @property
    def rates(self) -> tuple[float, float]:
        """The Mbps that the meters let through forwards, and back."""
        return self.bandwidth, self.reply_bandwidth or self.bandwidth

    @classmethod
    def of(cls, booking: "Booking", network: "Network", inventory: Inventory, match: Match) -> Self:
        """What the engine has decided, with names in place of its positions."""
        switch_name, datacenters = network.switch_names.__getitem__, network.datacenter_names
        return cls(
            booking.details.source_host or inventory.ends[switch_name(booking.source)],
            booking.details.destination_host or inventory.ends[switch_name(booking.destination)],
            tuple([network.function_names[each] for each in booking.functions]),
            tuple([GONE if each == NONE else datacenters[each] for each in booking.datacenters]),
            tuple([tuple(map(switch_name, segment)) for segment in booking.route]),
            booking.bandwidth,
            match,
            booking.details.config or {},
            booking.reply_bandwidth,
        )


class Traffic(NamedTuple):
    """What entered the network for one request, in each direction."""

    packets: int = 0
    bytes: int = 0
    reply_packets: int = 0
    reply_bytes: int = 0


Difference = Literal["missing", "changed", "stray"]
"""How a rule, group or meter in a switch differs from what the switch should hold."""


COUNT_NAMES = (*Traffic._fields, *(f"dropped_{name}" for name in Traffic._fields))
"""What a request's meters let through, and what they dropped for exceeding its bandwidth."""


class Count(NamedTuple):
    """One request's counts, as they are stored."""

    totals: Sequence[int | None]
    """In the order of `COUNT_NAMES`. None where no switch has given that count."""
    meters: Sequence[Any] | None
    """What the data plane needs to go on counting after a restart. None once the count is final."""


SaveCounts = Callable[[Mapping[str, Count]], None]


class SwitchStatus(NamedTuple):
    ready: bool
    """Connected, and holding every intended rule. Old paths may still be there."""
    problem: str | None = None
    limitations: tuple[str, ...] = ()
    """What the switch cannot do, such as fast failover, and what happens instead."""
    repairs: Mapping[Difference, int] = MappingProxyType({})
    """The rules, groups and meters that were put right since the controller started."""
    wrong_vlan_frames: Mapping[int, int] = MappingProxyType({})
    """By port with VLANs: the frames that were dropped because no host there has their VLAN."""


class UnknownSwitch(NamedTuple):
    """A connected switch whose datapath id is not in the scenario."""

    dpid: int
    address: str


class LinkLoad(NamedTuple):
    """Measured, in Mbps."""

    forward: float
    """From the first switch of the link's name to the second."""
    backward: float


class FunctionStatus(NamedTuple):
    instances: int
    live: int
    counters: Mapping[str, int]
    processes: Sequence[InstanceReport] = ()
    """The instances of a `per_instance` program."""


class TraceHop(NamedTuple):
    """One step of a request's way."""

    direction: Literal["forward", "reply"]
    kind: Literal["host", "switch", "link", "function"]
    name: str
    packets: int | None = None
    """How many passed during the trace, where that is counted. Segments are shared by requests."""
    problem: str | None = None
    """Why packets stop here."""
    unmatched: int | None = None
    """For a host that sent nothing for this request: how many other packets it sent."""


Changes = Mapping[str, Intent | None]
"""By request id: a new, moved or amended request, or None for one that ends."""

LabelAllocations = Mapping[str, str | None]
"""By request id: what the data plane needs again after a restart, such as the request's labels."""

InstanceCounts = Mapping[AttachmentName, int]
"""Live and idle instances by (data centre, function). What is left out has none."""


class PendingChange(Protocol):
    """A change that is installed but not yet in force. Call exactly one of the two methods.

    A restart before the caller has stored the change undoes it, and one after that finishes it.
    """

    @property
    def allocations(self) -> LabelAllocations:
        """To be stored together with the change. None deletes a request's allocation."""

    def activate(self) -> None:
        """Move the traffic. It does not fail: a switch that misses this is reconciled later."""

    def abort(self) -> None:
        """Remove what `prepare` installed."""


class Term(Protocol):
    """A controller's time as the leader of those that share a database."""

    number: int
    """Higher than that of any earlier leader."""
    owner: int
    """The same for all of these controllers."""

    def exceed(self, number: int, is_successor: bool) -> None:
        """Ask for a term above one that a switch knows. It does not wait."""


class Dataplane(Protocol):
    """One thread at a time starts it or makes a change; any thread may call the rest."""

    name: str

    def stand_by(self) -> None:
        """Before `lead`: let switches connect, and change nothing in them."""

    def lead(self, term: Term) -> None:
        """Before `start`, on a shared database: take the switches from any earlier leader."""

    def keep_counts(self, stored: Mapping[str, Count], save: SaveCounts) -> None:
        """Before `start`: go on from these counts, and `save` those that change, on any thread."""

    def start(
        self,
        inventory: Inventory,
        intents: Mapping[str, Intent],
        allocations: LabelAllocations,
        instances: InstanceCounts,
        on_health: Callable[[Health], None],
    ) -> None:
        """Take the stored state as the intended one, listen, and reconcile the switches.

        Returns at once. `on_health` gets the network's health whenever that changes; it may be
        called on any thread and must not block.
        """

    def prepare(
        self, changes: Changes, instances: InstanceCounts, inventory: Inventory | None = None
    ) -> PendingChange:
        """Install the new paths and instances beside the old ones.

        With a new `inventory`, every live request must fit it or be among the changes; one that
        is interrupted may still name parts that are gone. On return, every switch on a new path
        has confirmed its rules. If a switch or a function host fails, everything is undone and
        `DataplaneError` is raised. Ending or interrupting a request needs no switch.
        """

    def traffic(self, ids: Sequence[str]) -> dict[str, Traffic]:
        """Read these requests' meters now, and save all counts.

        Gives what has passed since admission, for those that are live and whose switches answer.
        """

    def trace(self, request_id: str) -> list[TraceHop]:
        """Watch a live request's way for a moment. Empty if there is nothing to watch."""

    def switches(self) -> dict[str, SwitchStatus]:
        """In the scenario's order."""

    def unknown_switches(self) -> list[UnknownSwitch]: ...

    def link_loads(self) -> dict[LinkName, LinkLoad]:
        """As last measured. It does not wait."""

    def function_status(self) -> dict[AttachmentName, FunctionStatus]:
        """As last reported. It does not wait."""

    def stop(self) -> None:
        """Stop within a second, leaving the rules in the switches."""


@dataclass(frozen=True)
class _NoChange:
    allocations: LabelAllocations = field(default_factory=dict)

    def activate(self) -> None:
        pass

    def abort(self) -> None:
        pass


@dataclass
class DryRun:
    """Accepts every change and steers nothing."""

    name: str = field(default="dry-run", init=False)

    def stand_by(self) -> None:
        pass

    def lead(self, term: Term) -> None:
        pass

    def keep_counts(self, stored: Mapping[str, Count], save: SaveCounts) -> None:
        pass

    def start(
        self,
        inventory: Inventory,
        intents: Mapping[str, Intent],
        allocations: LabelAllocations,
        instances: InstanceCounts,
        on_health: Callable[[Health], None],
    ) -> None:
        pass

    def prepare(
        self, changes: Changes, instances: InstanceCounts, inventory: Inventory | None = None
    ) -> PendingChange:
        return _NoChange()

    def traffic(self, ids: Sequence[str]) -> dict[str, Traffic]:
        return {}

    def trace(self, request_id: str) -> list[TraceHop]:
        return []

    def switches(self) -> dict[str, SwitchStatus]:
        return {}

    def unknown_switches(self) -> list[UnknownSwitch]:
        return []

    def link_loads(self) -> dict[LinkName, LinkLoad]:
        return {}

    def function_status(self) -> dict[AttachmentName, FunctionStatus]:
        return {}

    def stop(self) -> None:
        pass
