"""When to release instances that cost money while they are idle."""

from collections.abc import Iterable

import numpy as np

from tollway.admission.actions import Action, Release
from tollway.admission.ledger import Ledger
from tollway.admission.policies.base import Policy
from tollway.topology.arrays import Floats


class ReleasesIdle(Policy):
    """Releases an idle instance before it has cost more than a new one would.

    This is the break-even rule of the ski rental problem, which needs no forecast. Each function in
    each data centre has one clock, which runs while any of its instances is idle. When that is due,
    those go that were idle all along.
    """

    def observe(self, ledger: Ledger) -> None:
        self._wait(ledger, 1)

    def adjust(self, ledger: Ledger) -> Iterable[Action] | None:
        if not ledger.network.has_idle_costs:
            return None
        waited, least = self._clocks(ledger)
        is_due = waited >= _patience(ledger)
        self.memory["idle_clocks"] = np.array([waited * ~is_due, least])
        released = (is_due * np.where(waited > 0, least, ledger.idle)).astype(np.int64)
        return [Release(released)] if released.any() else None

    def skip(self, ledger: Ledger, slots: int) -> int:
        if ledger.network.has_idle_costs:
            left = (_patience(ledger) - self._clocks(ledger)[0] - 1)[ledger.idle > 0]
            if slots := int(max(left.min(initial=slots), 0)):
                self._wait(ledger, slots)
        return slots

    def _clocks(self, ledger: Ledger) -> tuple[Floats, Floats]:
        """For how many slots some instances have been idle, and the fewest that were."""
        waited, least = self.memory.get("idle_clocks", np.zeros((2, *ledger.idle.shape)))
        return waited, np.minimum(least, ledger.idle)

    def _wait(self, ledger: Ledger, slots: int) -> None:
        if ledger.network.has_idle_costs:
            waited, least = self._clocks(ledger)
            least = np.where(waited > 0, least, ledger.idle)
            self.memory["idle_clocks"] = np.array([(waited + slots) * (ledger.idle > 0), least])


def _patience(ledger: Ledger) -> Floats:
    """`[function, datacenter]`: the idle slots that cost no more than a new instance."""
    new, idle = ledger.network.instantiation_cost, ledger.network.idle_cost
    slots: Floats = np.floor(np.divide(new, idle, out=np.full(idle.shape, np.inf), where=idle > 0))
    return slots
