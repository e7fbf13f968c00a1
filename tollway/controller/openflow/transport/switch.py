"""One connection of one of the scenario's switches: what it can do, and whether it is ready."""

from collections.abc import Callable, Generator, Iterable
from typing import TypeVar

from tollway.controller.dataplane import DataplaneError
from tollway.controller.openflow.protocol import codec, ndp, queries
from tollway.controller.openflow.protocol.bundles import bundle_if_many
from tollway.controller.openflow.protocol.codec import EtherType, Field, FragmentMode, MeterFlag
from tollway.controller.openflow.protocol.meter_ids import MeterIds
from tollway.controller.openflow.protocol.queries import Features
from tollway.controller.openflow.transport.session import OnDone, PendingRequest, Session

ANSWER_SECONDS = 3.0
SECONDS_PER_MESSAGE = 0.001
READ_SECONDS = 30.0

_METER_ADVICE = (
    ". Open vSwitch has them from 2.10 on, with Linux 4.15 or the userspace datapath; if it has"
    " lost them in a restart, delete its datapath with `ovs-dpctl del-dp` and restart it again"
)
_TRIAL_ID = codec.OWN_IDS[-1]
_METER_TRIAL = codec.meter(_TRIAL_ID, 1000, 1000)
_PACKET_METER_TRIAL = codec.meter(_TRIAL_ID, 100, 100, MeterFlag.PKTPS | MeterFlag.BURST)
_GROUP_TRIAL = codec.group(_TRIAL_ID, [])
_NO_PACKET = codec.match(
    codec.field(Field.ETH_TYPE, EtherType.IPV4.to_bytes(2)), codec.field(Field.ETH_SRC, b"\xff" * 6)
)
_CONNTRACK_TRIAL = (0, 0xFFFF, _NO_PACKET), codec.apply(codec.conntrack())
_ARP_FIELDS = {
    Field.ARP_OP: 2,
    Field.ARP_SPA: 4,
    Field.ARP_TPA: 4,
    Field.ARP_SHA: 6,
    Field.ARP_THA: 6,
}
_NO_ARP = codec.match(
    codec.field(Field.ETH_TYPE, EtherType.ARP.to_bytes(2)),
    codec.field(Field.ETH_SRC, b"\xff" * 6),
    *(codec.field(name, bytes(size)) for name, size in _ARP_FIELDS.items() if size < 6),
)
_ARP_TRIAL = (
    (0, 0xFFFF, _NO_ARP),
    codec.apply(b"".join(codec.set_field(name, bytes(size)) for name, size in _ARP_FIELDS.items())),
)
_NO_SOLICITATION = codec.match(ndp.IS_SOLICITATION, codec.field(Field.ETH_SRC, b"\xff" * 6))
_NDP_TRIAL = (0, 0xFFFF, _NO_SOLICITATION), ndp.TURN_SOLICITATION
_IPV6_ENDS = (
    codec.field(name, bytes(16), b"\xff" + bytes(15)) for name in (Field.IPV6_SRC, Field.IPV6_DST)
)
_IPV6_TRIAL = (0, 0xFFFF, codec.match(_NO_SOLICITATION, *_IPV6_ENDS)), b""

Result = TypeVar("Result")
Condition = Callable[[], bool]
Task = Generator[Condition, None, Result]
"""Work that yields each condition that it has to wait for."""


def timeout_for(messages: int) -> float:
    return ANSWER_SECONDS + messages * SECONDS_PER_MESSAGE


class ManagedSwitch:
    """`wake` is called, on any thread, when a task that waits for this switch may go on."""

    def __init__(self, dpid: int, session: Session, wake: Callable[[], None]) -> None:
        self.dpid = dpid
        self.session = session
        self.features: Features | None = None
        self.problem: str | None = None
        self.sending_mbps: dict[int, float] = {}
        """By port, between the last two heartbeats."""
        self.is_following = False
        """Whether changes must be sent to the switch. If not, the next reconciling covers them."""
        self.is_confirmed = self.needs_resync = False
        self.wake: Callable[..., None] = lambda *_: wake()
        session.request_resync = self.request_resync
        session.on_silence = self._fell_silent

    @property
    def is_ready(self) -> bool:
        return self.is_confirmed and not self.needs_resync

    @property
    def limitations(self) -> tuple[str, ...]:
        lacks = []
        if self.features and not self.features.fast_failover:
            lacks.append(
                "it has no fast-failover groups, so the controller has to reroute round a failed"
                " link"
            )
        if self.features and not self.features.conntrack:
            lacks.append("it has no connection tracker, so it drops IP fragments")
        if self.features and not (self.features.open_vswitch or self.features.rewrites_arp):
            lacks.append("it cannot answer ARP, so its hosts need the controller to start sending")
        return tuple(lacks)

    @property
    def ipv6_limitations(self) -> tuple[str, ...]:
        if not self.features or self.features.rewrites_ndp:
            return ()
        if not self.features.matches_ipv6:
            return ("it cannot match IPv6, so no IPv6 request can have a host or a function on it",)
        return ("it cannot answer neighbour discovery, so its hosts need the controller for IPv6",)

    def request_resync(self) -> None:
        self.needs_resync = True
        self.wake()

    def send(
        self, changes: Iterable[bytes], timeout: float, on_done: OnDone = lambda _: None
    ) -> PendingRequest:
        join = bundle_if_many if self.features and self.features.open_vswitch else b"".join
        return self.session.request(codec.in_order(changes, join), timeout, on_done)

    def read(self) -> PendingRequest:
        has_groups = bool(self.features and self.features.fast_failover)
        question = queries.ask_for_entries(groups=has_groups)
        return self.session.request(question, READ_SECONDS, self.wake)

    def await_reading(self, pending: PendingRequest) -> Task[None]:
        yield pending.is_over
        if not pending.done.is_set():
            self.session.close()
        if self.session.closed.is_set():
            pending.wait()

    def learn_features(self) -> Task[Features]:
        features = queries.read_features((yield from self._ask(queries.ask_for_features())).parts)
        # Some switches get their bitmaps wrong, or do not say, so they are asked to do the thing.
        features = features._replace(meters=features.meters or len(codec.REQUEST_METERS))
        yield from self._fit_meters(features)
        if not features.fast_failover:
            features = features._replace(fast_failover=not (yield from self._refusal(_GROUP_TRIAL)))
        if features.open_vswitch:
            features = features._replace(conntrack=not (yield from self._refusal(_CONNTRACK_TRIAL)))
            features = features._replace(rewrites_ndp=not (yield from self._refusal(_NDP_TRIAL)))
        else:
            features = features._replace(rewrites_arp=not (yield from self._refusal(_ARP_TRIAL)))
            features = features._replace(matches_ipv6=not (yield from self._refusal(_IPV6_TRIAL)))
        # A later fragment has no ports, so without reassembly it could take another request's path.
        mode = FragmentMode.NORMAL if features.conntrack else FragmentMode.DROP
        yield from self._ask(codec.set_fragment_mode(mode))
        return features

    def _fit_meters(self, features: Features) -> Task[None]:
        """Only Open vSwitch is known to take any id for a meter, and only in its later versions."""
        self.session.meter_ids = None
        if features.open_vswitch and not (
            (yield from self._refusal(_METER_TRIAL))
            or (yield from self._refusal(_PACKET_METER_TRIAL))
        ):
            return
        ids = self.session.meter_ids = MeterIds(features.meters)
        yield from self._ask(queries.ask_for_entries(groups=False))
        if ids.is_full:
            return  # It has meters, then, and no room for a trial.
        if refusal := (yield from self._refusal(_METER_TRIAL)):
            raise DataplaneError(
                f"{self.session.name} has no meters, which limit each request's bandwidth"
                f" (it {refusal}){_METER_ADVICE * features.open_vswitch}"
            )
        ids.counts_packets = not (yield from self._refusal(_PACKET_METER_TRIAL))

    def _refusal(self, entry: codec.TableEntry) -> Task[str | None]:
        """Why the switch does not take this entry. It does not keep it either way."""
        added = self.session.request(codec.add(*entry), READ_SECONDS)
        yield from self._ask(codec.delete(entry[0]))
        # A killed controller may have left the entry, and a full table may have room later.
        is_able = any(code in (added.failure or "") for code in ("_EXISTS", "OUT_OF_METERS"))
        return None if is_able else added.failure

    def _ask(self, messages: bytes) -> Task[PendingRequest]:
        """For a question that the switch may refuse."""
        pending = self.session.request(messages, READ_SECONDS, self.wake)
        yield from self.await_reading(pending)
        return pending

    def _fell_silent(self) -> None:
        # The connection stays: an undo must reach the switch right behind what it undoes.
        self.problem = f"{self.session.name} does not answer"
        self.request_resync()
