"""The server, for the data plane that works in positions."""

from collections.abc import Mapping
from typing import Any

from tollway.controller.openflow.transport.app import PortState
from tollway.controller.openflow.transport.applications import Applications, OtherApps
from tollway.controller.openflow.transport.server import OpenFlowServer
from tollway.controller.openflow.transport.session import Session
from tollway.controller.openflow.transport.tls import Tls


class Listener(OpenFlowServer):
    def __init__(
        self, address: tuple[str, int], tls: Tls | None, framework: str, peers: Any, most: int
    ) -> None:
        super().__init__(address, tls, Applications(framework, OtherApps()), self)
        self.max_connections = most
        self._told = peers

    def connected(self, dpid: int, session: Session, ports: Mapping[int, PortState]) -> None:
        self._told.connected(dpid, session, {port: each.is_up for port, each in ports.items()})

    def disconnected(self, dpid: int, session: Session) -> None:
        pass

    def port_changed(self, dpid: int, port: int, state: PortState | None) -> None:
        self._told.port_changed(dpid, port, bool(state and state.is_up))

    def packet_arrived(self, dpid: int, message: bytes) -> bool:
        return False

    def wrong_version(self, dpid: int, address: str, versions: str) -> None:
        self._told.wrong_version(dpid, address, versions)

    def is_switch(self, dpid: int) -> bool:
        return True

    def tick(self, now: float) -> None:
        pass
