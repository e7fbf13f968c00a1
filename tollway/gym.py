"""Admission as a Gymnasium environment. It needs the extra `gym`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tollway.admission.agent import LARGEST_OBSERVATION, Choices, Observation, observation_size
from tollway.admission.engine import PolicyFactory
from tollway.admission.requests import Requests
from tollway.admission.settings import Settings
from tollway.errors import InputError
from tollway.simulation.simulator import Simulator
from tollway.topology.arrays import Bools
from tollway.topology.scenario import Scenario

try:
    import gymnasium
except ImportError as error:
    raise ImportError("tollway.gym needs Gymnasium: pip install '.[gym]'") from error

__all__ = ["AdmissionEnv"]


class AdmissionEnv(gymnasium.Env):  # type: ignore[misc]
    """An episode is a workload, and a step places one function or refuses its request.

    `requests` may be a function that draws a workload from a seed. `policy` migrates and releases
    instances between slots. The rewards of an episode add up to its profit.
    """

    def __init__(
        self,
        scenario: Scenario,
        requests: Requests | Callable[[int], Requests],
        policy: str | PolicyFactory = "online",
        *,
        settings: Settings | None = None,
    ) -> None:
        self._scenario, self._requests = scenario, requests
        self._policy, self._settings = policy, settings
        size = observation_size(len(scenario.functions), len(scenario.datacenters))
        self.observation_space = gymnasium.spaces.Box(0, LARGEST_OBSERVATION, (size,), np.float32)
        self.action_space = gymnasium.spaces.Discrete(1 + len(scenario.datacenters))
        self._choices: Choices | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        super().reset(seed=seed)
        requests = self._requests
        if callable(requests):
            requests = requests(int(self.np_random.integers(2**31)) if seed is None else seed)
        if not len(requests):
            raise InputError("requests: an episode needs at least one")
        self.simulator = Simulator(self._scenario, requests, self._policy, settings=self._settings)
        self._rewarded = 0.0
        self._choices = self._next_choices()
        return self._observe()

    def step(self, action: int) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        if self._choices is None:
            raise gymnasium.error.ResetNeeded("call reset() to begin an episode")
        reward = self._choices.choose(int(action))
        if self._choices.done:
            self.simulator.step(self._choices.builder.answer())
            self._choices = self._next_choices()
            # This also settles what the policy spent, and gives back its prices.
            reward = self.simulator.ledger.profit - self._rewarded
        self._rewarded += reward
        observation, info = self._observe()
        return observation, reward, self._choices is None, False, info

    def action_masks(self) -> Bools:
        """Which actions are allowed now. sb3-contrib's MaskablePPO looks for this method."""
        if self._choices is None:
            return np.array([True] + [False] * len(self._scenario.datacenters))
        return self._choices.mask()

    def _next_choices(self) -> Choices | None:
        self.simulator.skip_to_arrivals()
        return None if self.simulator.done else Choices(self.simulator.batch())

    def _observe(self) -> tuple[Observation, dict[str, Any]]:
        info = {"action_mask": self.action_masks().astype(np.int8), "slot": self.simulator.slot}
        if self._choices is None:
            return np.zeros_like(self.observation_space.low), info
        return self._choices.observation(), info


gymnasium.register("tollway/Admission-v0", entry_point="tollway.gym:AdmissionEnv")
