"""Which links are down, from what the switches say of their ports."""

import threading
from collections.abc import Callable, Mapping

from tollway.topology.addressing import HOST_PORT, Wiring


class Links:
    """A link is down while either end says so. A switch that is away keeps its last word."""

    def __init__(self, layout: Wiring) -> None:
        self._link_at: list[dict[int, int]] = [{} for _ in layout.scenario.switches]
        for link, cable in enumerate(layout.cables):
            self._link_at[cable.switch][cable.port] = link
            self._link_at[cable.other_switch][cable.other_port] = link
        self._unheard = set(range(len(self._link_at)))
        self._down_ends: set[tuple[int, int]] = set()
        self._told: frozenset[int] | None = None
        self._lock = threading.Lock()
        self.on_change: Callable[[frozenset[int]], None] = lambda _: None

    def switch_connected(self, switch: int, ports: Mapping[int, bool]) -> None:
        # A missing port is a missing cable, unless the switch has not been given its ports yet.
        has_ports = HOST_PORT in ports
        self._unheard.discard(switch)
        self.update(switch, dict.fromkeys(self._link_at[switch], not has_ports) | dict(ports))

    def update(self, switch: int, ports: Mapping[int, bool]) -> None:
        with self._lock:
            for port, is_up in ports.items():
                if is_up:
                    self._down_ends.discard((switch, port))
                elif port in self._link_at[switch]:
                    self._down_ends.add((switch, port))
            down = frozenset(self._link_at[end][port] for end, port in self._down_ends)
            too_early_to_say = self._told is None and not down and self._unheard
            if down != self._told and not too_early_to_say:
                self._told = down
                self.on_change(down)
