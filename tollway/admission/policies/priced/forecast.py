"""What the priced policy remembers of past requests, and the demand that it expects from them."""

from typing import NamedTuple

import numpy as np

from tollway.admission.policies.base import Memory
from tollway.admission.profit import revenue
from tollway.admission.requests import NONE, Requests
from tollway.topology.arrays import Floats
from tollway.topology.network import Network

_ROWS_PER_SLOT = 2000
_ROWS_WANTED = 6000
_MOST_SLOTS = 50
_DELAY_ROUNDING = 1 + 1e-6  # a sample is kept in single precision
_SURPRISE = 4.0  # standard deviations in one function's share that mean demand has changed

# Columns of a sample. A row stands for WEIGHT requests, which arrived AGE slots ago.
_SOURCE, _DESTINATION, _FUNCTION, _BANDWIDTH, _DURATION, _PAYMENT, _WEIGHT, _AGE = range(8)
# Only samples with delay bounds or chains have a DELAY and later functions, padded with -1.
_DELAY = 8
_NO_ROWS = np.empty((0, 8), np.float32)


class Forecast(NamedTuple):
    requests: Requests
    per_slot: Floats
    """How many like each request arrive in a slot."""


class Arrivals(NamedTuple):
    """A sample of the present slot's requests, and of earlier slots since demand last changed."""

    past: Floats
    present: Floats
    past_slots: float = 0
    stable_slots: float = 0
    """Whole slots since demand last changed."""
    seen_slots: float = 0
    """Whole slots since the first request."""
    arrived: float = 0
    batches: float = 0
    usual_batches: float = 1

    @classmethod
    def load(cls, memory: Memory) -> "Arrivals":
        if "tally" not in memory:
            return cls(_NO_ROWS, _NO_ROWS)  # type: ignore[arg-type]
        return cls(memory["past"], memory["present"], *memory["tally"].tolist())

    def dump(self) -> Memory:
        return {"past": self.past, "present": self.present, "tally": np.array(self[2:], float)}

    @property
    def usual_count(self) -> float:
        return float(self.past[:, _WEIGHT].sum()) / max(self.past_slots, 1)

    @property
    def progress(self) -> float:
        """How much of the slot seems to be over. The engine has no clock to ask."""
        by_count = self.arrived / max(self.usual_count, 1)
        return min(1.0, max(self.batches / self.usual_batches, by_count))

    def add(self, network: Network, items: Requests) -> "Arrivals":
        stride = len(items) // _ROWS_PER_SLOT + 1
        kept = items[::stride]
        weight = np.full(len(kept), len(items) / max(len(kept), 1))
        columns = [
            kept.source, kept.destination, kept.function, kept.bandwidth, kept.duration,
            revenue(network, kept), weight, np.zeros(len(kept)),
        ]  # fmt: skip
        if (is_bounded := np.isfinite(kept.max_delay)).any() or kept.has_chains:
            columns += [np.where(is_bounded, kept.max_delay, NONE), *kept.chain.T[1:]]
        present = _joined(self.present, np.array(columns).T)
        if len(present) > 1.5 * _ROWS_PER_SLOT:
            weights = np.add.reduceat(present[:, _WEIGHT], np.arange(0, len(present), 2))
            present = present[::2].copy()
            present[:, _WEIGHT] = weights
        return self._replace(
            present=present, arrived=self.arrived + len(items), batches=self.batches + 1
        )

    def end_slot(self) -> "Arrivals":
        if not (self.seen_slots or self.arrived):
            return self
        known = self._since_change()
        rows = _joined(known.present, known.past)
        rows[:, _AGE] += 1
        slots = min(known.past_slots + 1, _MOST_SLOTS)
        if len(rows) > _ROWS_WANTED:
            slots = min(slots, float(rows[_ROWS_WANTED, _AGE]))
        return Arrivals(
            past=rows[rows[:, _AGE] <= slots],
            present=rows[:0],
            past_slots=slots,
            stable_slots=known.stable_slots + 1,
            seen_slots=self.seen_slots + 1,
            usual_batches=self.batches or self.usual_batches,
        )

    def forecast(self) -> tuple[Forecast, float]:
        """Return the demand to plan for, and the whole slots for which it has been like that."""
        known = self._since_change()
        rows = _joined(known.present, known.past)
        delay = rows[:, _DELAY] if rows.shape[1] > _DELAY else np.full(len(rows), NONE)
        requests = Requests.from_columns(
            id="",
            source=rows[:, _SOURCE],
            destination=rows[:, _DESTINATION],
            chain=np.column_stack([rows[:, _FUNCTION], rows[:, _DELAY + 1 :]]),
            bandwidth=rows[:, _BANDWIDTH],
            duration=rows[:, _DURATION],
            payment=rows[:, _PAYMENT],
            max_delay=np.where(delay < 0, np.inf, delay * _DELAY_ROUNDING),
        )
        slots = known.past_slots + self.progress or 1.0
        return Forecast(requests, rows[:, _WEIGHT].astype(np.float64) / slots), known.stable_slots

    def _since_change(self) -> "Arrivals":
        """Forget the past if the present slot's mix of functions is unlike it."""
        if not (len(self.past) and len(self.present)):
            return self
        kinds = int(max(self.past[:, _FUNCTION].max(), self.present[:, _FUNCTION].max())) + 1
        before, now = (
            np.bincount(rows[:, _FUNCTION].astype(np.int64), minlength=kinds)
            for rows in (self.past, self.present)
        )
        ratio = len(self.present) / len(self.past)
        deviation = np.sqrt(before * ratio * (1 + ratio) + 1)
        if (np.abs(now - before * ratio) <= _SURPRISE * deviation).all():
            return self
        return self._replace(past=self.past[:0], past_slots=0, stable_slots=0)


def _joined(upper: Floats, lower: Floats) -> Floats:
    width = max(upper.shape[1], lower.shape[1])
    rows = np.full((len(upper) + len(lower), width), NONE, upper.dtype)  # single precision
    rows[: len(upper), : upper.shape[1]], rows[len(upper) :, : lower.shape[1]] = upper, lower
    return rows


def single_functions(network: Network, requests: Requests) -> Requests:
    """One request for each function asked for; those of a chain share its payment and traffic."""
    rows, positions = np.nonzero(requests.chain != NONE)
    function = requests.chain[rows, positions]
    size = network.size_ghz[function]
    share = size / np.bincount(rows, size)[rows]
    return Requests.from_columns(
        id="",
        source=requests.source[rows],
        destination=requests.destination[rows],
        chain=function,
        bandwidth=requests.bandwidth[rows] * share,
        duration=requests.duration[rows],
        payment=revenue(network, requests)[rows] * share,
    )
