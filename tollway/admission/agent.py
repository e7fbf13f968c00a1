"""Decide a batch as a sequence of choices, as an agent of reinforcement learning does."""

from collections.abc import Callable
from functools import update_wrapper
from typing import SupportsInt

import numpy as np
from numpy.typing import NDArray

from tollway.admission.batch import Answer, Batch
from tollway.admission.builder import AnswerBuilder, Candidate
from tollway.errors import AnswerError
from tollway.topology.arrays import Bools

Observation = NDArray[np.float32]
REFUSE = 0
LARGEST_OBSERVATION = 50.0
"""Above the logarithm of any amount within Tollway's limits."""
_OF_REQUEST, _OF_DATACENTER = 5, 5


def observation_size(functions: int, datacenters: int) -> int:
    return _OF_REQUEST + functions + _OF_DATACENTER * datacenters


class Choices:
    """Each choice puts the next function of the next request in a data centre, or refuses it.

    Action 0 refuses, and action `1 + d` takes data centre `d`. That is allowed if the rest of the
    chain can then still be placed and routed, at a profit.
    """

    def __init__(self, batch: Batch) -> None:
        self.builder = AnswerBuilder(batch)
        self._row = 0
        self._chosen: tuple[int, ...] = ()
        self._candidates = self._find_candidates()

    @property
    def done(self) -> bool:
        return self._row == len(self.builder.batch.requests)

    def mask(self) -> Bools:
        return np.array([True, *(each is not None for each in self._candidates)])

    def observation(self) -> Observation:
        """The request, its next function as one-hot, and a block for each data centre."""
        builder, row, position = self.builder, self._row, len(self._chosen)
        batch, chain = builder.batch, builder.chain(row)
        requests, function, revenue = batch.requests, chain[position], batch.revenue[row]
        amounts = requests.bandwidth[row], requests.duration[row], revenue
        profit = np.array([each.profit if each else 0.0 for each in self._candidates])
        of_datacenters = (
            np.log1p(profit),
            profit / (revenue or 1),
            [bool(each and each.new[position]) for each in self._candidates],
            np.log1p(builder.idle[function]),
            builder.free / np.maximum(batch.network.capacity, 1),
        )
        parts = (
            [*np.log1p(amounts), position, len(chain) - position - 1],
            np.arange(len(builder.idle)) == function,
            np.column_stack(of_datacenters).ravel(),
        )
        observation: Observation = np.concatenate(parts).astype(np.float32)
        return observation.clip(0, LARGEST_OBSERVATION)

    def choose(self, action: int) -> float:
        """The request's profit if this admits it, else 0. An action that is masked refuses."""
        if not 0 <= action <= len(self._candidates):
            raise AnswerError(f"an action is 0 to {len(self._candidates)}, not {action}")
        candidate, profit = None if action == REFUSE else self._candidates[action - 1], 0.0
        self._chosen += (action - 1,)
        if candidate and self._chosen == candidate.datacenters:
            self.builder.admit(candidate)
            profit, candidate = candidate.profit, None
        if not candidate:
            self._row, self._chosen = self._row + 1, ()
        self._candidates = self._find_candidates(candidate)
        return profit

    def _find_candidates(self, known: Candidate | None = None) -> list[Candidate | None]:
        """For each data centre, the best way to go on there. `known` made the last choice valid."""
        found: list[Candidate | None] = [None] * len(self.builder.free)
        for datacenter in range(0 if self.done else len(found)):
            candidate = self.builder.cheapest(self._row, (*self._chosen, datacenter))
            if candidate and candidate.profit > 0:
                found[datacenter] = candidate
            elif known and known.datacenters[len(self._chosen)] == datacenter:
                found[datacenter] = known
        return found


class Agent:
    """Makes an algorithm of a function from an observation and a mask to an action."""

    def __init__(self, act: Callable[[Observation, Bools], SupportsInt]) -> None:
        self._act = act
        update_wrapper(self, act, updated=())

    def __call__(self, batch: Batch) -> Answer:
        choices = Choices(batch)
        while not choices.done:
            choices.choose(int(self._act(choices.observation(), choices.mask())))
        return choices.builder.answer()
