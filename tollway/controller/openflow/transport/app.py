"""The Ryu application. It runs on os-ken and on Ryu, and only turns their events into calls."""

import threading
from collections.abc import Callable, Mapping
from typing import Any, Protocol

from tollway.controller.openflow import codec
from tollway.controller.openflow.transport.channel import Channel
from tollway.controller.openflow.transport.framework import Framework
from tollway.controller.openflow.transport.session import Session

HANDSHAKE_SECONDS = 20.0

Handler = Callable[[Any, Any], None]


class Peers(Protocol):
    """Called on each connection's own thread, which must not be kept waiting."""

    def connected(self, datapath_id: int, session: Session, ports: Mapping[int, bool]) -> None:
        """`ports` tells for each port number whether it is up."""

    def port_changed(self, datapath_id: int, port: int, is_up: bool) -> None: ...

    def wrong_version(self, datapath_id: int | None, address: str, versions: str) -> None: ...


class Application(Protocol):
    def serve(self, channel: Channel, address: str) -> None:
        """Speak OpenFlow 1.3 with one peer until it goes."""


def create_application(framework: Framework, peers: Peers) -> Application:
    """The classes are made here because their bases depend on the framework."""
    events, handler = framework.ofp_event, framework.handler
    framework.ofproto_protocol.set_app_supported_versions([codec.VERSION])

    def on(*kinds: Any) -> Callable[[Handler], Handler]:
        return lambda method: handler.set_ev_cls(list(kinds), handler.MAIN_DISPATCHER)(method)

    class Datapath(framework.controller.Datapath):  # type: ignore[name-defined,misc]
        session: Session
        impatience: threading.Timer

        def set_state(self, state: str) -> None:
            # The framework would look for one global application; ours may be one of several.
            self.ofp_brick = application
            is_joining = state == handler.MAIN_DISPATCHER != self.state
            super().set_state(state)
            if is_joining:
                self.impatience.cancel()
                ports = {number: _is_up(self, port) for number, port in self.ports.items()}
                peers.connected(self.id, self.session, ports)

        def _recv_loop(self) -> None:
            try:
                super()._recv_loop()
            finally:
                self.session.close()
                self.send(b"", close_socket=True)  # os-ken's sender would wait for ever.

    class Tollway(framework.ofp_handler.OFPHandler):  # type: ignore[name-defined,misc]
        """Inherits the handshake and the answers to echo requests."""

        def serve(self, channel: Channel, address: str) -> None:
            channel.wait_readable = framework.wait_readable
            datapath = Datapath(channel, address)
            datapath.session = Session(channel, address)
            channel.divert = datapath.session.take_statistics
            datapath.impatience = threading.Timer(HANDSHAKE_SECONDS, channel.shutdown)
            datapath.impatience.start()
            try:
                datapath.serve()
            finally:
                datapath.impatience.cancel()
                framework.leave_thread()

        @on(events.EventOFPBarrierReply)
        def barrier_answered(self, event: Any) -> None:
            event.msg.datapath.session.received_barrier()

        @on(events.EventOFPErrorMsg)
        def error_msg_handler(self, event: Any) -> None:
            event.msg.datapath.session.received_failure(_refusal(event.msg))

        @on(events.EventOFPExperimenter)
        def agent_failed(self, event: Any) -> None:
            if event.msg.experimenter == codec.EXPERIMENTER_ID:
                reason = bytes(event.msg.data).decode(errors="replace")
                event.msg.datapath.session.received_failure(f"failed: {reason}")

        @on(events.EventOFPFlowRemoved)
        def tables_wiped(self, event: Any) -> None:
            event.msg.datapath.session.request_resync()

        @on(events.EventOFPPortStatus)
        def port_status_handler(self, event: Any) -> None:
            datapath, port = event.msg.datapath, event.msg.desc
            exists = event.msg.reason != datapath.ofproto.OFPPR_DELETE
            peers.port_changed(datapath.id, port.port_no, exists and _is_up(datapath, port))

    application = Tollway()
    handler.register_instance(application)
    return application


def _is_up(datapath: Any, port: Any) -> bool:
    ofproto = datapath.ofproto
    return not (port.state & ofproto.OFPPS_LINK_DOWN or port.config & ofproto.OFPPC_PORT_DOWN)


def _refusal(error: Any) -> str:
    ofproto = error.datapath.ofproto
    subjects = {bytes([codec.Type.FLOW_MOD]): "a rule", bytes([codec.Type.METER_MOD]): "a meter"}
    subject = subjects.get(bytes(error.data[1:2]), "a message")
    if error.type == ofproto.OFPET_EXPERIMENTER:
        return f"refused {subject}: error {error.exp_type} of vendor {error.experimenter:#x}"
    return f"refused {subject}: {ofproto.ofp_error_code_to_str(error.type, error.code)}"
