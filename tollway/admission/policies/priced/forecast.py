"""Forecasts of demand by the method of analogues: what followed past periods that were like now.

A period is described by its load for each function, its load near each data centre, and its mean
profit. Two periods are alike if χ² tests cannot tell them apart, given the noise of arrivals and of
the sample. A forecast costs O(R) for R remembered rows. The method is E. N. Lorenz's (1969).
"""

from typing import NamedTuple

import numpy as np

from tollway.admission.policies.priced.history import Rows, period_length, ranks, without_outliers
from tollway.admission.policies.priced.parameters import PARAMETERS
from tollway.topology.arrays import Bools, Floats, Ints

_MEDIAN_OF_CHI_SQUARED = 0.455  # with one degree of freedom


class SamplePath(NamedTuple):
    """One possible future: which remembered rows arrive again, when, and how many times."""

    row: Ints
    slot: Ints
    weight: Floats


class Present(NamedTuple):
    """How the last slot of the history relates to the slot that is being priced."""

    last_slot: int
    seen_share: float
    """The part of the last slot's requests that has arrived."""
    undecided: float
    """The requests that the present slot still has to decide, as a multiple of those."""
    has_batch: bool
    """Whether the last slot's requests include a batch that is about to be decided."""


class Forecast:
    """Demand that only one slot has shown is not expected again, except while it is decided."""

    def __init__(self, rows: Rows, present: Present) -> None:
        self.rows, self._present = rows, present
        self._slot = slot = rows["slot"].copy()
        self.period, self._age = period_length(rows), present.last_slot + 1 - int(slot[0])
        self.duration, margin = without_outliers(rows["duration"]), without_outliers(rows["margin"])
        self._weight = rows["weight"] / np.where(slot == present.last_slot, present.seen_share, 1.0)
        self.is_unprecedented = self._cut_richest_slot(margin * self.duration)
        """Whether the forecast rests on a batch that is far richer than any earlier slot."""

        # The history is compared in steps of a period, or in shorter ones while it is short.
        self._step = min(self.period, max(self._age // PARAMETERS.periods_per_duration, 1))
        self._steps = -(-self._age // self._step)
        self._steps_ago = (present.last_slot - slot) // self._step
        load = self._weight * self.duration
        first = rows["chain"][:, 0]  # Plain requests form a last group.
        self._by_function = self._totals(np.where(first < 0, first.max() + 1, first), load)
        self._by_place = self._totals(rows["nearest"], load)
        self._profit = np.bincount(self._steps_ago, load * margin, self._steps).astype(np.float64)
        self._margin_variance = float(margin.var())
        self._unlike_now = self._unlike_latest(1)

    def _cut_richest_slot(self, profit: Floats) -> bool:
        """Scale the slot that offered the most profit down to the second."""
        number = np.cumsum(np.diff(self._slot, prepend=self._slot[0]) > 0)
        totals = np.bincount(number, profit * self._weight)
        second, richest = np.argsort(totals, kind="stable")[-2:]
        if self._present.has_batch and richest == number[-1]:
            return bool(totals[richest] > 2 * totals[second])
        self._weight[number == richest] *= totals[second] / totals[richest]
        return False

    def _totals(self, group: Ints, load: Floats) -> Floats:
        """`[sum or its variance, steps ago, group]`."""
        groups = int(group.max()) + 1
        cell, cells = self._steps_ago * groups + group, self._steps * groups
        sums = [np.bincount(cell, each, cells) for each in (load, load**2)]
        return np.reshape(sums, (2, self._steps, groups))

    def _unlike_latest(self, window: int) -> Floats:
        """`[steps ago]`: how surely the `window` steps up to then differ from the latest ones."""
        count = np.minimum(window, self._steps - np.arange(self._steps))[:, None]
        tests, tolerance = (
            [],
            np.maximum(self._fluctuation() / np.sqrt(window), PARAMETERS.tolerance),
        )
        for totals in (self._by_function, self._by_place):
            sums, variances = (_moving_sum(each, window) for each in totals)
            tests.append((sums / count, variances / count**2, tolerance))
        load = sums.sum(axis=1, keepdims=True)
        load[load <= 0] = np.nan  # a step without requests has no mean profit to compare
        variances = self._margin_variance * variances.sum(axis=1, keepdims=True) / load**2
        margin = _moving_sum(self._profit[:, None], window) / load
        tests.append((margin, variances, PARAMETERS.tolerance))
        surprises = [_surprise(mean, mean[:1], var + var[:1], share) for mean, var, share in tests]
        unlike: Floats = np.max(surprises, axis=0)
        return unlike

    def _fluctuation(self) -> float:
        """By what share the load usually changes from one step to the next, beyond chance."""
        load, variance = self._by_function.sum(axis=2)
        mean = (load[1:] + load[:-1]) / 2
        if not (seen := mean > 0).any():
            return 0.0
        change = np.diff(load) ** 2 / _MEDIAN_OF_CHI_SQUARED - variance[1:] - variance[:-1]
        return float(np.sqrt(np.clip(np.median(change[seen] / mean[seen] ** 2), 0, 0.25)))

    def steady_demand(self, most_rows: int) -> tuple[Ints, Floats, float]:
        """Rows of the periods like the present one; how many like each would be running if all were
        admitted, by Little's law; and the arrivals in a slot."""
        steps_ago = np.arange(self._steps)
        share = _likelihood(self._unlike_now) / (1 + steps_ago) ** PARAMETERS.recency
        slots = np.minimum(self._step, self._age - steps_ago * self._step)
        rate = self._weight * share[self._steps_ago] / (share @ slots)
        row, rate = _resampled(rate, most_rows, 0.5)
        live = rate * np.minimum(self.duration[row], PARAMETERS.trust * self._age)
        return row, live, float(rate.sum())

    def payback(self) -> float:
        """The slots in which a new instance has to repay its cost: as long as demand is trusted to
        last, and no longer than the mix of functions has tended to."""
        starts = np.arange(0, self._steps, PARAMETERS.periods_per_duration)
        sums, variances = np.add.reduceat(self._by_function, starts, axis=1)
        total = sums.sum(axis=1)
        seen = total > 0
        share, noise = (
            sums[seen] / total[seen, None],
            variances[seen].sum(axis=1) / total[seen] ** 2,
        )
        variance = (noise[1:] + noise[:-1])[:, None] * (share[1:] + share[:-1]) / 2
        surprise = _surprise(share[1:], share[:-1], variance, 2 * PARAMETERS.tolerance)
        turnover = np.abs(np.diff(share, axis=0))[surprise > PARAMETERS.novelty].sum() / 2
        longest = min(PARAMETERS.longest_payback * self.period, PARAMETERS.trust * self._age)
        return float(
            min(longest, PARAMETERS.payback_share * self._age / turnover) if turnover else longest
        )

    def sample_paths(self, now: int, slots: int) -> list[SamplePath]:
        """Futures of so many slots. Each goes back to an analogue and repeats what came since.

        Repeating a part of the present spell would make it last for ever. So that ends at some
        time, and a stretch from before the spell follows.
        """
        unlike = np.maximum(self._unlike_now, self._unlike_latest(PARAMETERS.periods_per_duration))
        # If nothing was like the present, the best guess is that it goes on.
        unlike[1] = min(unlike[1], PARAMETERS.novelty)
        lags = np.arange(1, self._steps)
        is_cycle = self._cycles()
        likelihood = is_cycle if is_cycle.any() else _likelihood(unlike[1:])
        chance = np.cumsum(likelihood / lags**PARAMETERS.recency)
        offsets = (np.arange(PARAMETERS.paths) + 0.5) / PARAMETERS.paths
        chosen = lags[np.searchsorted(chance, offsets * chance[-1])] * self._step
        horizon = now + min(slots, int(PARAMETERS.trust * self._age))
        start, spell = self._present.last_slot + 1, self._spell()
        undecided, paths = self._undecided(now), []
        for lag, offset, share in zip(
            chosen.tolist(), offsets, ranks(1, len(chosen) + 1), strict=True
        ):
            # The Lindy effect: what remains of a spell is in proportion to its age.
            rest = round(PARAMETERS.rest_of_spell * spell * share / (1 - share))
            end = min(start + rest, horizon) if lag <= spell else horizon
            parts = [undecided, self._repeat(start - lag, start, start, end, now)]
            if end < horizon:
                first = start - self._age + int(offset * (self._age - spell))
                parts.append(self._repeat(first, start - spell, end, horizon, now))
            row, slot, weight = map(np.concatenate, zip(*parts, strict=True))
            kept, weight = _resampled(weight, PARAMETERS.path_rows, offset)
            paths.append(SamplePath(row[kept], slot[kept], weight))
        return paths

    def _cycles(self) -> Bools:
        """`[lag − 1]`: whether the history, shifted by so many steps, foretells its own jumps.

        Between two jumps all periods are alike, so analogues cannot tell when the next one is due.
        A cycle must predict load and profit far better than the step before does.
        """
        load, noise = self._by_function.sum(axis=2)
        seen = np.where(load > 0, load, np.nan)
        margin, margin_noise = self._profit / seen, self._margin_variance * noise / seen**2
        step = np.arange(self._steps)
        earlier = step + step[1:, None]
        is_known, earlier = earlier < self._steps, np.minimum(earlier, self._steps - 1)
        errors = np.zeros(earlier.shape)
        for value, variance, usual in (
            (load, noise, self._fluctuation()),
            (margin, margin_noise, 0),
        ):
            variance = variance + (max(usual, PARAMETERS.tolerance) * value) ** 2
            both = variance + variance[earlier]
            counts = is_known & (both > 0)
            errors += np.divide((value - value[earlier]) ** 2, both, out=0 * errors, where=counts)
        by_persistence = errors[0] * is_known
        is_jump = by_persistence > max(PARAMETERS.novelty**2, errors[0].max() / 4)
        is_foretold = is_jump & (errors < by_persistence / 4)
        cycles: Bools = (is_foretold.sum(axis=1) >= PARAMETERS.cycle_jumps) & (
            errors.sum(axis=1) < PARAMETERS.cycle_error * by_persistence.sum(axis=1)
        )
        return cycles

    def _spell(self) -> int:
        """For how many slots demand has been as it is now, if it became so at a stroke; else 0."""
        before = int(np.argmax(self._unlike_now > PARAMETERS.novelty))
        return before * self._step if self._unlike_now[before] >= PARAMETERS.sudden else 0

    def _undecided(self, now: int) -> SamplePath:
        """The rest of the slot `now`."""
        last_slot, seen_share, undecided, _ = self._present
        row = np.arange(np.searchsorted(self._slot, last_slot), len(self._slot))
        return SamplePath(row, np.full(len(row), now), self._weight[row] * seen_share * undecided)

    def _repeat(self, first: int, stop: int, start: int, end: int, now: int) -> SamplePath:
        """The past slots from `first` to `stop`, again and again from `start` to `end`."""
        shifts = np.arange(start, end, stop - first) - first
        low, *highs = np.searchsorted(self._slot, [first, *np.minimum(end - shifts, stop)])
        row = np.concatenate([np.arange(0), *(np.arange(low, high) for high in highs)])
        slot = self._slot[row] + np.repeat(shifts, np.array(highs, np.int64) - low)
        return SamplePath(row, slot, self._weight[row] * (slot > now))


def _moving_sum(values: Floats, window: int) -> Floats:
    """Of each row and the rows after it."""
    sums = values.copy()
    for shift in range(1, window):
        sums[:-shift] += values[shift:]
    return sums


def _surprise(one: Floats, other: Floats, variance: Floats, tolerance: float) -> Floats:
    """For each row, by how many standard deviations χ² exceeds its mean."""
    variance = variance + (tolerance * (one + other) / 2) ** 2
    counts = variance > 0
    squares = np.divide((one - other) ** 2, variance, out=np.zeros(variance.shape), where=counts)
    freedom = np.maximum(counts.sum(axis=1), 1)
    surprise: Floats = (squares.sum(axis=1) - freedom) / np.sqrt(2 * freedom)
    return surprise


def _likelihood(surprise: Floats) -> Floats:
    """One standard deviation is no evidence of a difference, and six are proof."""
    return np.where(surprise < 6, np.exp(-(np.maximum(surprise - 1, 0) ** 2) / 2), 0.0)


def _resampled(weight: Floats, most: int, offset: float) -> tuple[Ints, Floats]:
    """Systematic sampling: at most so many positions, with weights that keep every sum."""
    if np.count_nonzero(weight) <= most:
        return np.flatnonzero(weight), weight[weight > 0]
    totals = np.cumsum(weight)
    unit = totals[-1] / most
    draws = np.bincount(np.searchsorted(totals, (np.arange(most) + offset) * unit))
    kept = np.flatnonzero(draws)
    return kept, draws[kept] * unit
