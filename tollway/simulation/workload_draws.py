"""The random streams of a workload.

Each quantity has a stream of its own and takes one number from it for each request or slot. So one
setting never moves another, and a longer workload begins with the shorter one.
"""

from zlib import crc32

import numpy as np

from tollway.simulation.workload_settings import WorkloadSettings
from tollway.topology.arrays import Bools, Floats, Ints


class WorkloadDraws:
    def __init__(self, settings: WorkloadSettings, pattern: str, seed: int) -> None:
        self.settings = settings
        self.pattern = pattern
        self._seed = seed

    def stream(self, name: str) -> np.random.Generator:
        # The prefix keeps these streams apart from those of a scenario with the same seed.
        return np.random.default_rng([self._seed, crc32(f"workload/{name}".encode())])

    def shares(self, name: str, count: int) -> Floats:
        return self.stream(name).random(count)

    def below(self, name: str, count: int, choices: int) -> Ints:
        return (self.shares(name, count) * choices).astype(np.int64)

    def amounts(self, setting: str, count: int) -> Floats:
        low, high = getattr(self.settings, setting)
        if index := getattr(self.settings, f"{setting}_tail", None):
            return self.pareto(setting, count, low, high, index)
        return float(low) + self.shares(setting, count) * float(high - low)

    def counts(self, setting: str, count: int) -> Ints:
        low, high = getattr(self.settings, setting)
        if index := getattr(self.settings, f"{setting}_tail", None):
            values = self.pareto(setting, count, low, high + 1, index)
            return np.minimum(values, float(high)).astype(np.int64)
        return int(low) + self.below(setting, count, high - low + 1)

    def pareto(self, setting: str, count: int, low: float, high: float, index: float) -> Floats:
        """Between the bounds, the density falls as the power `index + 1` of the value."""
        above = 1 - self.shares(setting, count) * (1 - (low / high) ** index)
        values: Floats = low * above ** (-1 / index)
        return values

    def bursting(self, slots: int) -> Bools:
        starts = np.where(self.shares("bursts", slots) < 1 / self.settings.period, 1, 0).cumsum()
        earlier = np.concatenate([np.zeros(self.settings.burst_slots), starts])[:slots]
        return starts > earlier

    def favourites(self, slot: Ints, choices: int) -> Ints:
        """One of `choices` for each request: the same through a period, another in the next."""
        period = slot // self.settings.period
        steps = 1 + self.below("moves", int(period.max(initial=0)) + 1, choices - 1)
        favourites: Ints = (self.below("start", 1, choices) + np.cumsum(steps)) % choices
        return favourites[period]
