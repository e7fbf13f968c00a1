"""Finds the largest packet that a cable passes, from probes of several sizes."""

from tollway.controller.openflow.protocol.ethernet import SMALLEST_PACKET, ProbeSize

CHECK_SECONDS = 2.0
CONFIRMATIONS = 10
"""How often in a row one size has to pass while the next does not. A full queue is not so exact."""

_STEPS = 1024, 256, 64, 16, 4, 1


class MtuSearch:
    """Probes go out in trains, the largest first. The last one has a size that is known to pass,
    and its arrival shows that the others have had their time."""

    def __init__(self) -> None:
        self.is_known = False
        self.too_small: int | None = None
        """The cable's MTU, if that is below what the network needs."""
        self.is_searching = False
        """Whether the next train should follow at once."""
        self._next_check = 0.0
        self._passes = self._arrived = SMALLEST_PACKET
        self._confirmations = 0
        self._is_train_out = False

    def train(self, needed: int, now: float) -> list[ProbeSize]:
        """If one is due."""
        if now < self._next_check and not self.is_searching:
            return []
        if self._is_train_out:
            self._passes, self._confirmations = SMALLEST_PACKET, 0
        sizes = [needed]
        is_narrow = self._passes > SMALLEST_PACKET or self._confirmations > 0
        if is_narrow:
            sizes += [size for step in _STEPS if (size := self._passes + step) < needed]
        if is_narrow or self.is_known:
            self._next_check = now + CHECK_SECONDS
        self._is_train_out, self.is_searching = True, False
        return [*map(ProbeSize, sizes), ProbeSize(self._passes, is_last=True)]

    def arrived(self, probe: ProbeSize, needed: int) -> None:
        largest = max(self._arrived, probe.size)
        self._arrived = SMALLEST_PACKET if probe.is_last else largest
        if not probe.is_last:
            return
        self._is_train_out = False
        if largest >= needed:
            self.is_known, self.too_small = True, None
            self._passes, self._confirmations = SMALLEST_PACKET, 0
            return
        if largest > self._passes:
            self._passes, self._confirmations = largest, 0
        elif probe.size == self._passes:
            self._confirmations += 1
        if self._confirmations >= CONFIRMATIONS:
            self.is_known, self.too_small = True, self._passes
        else:
            self.is_searching = True
