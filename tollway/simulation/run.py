"""Solve one batch, or run a workload slot by slot."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from time import perf_counter, thread_time

import numpy as np

from tollway.admission.batch import Algorithm
from tollway.admission.catalogue import DEFAULT_ALGORITHM, DEFAULT_POLICY
from tollway.admission.decisions import Decision, Decisions
from tollway.admission.engine import Engine, PolicyFactory, verify
from tollway.admission.events import Event, Step
from tollway.admission.policies.base import Policy
from tollway.admission.requests import Requests
from tollway.admission.settings import Settings
from tollway.errors import AnswerError
from tollway.topology.arrays import Floats, Ints
from tollway.topology.scenario import Scenario


@dataclass(frozen=True)
class Solution:
    algorithm: str
    profit: float
    bound: float | None
    """No answer earns more. None if the algorithm proves nothing."""
    optimal: bool | None
    """Whether `ilp` proved its answer the best. None for other algorithms."""
    seconds: float
    cpu_seconds: float
    """The same span by this thread's processor time, which other work does not stretch."""
    admitted: int
    decisions: Decisions = field(repr=False)


@dataclass(frozen=True)
class Simulation:
    policy: str
    algorithm: str
    profit: float
    bound: float | None
    """No policy earns more, even with hindsight. None if it was not asked for."""
    seconds: float
    cpu_seconds: float
    """The same span by this thread's processor time, which other work does not stretch."""
    slots: int
    requests: int
    admitted: int
    migrations: int
    releases: int
    """Instances released."""
    adjustments: int


def solve(
    scenario: Scenario,
    requests: Requests,
    algorithm: str | Algorithm = DEFAULT_ALGORITHM,
    *,
    settings: Settings | None = None,
) -> Solution:
    """Decide the requests as one batch, whatever their slots, and check the answer."""
    Engine(scenario, algorithm, Policy, settings).warm_up(requests)
    started = _clocks()
    engine = Engine(scenario, algorithm, Policy, settings)
    opening = engine.ledger
    decisions, _ = engine.admit(requests)
    seconds, cpu_seconds = (_clocks() - started).tolist()

    profit = engine.ledger.profit
    checked = verify(opening, requests, decisions.placement, may_lose=False)
    turnover = decisions.batch.revenue[decisions.placement.admitted].sum()
    if not math.isclose(profit, checked, abs_tol=1e-9 * turnover):
        raise AnswerError(f"the ledger has a profit of {profit}, and the checker {checked}")
    bound = None if decisions.bound is None else max(float(decisions.bound), profit)
    admitted = len(decisions.admitted)
    return Solution(
        engine.algorithm_name,
        profit,
        bound,
        decisions.optimal,
        seconds,
        cpu_seconds,
        admitted,
        decisions,
    )


def simulate(
    scenario: Scenario,
    requests: Requests,
    policy: str | PolicyFactory = DEFAULT_POLICY,
    *,
    algorithm: str | Algorithm | None = None,
    settings: Settings | None = None,
    bound: bool = True,
    on_event: Callable[[Event], object] | None = None,
    on_decision: Callable[[Decision], object] | None = None,
) -> Simulation:
    """Run from slot 0 to the last arrival. The callbacks' time is left out of `seconds`."""
    Engine(scenario, algorithm, policy, settings).warm_up(requests)
    started = _clocks()
    engine = Engine(scenario, algorithm, policy, settings)
    totals = dict.fromkeys(("admit", "migrate", "release"), 0)
    for decisions, step in _steps(engine, requests):
        paused = _clocks()
        for kind in totals:
            totals[kind] += step.total(kind)
        if on_event:
            for event in step.events():
                on_event(event)
        if on_decision:
            for decision in decisions or ():
                on_decision({"slot": step.slot, **decision})
        started += _clocks() - paused
    seconds, cpu_seconds = (_clocks() - started).tolist()
    return Simulation(
        policy=engine.policy_name,
        algorithm=engine.algorithm_name,
        profit=engine.ledger.profit,
        bound=_hindsight(engine, requests) if bound else None,
        seconds=seconds,
        cpu_seconds=cpu_seconds,
        slots=engine.ledger.slot + 1,
        requests=len(requests),
        admitted=totals["admit"],
        migrations=totals["migrate"],
        releases=totals["release"],
        adjustments=engine.adjustments,
    )


def _hindsight(engine: Engine, requests: Requests) -> float:
    from tollway.simulation.hindsight import hindsight_bound  # slow to load

    return hindsight_bound(engine.ledger.network, requests)


def _clocks() -> Floats:
    return np.array([perf_counter(), thread_time()])


def rows_by_slot(requests: Requests) -> Iterator[tuple[int, Ints]]:
    """Each slot that has arrivals, with their rows in input order."""
    order = np.argsort(requests.slot, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(requests.slot[order])) + 1):
        if len(rows):
            yield requests.slot.item(rows[0]), rows


def _steps(engine: Engine, requests: Requests) -> Iterator[tuple[Decisions | None, Step]]:
    for slot, rows in rows_by_slot(requests):
        while engine.ledger.slot < slot:
            yield None, engine.tick()
        yield engine.admit(requests[rows])
