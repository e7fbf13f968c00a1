"""Decide a batch as a sequence of choices, as an agent of reinforcement learning does."""

from collections.abc import Callable
from dataclasses import replace
from functools import update_wrapper
from typing import Any, SupportsInt

import numpy as np
from numpy.typing import NDArray

from tollway.admission.batch import Answer, Batch
from tollway.admission.builder import AnswerBuilder
from tollway.admission.capacity import Capacity
from tollway.errors import AnswerError, InputError, quoted, unknown
from tollway.topology.arrays import Bools, Floats
from tollway.topology.units import to_megabits

Observation = NDArray[np.float32]
REFUSE = 0
LARGEST_OBSERVATION = 50.0
"""Above the logarithm of any amount within Tollway's limits."""


class Choices:
    """Each choice puts the next function of the next request in a data centre, or refuses it.

    Action 0 refuses, and action `1 + d` takes data centre `d`. That is allowed if the rest of the
    chain can then still be placed and routed, at a profit. With `invest`, that profit need not
    cover the new instances.
    """

    profit: Floats
    """`[datacenter]`: of the best way to go on there, or 0 where that is not allowed."""
    new: Bools
    """`[datacenter]`: whether the next function needs a new instance there."""

    def __init__(self, batch: Batch, invest: bool = False) -> None:
        for name in batch.requests.id[batch.requests.is_plain]:
            raise InputError(
                f"request {quoted(name)} has no function, so an agent has no data centre to "
                "choose; use --algorithm auction or ilp"
            )
        self.batch, self.builder, self._invests = batch, AnswerBuilder(batch), invest
        self.row = 0
        self.chosen: tuple[int, ...] = ()
        """The data centres of this request's earlier functions."""
        self.delay = 0.0
        """Of the way up to the last of those, with their own delays."""
        self._look_ahead()

    @property
    def done(self) -> bool:
        return self.row == len(self.batch.requests)

    def mask(self) -> Bools:
        return np.append(True, self._is_allowed)

    def choose(self, action: int) -> float | None:
        """The request's profit if this admits it. An action that is masked refuses."""
        if not 0 <= action <= len(self.profit):
            raise AnswerError(f"an action is 0 to {len(self.profit)}, not {action}")
        datacenter, chain, profit = action - 1, self.builder.chain(self.row), None
        self.chosen += (datacenter,)
        is_over = action == REFUSE or not self._is_allowed[datacenter]
        if not is_over:
            route, placed = self._ways.route(datacenter), len(self.chosen)
            self.delay = self.batch.network.delay(route[:placed], chain[:placed])
            is_over = placed == len(chain)
            if is_over and (candidate := self.builder.fit(self.row, self.chosen, route)):
                self.builder.admit(candidate)
                profit = candidate.profit
        if is_over:
            self.row, self.chosen, self.delay = self.row + 1, (), 0.0
        self._look_ahead()
        return profit

    def answer(self) -> Answer:
        return replace(self.builder.answer(), invests=self._invests)

    def _look_ahead(self) -> None:
        if self.done:
            return
        batch, row = self.batch, self.row
        self._ways, new = self.builder.continuations(row, self.chosen)
        profit = batch.revenue[row] - self._ways.cost
        waived = 0.0
        if self._invests:
            each = batch.instantiation_cost[batch.requests.chain[row], self._ways.datacenter]
            waived = (each * new).sum(axis=1)
        self._is_allowed = profit + waived > 0
        self.profit = np.where(self._is_allowed, profit, 0.0)
        self.new = self._is_allowed & (new[:, len(self.chosen)] > 0)


def flat_observation(choices: Choices) -> Observation:
    """The request, its next function as one-hot, and a block for each data centre."""
    return _bounded(np.append(_of_request(choices), _of_datacenters(choices)))


def network_observation(choices: Choices) -> dict[str, NDArray[Any]]:
    """The same in parts, with the graph, its load, the request's ends, its delay and the time."""
    batch, row, links = choices.batch, choices.row, choices.builder.links()
    network, requests = batch.network, batch.requests
    left = np.zeros(len(network.arc_up))
    left[network.arc_up] = links.free
    capacity = np.maximum(Capacity.whole(network).megabits_free, to_megabits(1))
    is_limited = np.isfinite(capacity)
    cost = network.arc_cost + batch.arc_price
    of_links = (
        1 - np.divide(left, capacity, out=network.arc_up * 1.0, where=is_limited),
        np.minimum(requests.bandwidth[row] / capacity, 1),
        *np.log1p([cost, network.arc_delay]),
    )
    here = network.datacenter_switch[choices.chosen[-1]] if choices.chosen else requests.source[row]
    switches = np.zeros((len(network.switch_names), 4))
    switches[[requests.source[row], requests.destination[row], here], [0, 1, 2]] = 1
    switches[network.datacenter_switch, 3] = 1
    is_bounded = bool(np.isfinite(requests.max_delay[row]))
    delay_left = max(requests.max_delay[row] - choices.delay, 0) if is_bounded else 0
    values = {
        "request": _of_request(choices),
        "datacenters": _of_datacenters(choices),
        "links": np.column_stack(of_links),
        "switches": switches,
        "delay": np.array([is_bounded, np.log1p(delay_left)]),
        "time": np.log1p([batch.slot, len(requests) - row - 1]),
    }
    return {name: _bounded(each) for name, each in values.items()} | {
        "edges": np.array([network.arc_tail, network.arc_head]),
        "datacenter_switches": network.datacenter_switch.copy(),
    }


def _of_request(choices: Choices) -> Floats:
    batch, row, position = choices.batch, choices.row, len(choices.chosen)
    chain, requests = choices.builder.chain(row), batch.requests
    amounts = np.log1p((requests.bandwidth[row], requests.duration[row], batch.revenue[row]))
    is_next = np.arange(len(batch.idle)) == chain[position]
    return np.concatenate([amounts, (position, len(chain) - position - 1), is_next])


def _of_datacenters(choices: Choices) -> Floats:
    batch, builder, profit = choices.batch, choices.builder, choices.profit
    function = batch.requests.chain[choices.row, len(choices.chosen)]
    columns = (
        np.copysign(np.log1p(np.abs(profit)), profit),
        profit / (batch.revenue[choices.row] or 1),
        choices.new,
        np.log1p(builder.idle[function]),
        builder.free / np.maximum(batch.network.capacity, 1),
    )
    return np.array(columns).T


def _bounded(values: Floats) -> Observation:
    return values.astype(np.float32).clip(-LARGEST_OBSERVATION, LARGEST_OBSERVATION)


Observer = Callable[[Choices], Any]
_OBSERVERS: dict[str, Observer] = {"flat": flat_observation, "network": network_observation}


def observer(observation: str | Observer) -> Observer:
    if not callable(observation) and observation not in _OBSERVERS:
        raise InputError(f"observation: {unknown('observation', observation, _OBSERVERS)}")
    return observation if callable(observation) else _OBSERVERS[observation]


class Agent:
    """Makes an algorithm of a function from an observation and a mask to an action."""

    def __init__(
        self,
        act: Callable[[Any, Bools], SupportsInt],
        *,
        observation: str | Observer = "flat",
        invest: bool = False,
    ) -> None:
        self._act, self._observe, self._invests = act, observer(observation), invest
        update_wrapper(self, act, updated=())

    def __call__(self, batch: Batch) -> Answer:
        choices = Choices(batch, self._invests)
        while not choices.done:
            choices.choose(int(self._act(self._observe(choices), choices.mask())))
        return choices.answer()
