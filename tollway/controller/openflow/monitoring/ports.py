"""What the controller has seen on the connected switches' ports."""

from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

from tollway.controller.openflow.monitoring.mtu import MtuSearch
from tollway.controller.openflow.protocol import ethernet
from tollway.controller.openflow.transport.app import PortState
from tollway.topology.inventory import Attachment, Interface, InventoryHost, InventoryLink

MAX_LOST_MARKERS = 3

Plugged = InventoryLink | InventoryHost | Attachment | None


class DatapathPort(NamedTuple):
    """A port, or one VLAN on it, of a switch that may not be in the scenario."""

    dpid: int
    port: int
    vlan: int = 0

    @property
    def interface(self) -> Interface:
        return Interface(self.port, self.vlan)


@dataclass(eq=False)
class Port:
    """What has been seen on a port since it last came up or went down."""

    place: DatapathPort
    state: PortState
    plugged: Plugged
    """What the scenario expects here."""
    token: bytes = field(default_factory=ethernet.new_token)
    has_answered: bool = False
    is_silent: bool = False
    leads_to: DatapathPort | None = None
    """Where its probes come out."""
    stranger: str | None = None
    """Who spoke here while the expected host or router did not."""
    unanswered_since: float | None = None
    probed_at: float = -inf
    answered_at: float = -inf
    misses: int = 0
    mtu: MtuSearch = field(default_factory=MtuSearch)
    far_received: int | None = None
    """The bytes that the far end of its link has received, as read since the first miss."""
    far_received_at: float = -inf
    """When that count was last seen to grow."""
    not_live_since: float | None = None
    router_forwards: bool = False
    router_target: int = 0
    """Which host its probes are addressed to."""
    vlans: dict[int, "Port"] = field(default_factory=dict)
    """Each tagged host is watched as if it had a port of its own."""


@dataclass(eq=False)
class ProbedSwitch:
    ports: dict[int, Port] = field(default_factory=dict)
    reports_liveness: bool = False
    next_regular_round: float = 0.0
    marker_sent_at: float | None = None
    lost_markers: int = 0
    """In a row. After the first, one counts only if the switch `has_replied` to a later barrier."""
    has_replied: bool = False
    awaited: set[Port] = field(default_factory=set)
    """The ports that are probed at every tick, until they answer or count as silent."""

    @property
    def swallows_probes(self) -> bool:
        return self.lost_markers >= MAX_LOST_MARKERS
