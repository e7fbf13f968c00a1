"""Algorithm 2 of the paper, with Procedures 3 and 4, and its three baselines."""

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np

from tollway.admission.actions import Action, Release
from tollway.admission.ledger import Ledger
from tollway.admission.policies.base import Policy
from tollway.admission.policies.migration import gainful_moves
from tollway.admission.solvers.assignment.approx import pack_by_local_ratio
from tollway.topology.arrays import Floats, Ints


class Online(Policy):
    """Migrates and then releases, once some function has idled for more than σ instance-slots.

    Migration is `gainful_moves` at true costs. Release keeps max(live, predicted) instances of each
    function in each data centre, where the prediction extends the least-squares line through the
    last W live counts. Source: Y. Ma, W. Liang, M. Huang and S. Guo, "Profit Maximization of
    NFV-Enabled Request Admissions in SDNs".
    """

    algorithm = "approx"
    migrates = True
    releases = True

    def observe(self, ledger: Ledger) -> None:
        history = self.memory.get("live", np.empty((0, *ledger.live.shape), np.int64))
        self.memory["live"] = np.concatenate([history, [ledger.live]])[-self.settings.window :]
        self.memory["idle_slots"] = self.memory.get("idle_slots", 0) + ledger.idle.sum(axis=1)

    def adjust(self, ledger: Ledger) -> Iterable[Action] | None:
        idle_slots = self.memory["idle_slots"]
        if idle_slots.max() <= self.settings.threshold or not (self.migrates or self.releases):
            return None
        self.memory["idle_slots"] = np.zeros_like(idle_slots)
        return self._actions(ledger)

    def skip(self, ledger: Ledger, slots: int) -> int:
        idle = ledger.idle.sum(axis=1)
        idle_slots = self.memory.get("idle_slots", np.zeros_like(idle))
        if self.migrates or self.releases:
            ahead = (np.floor(self.settings.threshold) - idle_slots)[idle > 0] // idle[idle > 0]
            slots = int(max(ahead.min(initial=slots), 0))
        if slots:
            for _ in range(min(slots, self.settings.window)):
                self.observe(ledger)
            self.memory["idle_slots"] = idle_slots + slots * idle
        return slots

    def _actions(self, ledger: Ledger) -> Iterator[Action]:
        network, live, idle = ledger.network, ledger.live, ledger.idle
        if self.migrates:
            pack = partial(pack_by_local_ratio, epsilon=self.settings.epsilon)
            moves = gainful_moves(ledger, pack, network.processing_cost, network.instantiation_cost)
            function = ledger.running.requests.chain[moves.row, moves.position]
            vacated = ledger.count(function, ledger.running.datacenter[moves.row, moves.position])
            if network.shares_instances:  # an instance is vacated only by the last of its shares
                after = ledger.apply(moves)
                shared = np.clip(live - after.live, 0, after.idle)
                vacated = np.where(network.is_shared[:, None], shared, vacated)
                live, idle = after.live, after.idle - vacated
            else:
                live = live - vacated + ledger.count(function, moves.datacenter)
                idle = idle - ledger.count(function[~moves.new], moves.datacenter[~moves.new])
            yield moves
            yield Release(vacated)
        if self.releases:
            predicted = predict_next(self.memory["live"])
            kept = instances_to_keep(predicted, live, network.size, network.capacity)
            yield Release(np.clip(live + idle - kept, 0, idle))


class NonMig(Online):
    migrates = False


class NonRel(Online):
    releases = False


class NonMigRel(Online):
    migrates = releases = False


def predict_next(history: Ints) -> Floats:
    """Extend by one step the least-squares line through the values along the first axis."""
    time = np.arange(len(history)) - (len(history) - 1) / 2
    slope = np.tensordot(time, history, axes=1) / (time @ time or 1.0)
    predicted: Floats = history.mean(axis=0) + slope * (time[-1] + 1)
    return predicted


def instances_to_keep(predicted: Floats, live: Ints, size: Ints, capacity: Ints) -> Ints:
    """The larger of prediction and live count, scaled down where a data centre cannot hold it."""
    wanted = np.maximum(np.rint(predicted), live)
    needed = size @ wanted
    share = np.where(needed > capacity, capacity / np.maximum(needed, 1), 1.0)
    kept: Ints = np.floor(wanted * share).astype(np.int64)
    return kept
