"""Sends changes and questions to the scenario's switches, by name."""

import threading
from collections.abc import Collection, Iterable, Mapping, Sequence

from tollway.controller.dataplane import DataplaneError
from tollway.controller.openflow.peers import NetworkPeers
from tollway.controller.openflow.protocol import codec
from tollway.controller.openflow.transport.session import PendingRequest
from tollway.controller.openflow.transport.switch import ANSWER_SECONDS, timeout_for
from tollway.errors import quoted

COUNT_SECONDS = 1.0


class SwitchNetwork:
    """`lock` guards the order in which changes are sent: `require` and `send` need it held."""

    def __init__(self, peers: NetworkPeers, lock: threading.Condition) -> None:
        self.peers = peers
        self._lock = lock

    def are_ready(self, names: Iterable[str]) -> bool:
        known = (name for name in names if name in self.peers.inventory.switches)
        return all((switch := self.peers.switch(name)) and switch.is_ready for name in known)

    def are_ready_or_dead(self, names: Iterable[str] | None = None) -> bool:
        """Whether none of these, or of all switches, can be forwarding by outdated rules.

        One that has only lost its connection to the controller can, for any length of time.
        """
        dead = self.peers.monitor.health.dead_switches
        names = self.peers.inventory.switches if names is None else names
        return self.are_ready(name for name in names if name not in dead)

    def require(self, names: Collection[str]) -> None:
        """Raise unless all hold their rules. Lets go of the lock while one is being reconciled."""
        peers = self.peers

        def is_settled(name: str) -> bool:
            if switch := peers.switch(name):
                return switch.is_ready or switch.problem is not None
            known = peers.inventory.switches.get(name)
            return not known or known.dpid not in peers.prober.switches

        self._lock.wait_for(lambda: all(map(is_settled, names)), ANSWER_SECONDS)
        for name in sorted(names):
            if not ((switch := peers.switch(name)) and switch.is_ready):
                raise DataplaneError(peers.status(name).problem)

    def send(
        self,
        messages: Mapping[str, Sequence[bytes]],
        required: Collection[str] = (),
        ahead: int = 0,
    ) -> list[PendingRequest]:
        """A disconnected switch that is not `required` is skipped, and reconciled on its return.

        Switches may share one process, so each gets time for all messages, and for those `ahead`.
        """
        timeout = timeout_for(ahead + sum(map(len, messages.values())))
        requests = []
        # The longest first, since Open vSwitch takes a few messages from each switch in turn.
        for name, batch in sorted(messages.items(), key=lambda item: -len(item[1])):
            switch = self.peers.switch(name)
            if switch and switch.is_following:
                pending = switch.send(batch, timeout)
                if name in required or not switch.problem:
                    requests.append(pending)
            elif name in required:
                raise DataplaneError(f"switch {quoted(name)} has disconnected")
        return requests

    def packet_out(self, name: str, actions: bytes, frame: bytes) -> None:
        if switch := self.peers.switch(name):
            switch.session.send(codec.packet_out(actions, frame))

    def ask(self, questions: Mapping[str, bytes]) -> dict[str, list[bytes]]:
        """The switches' replies. One that is not ready is left out, and a slow one cut short."""
        requests = {
            name: switch.session.request(question, COUNT_SECONDS)
            for name, question in questions.items()
            if (switch := self.peers.switch(name)) and switch.is_ready
        }
        return {name: pending.parts_so_far() for name, pending in requests.items()}
