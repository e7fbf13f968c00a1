"""What `priced` remembers of past requests: a weighted sample that thins out with age."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tollway.admission.policies.priced.parameters import PARAMETERS
from tollway.admission.profit import revenue
from tollway.admission.requests import MAX_CHAIN, NONE, Requests
from tollway.topology.arrays import Floats, Ints
from tollway.topology.network import Network, Renumbering

ROW = np.dtype(
    [
        ("slot", "i8"),
        ("payment", "f8"),
        ("max_delay", "f8"),
        ("bandwidth", "f8"),
        ("margin", "f4"),  # the most that the request can earn in a slot
        ("weight", "f4"),  # how many requests the row stands for
        ("rank", "f4"),  # in [0, 1); the row stays in the sample while rank × weight < 1
        ("duration", "i4"),
        ("source", "i4"),
        ("destination", "i4"),
        ("nearest", "i2"),  # the data centre with the cheapest path
        ("chain", "i2", MAX_CHAIN),
        ("reply_bandwidth", "f8"),
        ("apart", "?"),
    ]
)
Rows = NDArray[Any]
NO_ROWS: Rows = np.empty(0, ROW)
_TERMS = (
    "payment", "max_delay", "bandwidth", "duration", "source", "destination", "reply_bandwidth",
    "apart",
)  # fmt: skip
_GOLDEN_RATIO = (5**0.5 - 1) / 2


class Tally(NamedTuple):
    """Counts of arrivals in the latest slot that had any, and in the one before that."""

    slot: int = -1
    requests: int = 0
    batches: int = 0
    earlier_requests: int = 0
    earlier_batches: int = 1
    total: int = 0

    def after(self, slot: int, requests: int) -> "Tally":
        total = self.total + requests
        if slot != self.slot:
            return Tally(slot, requests, 1, self.requests, max(self.batches, 1), total)
        return self._replace(
            requests=self.requests + requests, batches=self.batches + 1, total=total
        )

    def without_one(self) -> "Tally":
        """A request of the latest slot was taken back."""
        requests = max(self.requests - 1, 1)
        return self._replace(requests=requests, batches=min(self.batches, requests))

    @property
    def progress(self) -> float:
        """How much of the slot seems to be over. The engine has no clock to ask."""
        by_count = self.requests / max(self.earlier_requests, 1)
        return min(1.0, max(self.batches / self.earlier_batches, by_count))


def ranks(start: int, stop: int) -> Floats:
    """Numbers that spread evenly over [0, 1), however few in a row are taken."""
    return (np.arange(start, stop) * _GOLDEN_RATIO % 1).astype(np.float64)


def as_rows(requests: Requests, tally: Tally) -> Rows:
    """A sample of the batch that `tally` has just counted."""
    rank = ranks(tally.total - len(requests), tally.total)
    weight = max(len(requests) / PARAMETERS.newest_rows, 1)
    if weight > 1:
        requests, rank = requests[rank * weight < 1], rank[rank * weight < 1]
    rows = _as_rows(requests)
    rows["slot"], rows["weight"], rows["rank"] = tally.slot, weight, rank
    return rows


def as_revision(before: Requests, after: Requests) -> Rows:
    """Two rows: a request as it was, and as it is. The second has no duration if it is gone."""
    return joined(_as_rows(before), _as_rows(after) if len(after) else np.zeros(1, ROW))


def revised(rows: Rows, revisions: Rows) -> Rows:
    """Apply each `as_revision` to one row that is just like its request, if the sample has any."""
    rows, slots = rows.copy(), rows["slot"].copy()
    for old, new in revisions.reshape(-1, 2):
        near = rows[slice(*slots.searchsorted([old["slot"], old["slot"] + 1]))]
        is_same = (near["chain"] == old["chain"]).all(axis=1)
        for name in _TERMS:
            is_same &= (near[name] == old[name]) | (np.isnan(near[name]) & np.isnan(old[name]))
        for name in _TERMS if is_same.any() else ():
            near[name][is_same.argmax()] = new[name]
    return subset(rows, rows["duration"] > 0)


def without_suspects(rows: Rows, revisions: Rows) -> Rows:
    """A refused offer cannot be deleted. So where an offer was taken back in its first slot, the
    extreme offers of that slot are forgotten with it."""
    old, new = revisions.reshape(-1, 2).T
    is_near = np.isin(rows["slot"], old["slot"][new["duration"] == 0])
    if is_near.all():
        return rows
    usual = np.median(rows["margin"][~is_near])
    return subset(rows, ~is_near | (rows["margin"] <= PARAMETERS.suspect_margin * usual))


def _as_rows(requests: Requests) -> Rows:
    rows = np.zeros(len(requests), ROW)
    for name in (*_TERMS, "slot"):
        rows[name] = getattr(requests, name)
    rows["chain"] = NONE
    rows["chain"][:, : requests.chain.shape[1]] = requests.chain
    return rows


def as_requests(rows: Rows) -> Requests:
    width = max(int((rows["chain"] != NONE).any(axis=0).sum()), 1)
    columns: dict[str, Any] = {name: rows[name] for name in _TERMS}
    return Requests.from_columns(id="", chain=rows["chain"][:, :width], **columns)


def worth_remembering(network: Network, rows: Rows) -> Rows:
    """Fill in `margin` and `nearest`, and drop the requests that could never earn anything.

    A plain request is dropped too, unless links are limited: it wants nothing else.
    """
    requests, rows = as_requests(rows), rows.copy()
    path = network.access_cost[requests.source] + network.access_cost[requests.destination]
    processing = np.append(network.processing_cost.min(axis=1), 0.0)[requests.chain]
    processing = (processing * network.shares(requests.chain, requests.bandwidth)).sum(axis=1)
    cost = processing + requests.traffic * path.min(axis=1)
    if len(plain := np.flatnonzero(requests.is_plain)):
        direct = network.direct_cost(requests.source[plain], requests.destination[plain])
        cost[plain] = requests.traffic[plain] * direct if network.limits_bandwidth else np.inf
    rows["margin"] = revenue(network, requests) / requests.duration - cost
    rows["nearest"] = path.argmin(axis=1)
    return subset(rows, rows["margin"] > 0)


def renumbered(rows: Rows, renumbering: Renumbering) -> Rows:
    """The rows in an edited scenario, without those whose ends or functions are gone."""
    rows, asked = rows.copy(), rows["chain"] != NONE
    rows["chain"] = np.where(asked, renumbering.functions[rows["chain"]], NONE)
    is_whole = ((rows["chain"] != NONE) == asked).all(axis=1)
    for end in ("source", "destination"):
        rows[end] = renumbering.switches[rows[end]]
        is_whole &= rows[end] != NONE
    return worth_remembering(renumbering.network, subset(rows, is_whole))


def subset(rows: Rows, chosen: NDArray[Any]) -> Rows:
    """As `rows[chosen]`, which is slow for records."""
    return rows.take(np.flatnonzero(chosen) if chosen.dtype == np.bool_ else chosen)


def joined(earlier: Rows, later: Rows) -> Rows:
    """As `np.concatenate`, which is slow for records."""
    return np.concatenate([earlier.view(np.uint8), later.view(np.uint8)]).view(ROW)


def without_outliers(values: NDArray[Any]) -> Floats:
    """Winsorize: cut the largest values, and at least one, down to the next."""
    rank = max(len(values) - 2 - int(PARAMETERS.outliers * len(values)), 0)
    cut: Floats = np.minimum(values, np.partition(values, rank)[rank], dtype=np.float64)
    return cut


def period_length(rows: Rows) -> int:
    """The unit of time of `priced`, in slots: a part of the mean duration, or the mean gap between
    requests if that is longer."""
    duration = without_outliers(rows["duration"]).mean()
    gap = without_outliers(np.diff(rows["slot"])).mean() if len(rows) > 2 else 0.0
    return max(round(max(duration / PARAMETERS.periods_per_duration, gap)), 1)


def recent(rows: Rows, slot: int) -> Rows:
    if not len(rows):
        return rows
    oldest = slot - PARAMETERS.remembered_periods * period_length(rows)
    return rows[np.searchsorted(rows["slot"], oldest, side="right") :]


def thinned(rows: Rows, slot: int) -> Rows:
    """Forget old periods, and keep fewer rows of a period the older it is."""
    if not len(rows):
        return rows
    age: Ints = (slot - rows["slot"]) // period_length(rows)
    age = np.minimum(age, PARAMETERS.remembered_periods)
    arrivals = np.bincount(age, rows["weight"])
    quota = np.maximum(
        PARAMETERS.newest_rows / (1 + np.arange(len(arrivals))), PARAMETERS.oldest_rows
    )
    weight = np.maximum(rows["weight"], (arrivals / quota)[age])
    kept = (rows["rank"] * weight < 1) & (age < PARAMETERS.remembered_periods)
    rows = subset(rows, kept)
    rows["weight"] = weight[kept]
    return rows
