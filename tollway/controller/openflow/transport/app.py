"""The Ryu application. It runs on os-ken and on Ryu, and only turns their events into calls.

The framework does the handshake, and tells other applications of every message that is not an
answer to Tollway.
"""

import threading
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, Protocol

from tollway.controller.openflow.protocol import bundles, codec
from tollway.controller.openflow.protocol.codec import Type
from tollway.controller.openflow.protocol.queries import PortState as PortState
from tollway.controller.openflow.transport.connection import Connection
from tollway.controller.openflow.transport.framework import Framework
from tollway.controller.openflow.transport.session import CLOSING_XID, Session

Handler = Callable[[Any, Any], None]

_AUXILIARY_ID_AT = 21
_ONF = bundles.ONF_ID.to_bytes(4)
_REFUSED: dict[int, str] = {
    Type.FLOW_MOD: "a rule",
    Type.METER_MOD: "a meter",
    Type.GROUP_MOD: "a group",
    Type.EXPERIMENTER: "a bundle of rules",
}


class Peers(Protocol):
    """Called on the server's thread, which must not be kept waiting."""

    def connected(self, dpid: int, session: Session, ports: Mapping[int, PortState]) -> None: ...

    def disconnected(self, dpid: int, session: Session) -> None: ...

    def port_changed(self, dpid: int, port: int, state: PortState | None) -> None:
        """Without a state, the port is gone."""

    def packet_arrived(self, dpid: int, message: bytes) -> bool:
        """Returns whether the packet-in was Tollway's own, which no other application sees."""

    def wrong_version(self, dpid: int, address: str, versions: str) -> None: ...

    def is_switch(self, dpid: int) -> bool:
        """Other applications hear only of switches."""

    def tick(self, now: float) -> None:
        """Called about every `TICK_SECONDS`, with the server's clock."""


@cache
def application_class(framework: Framework) -> type:
    """The classes are made here because their bases depend on the framework."""
    events, handler = framework.ofp_event, framework.handler

    def on(kind: Any, *states: str) -> Callable[[Handler], Handler]:
        return lambda method: handler.set_ev_cls(kind, [handler.MAIN_DISPATCHER, *states])(method)

    class Datapath(framework.controller.Datapath):  # type: ignore[name-defined,misc]
        """Has no tasks of its own: the server reads and writes for it."""

        state: str
        is_auxiliary = False
        """A switch may open further connections for its packet-ins. They come and go unnoticed."""

        def __init__(self, app: "Application", connection: Connection, session: Session) -> None:
            self.app, self.connection, self.session = app, connection, session
            host, _, port = connection.address.rpartition(":")
            super().__init__(connection.socket, (host, int(port)))
            self.socket.setblocking(False)
            self.send_msg(self.ofproto_parser.OFPHello(self))

        @property
        def has_joined(self) -> bool:
            return bool(self.state == handler.MAIN_DISPATCHER)

        def send(self, data: bytes, close_socket: bool = False) -> bool:
            self.connection.send(data)
            if close_socket:
                self.connection.shutdown()
            return self.connection.is_open

        def set_xid(self, message: Any) -> int:
            self.xid: int = max((self.xid + 1) & self.ofproto.MAX_XID, CLOSING_XID + 1)
            message.set_xid(self.xid)
            return self.xid

        def set_state(self, state: str) -> None:
            if self.state != state:
                self.state = state
                event = events.EventOFPStateChange(self)
                event.state = state
                self.app.dispatch(event, self)

        def close(self) -> None:
            self.is_active = False
            self.session.close()
            if not self.is_auxiliary:
                self.set_state(handler.DEAD_DISPATCHER)

        def receive(self, data: bytes) -> None:
            """What is frequent or long skips the framework, which is slow to parse it."""
            version, kind, size, xid = codec.HEADER.unpack_from(data)
            if version != codec.VERSION and kind != Type.HELLO:
                raise ValueError(f"it sent a message of version {version}")
            if kind == Type.FEATURES_REPLY and not self.has_joined and data[_AUXILIARY_ID_AT]:
                self.id, self.state = int.from_bytes(data[8:16]), handler.MAIN_DISPATCHER
                self.is_auxiliary = True
                return None
            if kind == Type.PORT_STATUS and (self.is_auxiliary or not self.has_joined):
                return None  # The framework has no list of ports yet. They are read later.
            if self.has_joined:
                if kind == Type.BARRIER_REPLY and xid <= CLOSING_XID:
                    return self.session.received_barrier() if xid == CLOSING_XID else None
                if kind in (Type.MULTIPART_REPLY, Type.ROLE_REPLY) and not xid:
                    return self.session.received_part(data)
                if (
                    kind == Type.EXPERIMENTER
                    and not xid
                    and data.startswith(_ONF, codec.HEADER.size)
                ):
                    return None  # A bundle's outcome shows in the errors, or in their absence.
                is_packet = kind == Type.PACKET_IN and self.session.is_heard
                if is_packet and self.app.peers.packet_arrived(self.id, data):
                    return None
            if message := framework.ofproto_parser.msg(self, version, kind, size, xid, data):
                self.app.dispatch(events.ofp_msg_to_ev(message), self)
            return None

    class Application(framework.application):  # type: ignore[name-defined,misc]
        OFP_VERSIONS = (codec.VERSION,)
        peers: Peers
        is_loaded_by_tollway = False

        def __init__(self, *arguments: Any, **contexts: Any) -> None:
            super().__init__(*arguments, **contexts)
            self.is_stopped = threading.Event()

        def run_controller(self) -> None:
            """Under the user's own manager: run all of Tollway, until `is_stopped`."""
            raise NotImplementedError

        def stop(self) -> None:
            self.is_stopped.set()

        def start(self) -> Any:
            """Stand in for the framework's listener, which cannot be stopped or use a free port."""
            self.handshake = framework.app_manager.lookup_service_brick(events.NAME)
            self.handshake.start = lambda: None
            self.handshake.unregister_observer_all_event(self.name)
            return None if self.is_loaded_by_tollway else framework.hub.spawn(self.run_controller)

        def open(self, connection: Connection, session: Session) -> Datapath:
            return Datapath(self, connection, session)

        def dispatch(self, event: Any, datapath: Datapath) -> None:
            """Other applications get the event in their queues; the handshake and we, at once."""
            state = datapath.state
            dpid = getattr(getattr(event, "msg", None), "datapath_id", datapath.id)
            if dpid is None or self.peers.is_switch(dpid):
                self.handshake.send_event_to_observers(event, state)
            for application in (self.handshake, self):
                for handle in application.get_handlers(event, state):
                    handle(event)

        @on(events.EventOFPStateChange, handler.DEAD_DISPATCHER)
        def state_changed(self, event: Any) -> None:
            datapath = event.datapath
            if datapath.has_joined:
                ports = {
                    number: _port_state(port)
                    for number, port in datapath.ports.items()
                    if number <= codec.MAX_PORT
                }
                self.peers.connected(datapath.id, datapath.session, ports)
            elif datapath.id is not None:
                self.peers.disconnected(datapath.id, datapath.session)

        @on(events.EventOFPErrorMsg)
        def refused(self, event: Any) -> None:
            # A probe may be refused because its port has just gone, and belongs to no request.
            if not event.msg.xid and bytes(event.msg.data[1:2]) != bytes([Type.PACKET_OUT]):
                event.msg.datapath.session.received_failure(_refusal(event.msg))

        @on(events.EventOFPExperimenter)
        def agent_spoke(self, event: Any) -> None:
            message = event.msg
            if message.experimenter == codec.EXPERIMENTER_ID:
                message.datapath.session.received_experiment(message.exp_type, bytes(message.data))

        @on(events.EventOFPFlowRemoved)
        def tables_wiped(self, event: Any) -> None:
            if codec.is_our_cookie(event.msg.cookie):
                event.msg.datapath.session.request_resync()

        @on(events.EventOFPPortStatus)
        def port_changed(self, event: Any) -> None:
            datapath, port = event.msg.datapath, event.msg.desc
            exists = event.msg.reason != datapath.ofproto.OFPPR_DELETE
            if port.port_no <= codec.MAX_PORT and datapath.session.is_heard:
                state = _port_state(port) if exists else None
                self.peers.port_changed(datapath.id, port.port_no, state)

    return Application


def _port_state(port: Any) -> PortState:
    return PortState.of(port.config, port.state, port.hw_addr)


def _refusal(error: Any) -> str:
    ofproto = error.datapath.ofproto
    subject = _REFUSED.get(int.from_bytes(error.data[1:2]), "a message")
    if error.type == ofproto.OFPET_EXPERIMENTER:
        return f"refused {subject}: error {error.exp_type} of vendor {error.experimenter:#x}"
    return f"refused {subject}: {ofproto.ofp_error_code_to_str(error.type, error.code)}"
