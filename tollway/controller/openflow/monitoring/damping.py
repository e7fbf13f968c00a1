"""Flap damping, after RFC 2439: each failure adds a penalty, which fades with time."""

from collections.abc import Hashable
from dataclasses import dataclass, field


@dataclass
class FlapDamping:
    half_life: float = 8.0
    """In seconds."""
    suppress_above: float = 2.5
    """So the third failure within a few seconds is the first to keep a link out."""
    reuse_below: float = 1.5
    ceiling: float = 8.0
    """So a link that has settled is back within 20 s."""
    suppressed: set[Hashable] = field(default_factory=set, init=False)
    _penalties: dict[Hashable, tuple[float, float]] = field(default_factory=dict, init=False)

    def failed(self, part: Hashable, now: float) -> None:
        penalty = min(self._penalty(part, now) + 1, self.ceiling)
        self._penalties[part] = penalty, now
        if penalty > self.suppress_above:
            self.suppressed.add(part)

    def release(self, now: float) -> bool:
        """End the suppression of those that have settled. Returns whether there were any."""
        settled = {part for part in self.suppressed if self._penalty(part, now) < self.reuse_below}
        self.suppressed -= settled
        return bool(settled)

    def _penalty(self, part: Hashable, now: float) -> float:
        penalty, then = self._penalties.get(part, (0.0, now))
        return float(penalty * 0.5 ** ((now - then) / self.half_life))
