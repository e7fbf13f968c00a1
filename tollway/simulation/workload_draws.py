"""What a workload is drawn from: its settings, with the paper's defaults, and its random streams.

Each quantity has a stream of its own and takes one number from it for each request or slot. So one
setting never moves another, and a longer workload begins with the shorter one.
"""

from typing import Annotated, Literal, Self
from zlib import crc32

import numpy as np
from pydantic import Field, model_validator

from tollway.admission.requests import MAX_BANDWIDTH, MAX_CHAIN, MAX_DURATION, MAX_SLOT
from tollway.topology.arrays import Bools, Floats, Ints
from tollway.topology.scenario import Name, Record
from tollway.topology.settings import CountRange, Range, SizeRange

_Share = Annotated[float, Field(ge=0, le=1)]
_TailIndex = Annotated[float, Field(ge=0.1, le=10)]
_Slots = Annotated[int, Field(ge=1, le=MAX_SLOT)]


class WorkloadSettings(Record):
    """A range `(low, high)` is drawn uniformly. A single number fixes the value."""

    arrivals: CountRange = (1000, 2000)
    """Requests in a slot, before the pattern scales them."""
    rate: Annotated[float, Field(ge=0, le=10**9)] | None = None
    """If given, arrivals are Poisson with this mean for a slot, in place of `arrivals`."""
    bandwidth: SizeRange = (10, 20)
    duration: CountRange = (1, 8)
    bandwidth_tail: _TailIndex | None = None
    """If given, the range is drawn from a bounded Pareto distribution with this index."""
    duration_tail: _TailIndex | None = None
    payment_spread: Annotated[float, Field(ge=0, le=5)] = 0
    """Payments are the scenario's prices times a log-normal factor with mean 1 and this σ."""
    function_names: tuple[Name, ...] = ()
    """The functions that are asked for; all of the scenario's if empty."""
    endpoints: Literal["uniform", "demands"] = "uniform"
    chain_length: CountRange = (1, 1)
    delay_slack: Range | None = None
    """A request's delay bound, as a multiple of the delay of its fastest route."""
    reply_ratio: Range | None = None
    """A request's `reply_bandwidth`, as a multiple of its bandwidth."""
    apart_share: _Share = 0
    """The chains whose functions are to be kept apart."""
    period: _Slots = 20
    """Slots between changes (`drift`, `hotspots`), in a cycle, or between bursts on average."""
    share: _Share = 0.7
    """The requests that go to the favoured function (`drift`) or the hot spot (`hotspots`)."""
    swing: _Share = 0.8
    """How far the load of `daily` rises above and falls below its mean."""
    burst_height: Annotated[float, Field(ge=0, le=1000)] = 4
    burst_slots: _Slots = 3
    payment_factor: Annotated[float, Field(ge=0, le=1000)] = 3
    """What multiplies payments in a burst (`rich-bursts`), or at the peak (`payment-cycle`)."""
    matrix_slots: _Slots = 1
    """How long each of a series of demand matrices lasts."""
    hotspot_size: _Share = 0.1
    """The share of the hosts that a hot spot covers; it has at least two."""

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        for name, most in (("duration", MAX_DURATION), ("chain_length", MAX_CHAIN)):
            low, high = getattr(self, name)
            if low < 1 or high > most:
                raise ValueError(f"{name}: should be between 1 and {most:,}")
        if self.bandwidth[1] > MAX_BANDWIDTH:
            raise ValueError(f"bandwidth: should be at most {MAX_BANDWIDTH:,.0f}")
        return self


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
