"""Solve one batch, or run a workload slot by slot."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from tollway.admission.batch import Algorithm, Answer
from tollway.admission.catalogue import DEFAULT_ALGORITHM, DEFAULT_POLICY
from tollway.admission.decisions import Decision, Decisions
from tollway.admission.engine import PolicyFactory
from tollway.admission.events import Event
from tollway.admission.offers import verify
from tollway.admission.policies.base import Policy
from tollway.admission.requests import Requests
from tollway.admission.settings import Settings
from tollway.errors import AnswerError
from tollway.formats.faults import Faults
from tollway.simulation.simulator import Simulation, Simulator, SlotResult, clocks, warm_engine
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


def solve(
    scenario: Scenario,
    requests: Requests,
    algorithm: str | Algorithm = DEFAULT_ALGORITHM,
    *,
    settings: Settings | None = None,
) -> Solution:
    """Decide the requests as one batch, whatever their slots, and check the answer."""
    return solve_as_slot(scenario, requests, algorithm, settings)[0]


def solve_as_slot(
    scenario: Scenario,
    requests: Requests,
    algorithm: str | Algorithm,
    settings: Settings | None,
    answer: Answer | None = None,
) -> tuple[Solution, SlotResult]:
    """As `solve`, and the same as one slot of a simulation.

    An `answer` takes the place of the algorithm's, and may admit requests at a loss.
    """
    requests = requests.checked(scenario)
    engine, building = warm_engine(scenario, requests, algorithm, Policy, settings)
    opening, started = engine.ledger, clocks() - building
    may_lose = answer is not None
    decisions, step = engine.admit(requests, answer, may_lose)
    seconds, cpu_seconds = (clocks() - started).tolist()

    profit = engine.ledger.profit
    checked = verify(opening, requests, decisions.placement, may_lose=may_lose)
    turnover = decisions.batch.revenue[decisions.placement.admitted].sum()
    if not math.isclose(profit, checked, abs_tol=1e-9 * turnover):
        raise AnswerError(f"the ledger has a profit of {profit}, and the checker {checked}")
    bound = None if decisions.bound is None else max(float(decisions.bound), profit)
    admitted = len(decisions.admitted)
    solution = Solution(
        engine.algorithm_name,
        profit,
        bound,
        decisions.optimal,
        seconds,
        cpu_seconds,
        admitted,
        decisions,
    )
    return solution, SlotResult(opening, engine.ledger, [step], decisions)


def simulate(
    scenario: Scenario,
    requests: Requests,
    policy: str | PolicyFactory = DEFAULT_POLICY,
    *,
    algorithm: str | Algorithm | None = None,
    settings: Settings | None = None,
    bound: bool = True,
    series: bool = False,
    faults: Faults = (),
    on_event: Callable[[Event], object] | None = None,
    on_decision: Callable[[Decision], object] | None = None,
) -> Simulation:
    """Run a `Simulator` to its end. `seconds` leaves out the callbacks and the series."""
    simulator = Simulator(
        scenario,
        requests,
        policy,
        algorithm=algorithm,
        settings=settings,
        series=series,
        faults=faults,
    )
    for slot in simulator.run():
        if on_event:
            for event in slot.events:
                on_event(event)
        if on_decision:
            for decision in slot.decisions:
                on_decision(decision)
    return simulator.result(bound)
