"""Admission as a Gymnasium environment. It needs the extra `gym`."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import numpy as np

from tollway.admission.agent import LARGEST_OBSERVATION, Choices, Observer, observer
from tollway.admission.engine import PolicyFactory
from tollway.admission.requests import Requests
from tollway.admission.settings import Settings
from tollway.errors import InputError, quoted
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
    instances between slots. The rewards of an episode add up to its profit, unless `reward` makes
    others of each step's profit and info. An `observation` that is a function needs its space.
    """

    def __init__(
        self,
        scenario: Scenario,
        requests: Requests | Callable[[int], Requests],
        policy: str | PolicyFactory = "online",
        *,
        settings: Settings | None = None,
        observation: str | Observer = "flat",
        observation_space: "gymnasium.Space | None" = None,
        reward: Callable[[float, dict[str, Any]], float] = lambda profit, _: profit,
        invest: bool = False,
        render_mode: None = None,
    ) -> None:
        if render_mode is not None:
            raise InputError(
                f"render_mode: nothing is drawn, so it is None, not {quoted(render_mode)}"
            )
        self._scenario, self._requests = scenario, requests
        self._policy, self._settings = policy, settings
        self._observer, self._reward, self._invests = observer(observation), reward, invest
        self._is_flat = observation == "flat"
        if observation_space is None and callable(observation):
            raise InputError("observation_space: an observation of your own needs one")
        if observation_space is None:
            observation_space = _space(scenario, self._is_flat, invest)
        self.observation_space = observation_space
        self.action_space = gymnasium.spaces.Discrete(1 + len(scenario.datacenters))
        self._choices: Choices | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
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

    def step(self, action: int) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if self._choices is None:
            raise gymnasium.error.ResetNeeded("call reset() to begin an episode")
        profit = self._choices.choose(int(action))
        reward = profit or 0.0
        if self._choices.done:
            self.simulator.step(self._choices.answer())
            self._choices = self._next_choices()
            # This also settles what the policy spent, and gives back its prices.
            reward = self.simulator.ledger.profit - self._rewarded
        self._rewarded += reward
        observation, info = self._observe()
        info["admitted"] = profit is not None
        return observation, self._reward(reward, info), self._choices is None, False, info

    def action_masks(self) -> Bools:
        """Which actions are allowed now. sb3-contrib's MaskablePPO looks for this method."""
        if self._choices is None:
            return np.array([True] + [False] * len(self._scenario.datacenters))
        return self._choices.mask()

    def _next_choices(self) -> Choices | None:
        self.simulator.skip_to_arrivals()
        return None if self.simulator.done else Choices(self.simulator.batch(), self._invests)

    def _observe(self) -> tuple[Any, dict[str, Any]]:
        info = {"action_mask": self.action_masks().astype(np.int8), "slot": self.simulator.slot}
        if self._choices is not None:
            self._observation = self._observer(self._choices)
            return self._observation, info
        if self._is_flat:
            return np.zeros_like(self._observation), info
        return deepcopy(self._observation), info


def _space(scenario: Scenario, is_flat: bool, invests: bool) -> "gymnasium.Space":
    def values(*shape: int) -> gymnasium.Space:
        lowest = -LARGEST_OBSERVATION if invests else 0
        return gymnasium.spaces.Box(lowest, LARGEST_OBSERVATION, shape, np.float32)

    def switches(*shape: int) -> gymnasium.Space:
        return gymnasium.spaces.Box(0, len(scenario.switches), shape, np.int64)

    of_request, datacenters = 5 + len(scenario.functions), len(scenario.datacenters)
    if is_flat:
        return values(of_request + 5 * datacenters)
    return gymnasium.spaces.Dict(
        request=values(of_request),
        datacenters=values(datacenters, 5),
        links=values(2 * len(scenario.links), 4),
        switches=values(len(scenario.switches), 4),
        delay=values(2),
        time=values(2),
        edges=switches(2, 2 * len(scenario.links)),
        datacenter_switches=switches(datacenters),
    )


gymnasium.register("tollway/Admission-v0", entry_point="tollway.gym:AdmissionEnv")
