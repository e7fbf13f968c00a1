"""What the service asks of the switches and function hosts, and a stand-in without any."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from tollway.admission.flow import Flow
from tollway.admission.requests import Match
from tollway.errors import TollwayError
from tollway.topology.arrays import Ints


class DataplaneError(TollwayError):
    """A switch or a function host refused a change or did not answer. Says which, and why."""


class FlowIntent(NamedTuple):
    """A live request's traffic and the way that it should take."""

    flow: Flow
    match: Match
    """`any` with a port means TCP and UDP. No two live requests can match the same packet."""


class Traffic(NamedTuple):
    """What entered the network for one request, in each direction."""

    packets: int = 0
    bytes: int = 0
    reply_packets: int = 0
    reply_bytes: int = 0


class SwitchStatus(NamedTuple):
    ready: bool
    """Connected, and holding every intended rule. Old paths may still be draining."""
    problem: str | None = None


Changes = Mapping[str, FlowIntent | None]
"""By request id: a new or moved request, or None for one that ends."""

LabelAllocations = Mapping[str, str | None]
"""By request id: what the data plane needs again after a restart, such as the request's labels."""


class PendingChange(Protocol):
    """A change that is installed but carries no traffic yet. Call exactly one of the two methods.

    A restart before the caller has stored the change undoes it, and one after that finishes it.
    """

    @property
    def allocations(self) -> LabelAllocations:
        """To be stored together with the change. None deletes a request's allocation."""

    def activate(self) -> None:
        """Move the traffic. It does not fail: a switch that misses this is reconciled later."""

    def abort(self) -> None:
        """Remove what `prepare` installed."""


class Dataplane(Protocol):
    """One thread at a time starts it or makes a change; any thread may call the rest."""

    name: str

    def start(
        self,
        intents: Mapping[str, FlowIntent],
        allocations: LabelAllocations,
        instances: Ints,
        on_links: Callable[[frozenset[int]], None],
    ) -> None:
        """Take the stored state as the intended one, listen, and reconcile the switches.

        Returns at once. `on_links` gets the links that are down whenever that set changes; it is
        called on another thread and must not block.
        """

    def prepare(self, changes: Changes, instances: Ints) -> PendingChange:
        """Install the new paths beside the old, with `instances[function, datacenter]` instances.

        On return, every switch on a new route has confirmed its rules. If a switch or a function
        host fails, everything is undone and `DataplaneError` is raised. Ending a request never
        fails because of a switch.
        """

    def apply(
        self, changes: Changes, instances: Ints, commit: Callable[[LabelAllocations], None]
    ) -> None:
        """Prepare, commit and activate."""

    def traffic(self, ids: Sequence[str]) -> dict[str, Traffic]:
        """Counts for those of the requests that are live and whose edge switches answer."""

    def switches(self) -> list[SwitchStatus]:
        """In the scenario's order."""

    def stop(self) -> None:
        """Stop within a second, leaving the rules in the switches."""


class _NoChange:
    @property
    def allocations(self) -> LabelAllocations:
        return {}

    def activate(self) -> None:
        pass

    def abort(self) -> None:
        pass


@dataclass
class DryRun:
    """Accepts every change and steers nothing."""

    name: str = field(default="dry-run", init=False)

    def start(
        self,
        intents: Mapping[str, FlowIntent],
        allocations: LabelAllocations,
        instances: Ints,
        on_links: Callable[[frozenset[int]], None],
    ) -> None:
        pass

    def prepare(self, changes: Changes, instances: Ints) -> PendingChange:
        return _NoChange()

    def apply(
        self, changes: Changes, instances: Ints, commit: Callable[[LabelAllocations], None]
    ) -> None:
        commit({})

    def traffic(self, ids: Sequence[str]) -> dict[str, Traffic]:
        return {}

    def switches(self) -> list[SwitchStatus]:
        return []

    def stop(self) -> None:
        pass
