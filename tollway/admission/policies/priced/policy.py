"""An online policy that charges requests for the capacity that they keep from later ones."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from tollway.admission.actions import Action, Release
from tollway.admission.batch import Batch
from tollway.admission.ledger import Ledger
from tollway.admission.policies.idle import ReleasesIdle
from tollway.admission.policies.migration import gainful_moves
from tollway.admission.policies.priced import history
from tollway.admission.policies.priced.forecast import Forecast, Present
from tollway.admission.policies.priced.history import NO_ROWS, Rows, Tally
from tollway.admission.policies.priced.occupancy import still_held
from tollway.admission.policies.priced.parameters import PARAMETERS
from tollway.admission.policies.priced.prices import (
    BidPrices,
    PricedBatch,
    Timing,
    compute_prices,
    slots_to_horizon,
)
from tollway.admission.policies.priced.steady_state import SteadyState
from tollway.admission.profit import revenue
from tollway.admission.requests import NONE, Requests
from tollway.admission.solvers.assignment.auction import pack_by_auction
from tollway.admission.solvers.release import instances_to_release
from tollway.topology.arrays import Floats, Ints
from tollway.topology.network import Renumbering
from tollway.topology.units import to_megabits


class _Basis(NamedTuple):
    """What was true when the prices were computed."""

    slot: int
    period: int
    arrivals: int
    """`Tally.total`."""
    usable: int
    """The arcs that were up and the functions that were on offer, counted together."""
    for_one_batch: int
    """Whether the prices rest on a batch that is not expected again."""


class Priced(ReleasesIdle):
    """Bid-price control: a request is admitted if it earns more than the resources that it holds
    are expected to earn from later requests.

    It remembers a sample of past requests (`history`), and forecasts from it (`forecast`). One
    linear program then prices instances and links (`steady_state`), and another prices capacity in
    each coming period (`lookahead`). The prices steer decisions and never enter the profit.

    A lone request never raises the prices that it meets, and neither does a refusal just before it.
    """

    def observe(self, ledger: Ledger) -> None:
        super().observe(ledger)
        if self._slots_until_stale(ledger) == 0:
            self._update_prices(ledger)

    def observe_change(self, ledger: Ledger, before: Requests, after: Requests) -> None:
        if "tally" not in self.memory:
            return
        memory, slot = self.memory, before.slot.item(0)
        memory.pop("settled", None)
        revision = history.as_revision(before, after)
        memory["revisions"] = history.joined(memory.get("revisions", NO_ROWS), revision)
        if not len(after) and slot == self._tally().slot:
            memory["tally"] = np.array(self._tally().without_one())
        if "basis" in memory and slot <= self._basis().slot:
            lost = revenue(ledger.network, before).sum() - revenue(ledger.network, after).sum()
            memory["withdrawn"] = np.array(memory.get("withdrawn", 0.0) + lost)
        self._remember(ledger, NO_ROWS)

    def adjust(self, ledger: Ledger) -> Iterable[Action] | None:
        releases = list(super().adjust(ledger) or ())
        for release in releases:
            ledger = ledger.apply(release)
        return [*releases, *(self._migrations(ledger) or ())] or None

    def _migrations(self, ledger: Ledger) -> Iterable[Action] | None:
        if self._is_settled(ledger):
            return None
        network, prices = ledger.network, self._prices()
        # Moves are chosen without the prices of links, so there are none if links are scarcer.
        channel_charge = np.append(prices.arc_charge, prices.access_charge)
        links_worth = to_megabits(float(channel_charge @ ledger.channel_load))
        if links_worth <= (prices.charge * ledger.shares).sum():
            moves = gainful_moves(
                ledger,
                pack_by_auction,
                network.processing_cost + prices.charge,
                prices.of_new(network.instantiation_cost),
                least_saving=PARAMETERS.migration_margin * prices.charge,
            )
            if len(moves.row):
                self.memory.pop("settled", None)
                return [moves]
        state = self._state(ledger)
        if "settled" not in self.memory or self.memory["settled"][1:].tolist() != state:
            self.memory["settled"] = np.array([ledger.slot, *state])
        return None

    def skip(self, ledger: Ledger, slots: int) -> int:
        if not self._is_settled(ledger):
            return 0
        return super().skip(ledger, int(min(slots, self._slots_until_stale(ledger))))

    def prepare(self, ledger: Ledger, requests: Requests) -> Iterable[Action]:
        if "tally" not in self.memory:
            self.memory |= {"history": NO_ROWS, "pending": NO_ROWS, "tally": np.array(Tally())}
        tally = self._tally().after(ledger.slot, len(requests))
        self.memory["tally"] = np.array(tally)
        rows, is_large = (
            history.as_rows(requests, tally),
            len(requests) >= PARAMETERS.fewest_in_batch,
        )
        is_due = self._are_prices_due(ledger, tally, len(requests))
        if is_due and not is_large:
            self._update_prices(ledger)
        self._remember(ledger, rows)
        if is_due and is_large:
            self._update_prices(ledger, len(requests))
        if tally.batches == 1 or "held" not in self.memory:
            self.memory.pop("held", None)
            if len((prices := self._prices()).survival) and prices.steady.any():
                self.memory["held"] = still_held(ledger, self._basis().period)

        if not ledger.capacity().could_run_short(requests).any():
            return []
        if not (spare := self.spare_instances(ledger)).any():
            return []
        released = instances_to_release(self.price(ledger.batch(requests, self.settings)), spare)
        return [Release(released)] if released.any() else []

    def spare_instances(self, ledger: Ledger) -> Ints:
        kept_idle = np.maximum(self.memory.get("kept_instances", 0.0) - ledger.live, 0)
        spare: Ints = np.maximum(ledger.idle - kept_idle, 0).astype(np.int64)
        return spare

    def price(self, batch: Batch) -> Batch:
        basis, tally = self._basis(), self._tally()
        later = slots_to_horizon(self.settings, tally.slot)
        timing = Timing(basis.period, tally.slot - basis.slot, tally.progress, later)
        return PricedBatch.of(batch, self._prices(), timing, self.memory.get("held"))

    def datacenter_prices(self) -> Floats | None:
        return self.memory.get("mean_capacity_price")

    def link_prices(self) -> Floats | None:
        return self.memory.get("arc_charge")

    def renumber(self, renumbering: Renumbering) -> None:
        """Keep the requests. The next arrival or slot has the prices computed again."""
        self.memory.pop("idle_clocks", None)
        if self.memory:
            rows = history.joined(self.memory["history"], self.memory["pending"])
            rows = history.revised(rows, self.memory.get("revisions", NO_ROWS))
            rows = history.renumbered(rows, renumbering)
            self.memory = {"history": rows, "pending": NO_ROWS, "tally": self.memory["tally"]}

    def _tally(self) -> Tally:
        return Tally(*self.memory["tally"].tolist())

    def _basis(self) -> _Basis:
        return _Basis(*self.memory["basis"].tolist())

    def _prices(self) -> BidPrices:
        known = self.memory.keys() & BidPrices._fields  # an earlier release stored fewer
        return BidPrices(**{name: self.memory[name] for name in known})

    def _remember(self, ledger: Ledger, rows: Rows) -> None:
        """New rows wait in a short array, so that one request does not rewrite the long one."""
        self.memory["pending"] = history.joined(self.memory["pending"], rows)
        waiting = len(self.memory["pending"]) + len(self.memory.get("revisions", NO_ROWS)) // 2
        if waiting > PARAMETERS.pending_rows:
            self.memory |= {"history": self._history(ledger), "pending": NO_ROWS}
            self.memory.pop("revisions", None)

    def _history(self, ledger: Ledger) -> Rows:
        old, new = self.memory["history"], self.memory["pending"]
        if "revisions" in self.memory:
            old, new = NO_ROWS, history.revised(history.joined(old, new), self.memory["revisions"])
        if not len(new):
            return old
        new = history.worth_remembering(ledger.network.intact, new)
        if "revisions" in self.memory:
            new = history.without_suspects(new, self.memory["revisions"])
        return history.thinned(history.joined(old, new), ledger.slot)

    def _is_misled(self) -> bool:
        """Whether the prices rest on much demand that was taken back since."""
        if "withdrawn" not in self.memory:
            return False
        rows = self.memory["history"]
        demand = (rows["margin"] * rows["duration"]) @ rows["weight"]
        return bool(self.memory["withdrawn"] > PARAMETERS.update_load * demand)

    def _are_prices_due(self, ledger: Ledger, tally: Tally, batch_size: int) -> bool:
        """Within a slot, only a large batch or a change of the network makes them so."""
        if "basis" not in self.memory:
            return True
        basis, network = self._basis(), ledger.network
        if basis.for_one_batch or basis.usable != _usable(ledger):
            return True
        elapsed, is_large = ledger.slot - basis.slot, batch_size >= PARAMETERS.fewest_in_batch
        is_old = elapsed >= PARAMETERS.update_periods * basis.period
        if is_large and (is_old or (basis.period == 1 and 2 * batch_size >= tally.requests)):
            return True
        if tally.batches > 1:
            return False
        if 4 * elapsed > slots_to_horizon(self.settings, ledger.slot):
            return True
        if len(self.memory["capacity_curve"]) == 1:
            news = max(tally.total - basis.arrivals, elapsed * float(self.memory["arrival_rate"]))
            return is_old and news >= min(PARAMETERS.update_arrivals, basis.arrivals / 4)
        change = np.abs(network.size @ (ledger.live - self.memory["live_then"])).sum(dtype=float)
        return is_old or bool(change > PARAMETERS.update_load * network.capacity.sum(dtype=float))

    def _slots_until_stale(self, ledger: Ledger) -> float:
        """Prices above zero are also computed again after a silence, so they fall with demand."""
        if "basis" not in self.memory:
            return 0 if "tally" in self.memory else np.inf
        basis, prices = self._basis(), self._prices()
        if not (prices.charge.any() or prices.arc_charge.any() or prices.access_charge.any()):
            return np.inf
        if basis.for_one_batch or self._is_misled():
            return 0
        rate = max(float(self.memory["arrival_rate"]), 1 / basis.period)
        silence = max(basis.period, int(PARAMETERS.missed_arrivals / rate))
        return max(max(basis.slot, self._tally().slot) + silence - ledger.slot, 0)

    def _update_prices(self, ledger: Ledger, batch_size: int = 0) -> None:
        """`batch_size` counts the requests that are remembered but not decided yet."""
        tally, rows = self._tally(), self._history(ledger)
        progress = tally.progress if tally.slot == ledger.slot else 1.0
        earlier = int(np.searchsorted(rows["slot"], ledger.slot))
        if len(rows) - earlier >= PARAMETERS.fewest_in_batch:
            undecided = (1 - progress) / progress + batch_size / tally.requests
            present = Present(ledger.slot, progress, undecided, batch_size > 0)
        else:
            present, rows = Present(ledger.slot - 1, 1.0, 1 - progress, False), rows[:earlier]
        rows = history.recent(rows, present.last_slot)

        steady, prices, rate = SteadyState.nothing_scarce(ledger), BidPrices.zero(ledger), 0.0
        basis = _Basis(ledger.slot, 1, 0, _usable(ledger), False)
        if len(rows) and rows["slot"][0] < rows["slot"][-1]:  # one slot shows no rate of arrivals
            forecast = Forecast(rows, present)
            known = {} if self._is_misled() else self.memory
            last = SteadyState._make(known.get(*each) for each in steady._asdict().items())
            steady, prices, rate = compute_prices(ledger, self.settings, forecast, last)
            basis = basis._replace(
                period=forecast.period,
                arrivals=tally.total,
                for_one_batch=forecast.is_unprecedented,
            )
        self.memory.pop("withdrawn", None)
        self.memory.pop("held", None)
        self.memory |= steady._asdict() | prices._asdict()
        self.memory |= {
            "basis": np.array(basis),
            "arrival_rate": np.array(rate),
            "live_then": ledger.live,
        }

    def _is_settled(self, ledger: Ledger) -> bool:
        """Whether each function of a chain has had its turn to migrate, and nothing has changed
        since. With fewer slots left, no move gains more than it did then."""
        if not len(ledger.running) or "basis" not in self.memory:
            return True
        if "settled" not in self.memory:
            return False
        since, *state = self.memory["settled"].tolist()
        turns = (ledger.running.requests.chain != NONE).sum(axis=1).max()
        return bool(ledger.slot - since >= turns) and state == self._state(ledger)

    def _state(self, ledger: Ledger) -> list[float]:
        """Changes whenever anything does that a migration depends on."""
        counts = self._tally().total, self._basis().slot, _usable(ledger), len(ledger.running)
        return [*counts, ledger.profit]


def _usable(ledger: Ledger) -> int:
    network = ledger.network
    offered = np.count_nonzero(network.processing_cost < np.inf)
    return len(network.arc_up) - 2 * len(network.down) + int(offered)
