"""A workload under a policy, one slot at a time."""

import math
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from time import perf_counter, thread_time

import numpy as np

from tollway.admission.batch import Algorithm, Answer, Batch
from tollway.admission.catalogue import DEFAULT_POLICY
from tollway.admission.decisions import Decision, Decisions
from tollway.admission.engine import Engine, PolicyFactory
from tollway.admission.events import Event, Step
from tollway.admission.ledger import Ledger
from tollway.admission.requests import FOREVER, Requests
from tollway.admission.settings import Settings
from tollway.errors import InputError
from tollway.formats.faults import Faults, checked_faults
from tollway.simulation.faults import FaultSchedule
from tollway.simulation.series import Measures, Series, as_series, measure_outages, measure_slot
from tollway.topology.arrays import Floats, Ints
from tollway.topology.scenario import Scenario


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
    revenue: float = 0.0
    processing_cost: float = 0.0
    bandwidth_cost: float = 0.0
    instantiation_cost: float = 0.0
    migration_cost: float = 0.0
    series: Series | None = field(default=None, repr=False, compare=False)
    """None if it was not asked for."""
    idle_cost: float = 0.0
    earned: float = 0.0
    """The profit, less that of the slots in which requests were interrupted."""
    reroutes: int = 0
    interruptions: int = 0
    interrupted_slots: int = 0
    outlasting_cost: float = 0.0
    """The part of `instantiation_cost` that went into instances that still exist at the end."""


class SlotResult:
    """What happened in one slot. Each part is worked out when it is first read."""

    def __init__(
        self, before: Ledger, after: Ledger, steps: list[Step], decisions: Decisions | None
    ) -> None:
        self.slot = after.slot
        self.profit = after.profit - before.profit
        self._ledgers, self._steps, self._decisions = (before, after), steps, decisions

    @cached_property
    def decisions(self) -> list[Decision]:
        return [{"slot": self.slot, **decision} for decision in self._decisions or ()]

    @cached_property
    def events(self) -> list[Event]:
        return [event for step in self._steps for event in step.events()]

    @cached_property
    def measures(self) -> Measures:
        """The slot's row of the series."""
        return measure_slot(*self._ledgers, self._steps, self._decisions)


class Simulator:
    """Runs from slot 0 to the last arrival. Between steps, a slot has begun: its requests have
    expired, the policy has adjusted, its faults have struck, and its arrivals wait.

    After the last arrival it goes on until every booking has started, and while `faults` can affect
    a running request. The policy does nothing then, so that the totals compare with other runs.

    >>> import tollway
    >>> scenario = tollway.generate(10, seed=1)
    >>> simulator = Simulator(scenario, tollway.make_workload(scenario, slots=3), "online")
    >>> while not simulator.done:
    ...     print(simulator.step().slot)
    0
    1
    2
    """

    def __init__(
        self,
        scenario: Scenario,
        requests: Requests,
        policy: str | PolicyFactory = DEFAULT_POLICY,
        *,
        algorithm: str | Algorithm | None = None,
        settings: Settings | None = None,
        series: bool = False,
        faults: Faults = (),
    ) -> None:
        self._requests = requests.checked(scenario)
        if self._requests.renew.any():
            raise InputError("renew: nothing would end a subscription here; give a long duration")
        self._faults = FaultSchedule(checked_faults(faults, scenario), scenario)
        self._engine, self._elapsed = warm_engine(
            scenario, self._requests, algorithm, policy, settings
        )
        self._waiting = deque(rows_by_slot(self._requests))
        self._before = self.ledger
        self._steps: list[Step] = []
        self._totals: Counter[str] = Counter()
        self._rows: list[Measures] | None = [] if series else None
        self._lost_profit = 0.0
        self._fewest_instances = self.ledger.idle
        self.done = False
        self._apply_faults()

    @property
    def ledger(self) -> Ledger:
        return self._engine.ledger

    @property
    def slot(self) -> int:
        return self.ledger.slot

    @property
    def arrivals(self) -> Requests:
        """The requests that the next step decides."""
        return self._requests[self._waiting[0][1] if self._has_arrivals else slice(0)]

    @property
    def _has_arrivals(self) -> bool:
        return bool(self._waiting) and self._waiting[0][0] == self.slot

    def batch(self) -> Batch:
        """The arrivals as an algorithm would get them from the policy. It changes nothing.

        Those with an end that has failed are left out, since they are refused anyway.
        """
        arrivals = self.arrivals
        if cut_off := self._engine.availability.end_faults(arrivals):
            arrivals = arrivals[np.delete(np.arange(len(arrivals)), list(cut_off))]
        if not len(arrivals):
            return self.ledger.batch(arrivals, self._engine.settings).scratch_copy()
        return self._engine.offer(arrivals).priced.scratch_copy()

    def step(self, answer: Answer | None = None) -> SlotResult:
        """Decide this slot's arrivals, by `answer` to `batch()` if given, and begin the next."""
        return self._finish_slot(answer, skip=False)

    def run(self) -> Iterator[SlotResult]:
        """Step to the end, passing over the slots in which nothing happens."""
        while not self.done:
            yield self._finish_slot(None, skip=True)

    def skip_to_arrivals(self) -> None:
        """Step until requests wait, or to the end."""
        while not self.done and not self._has_arrivals:
            self._finish_slot(None, skip=True)

    def result(self, bound: bool = False) -> Simulation:
        """The totals so far. The `bound` is that of the whole workload."""
        engine, ledger = self._engine, self._before
        slots = self.slot + self.done
        seconds, cpu_seconds = self._elapsed.tolist()
        outlasting = ledger.live + ledger.idle - self._fewest_instances
        return Simulation(
            policy=engine.policy_name,
            algorithm=engine.algorithm_name,
            profit=ledger.profit,
            bound=self._hindsight_bound() if bound else None,
            seconds=seconds,
            cpu_seconds=cpu_seconds,
            slots=slots,
            requests=self._totals["arrive"],
            admitted=self._totals["admit"] + self._totals["book"],
            migrations=self._totals["migrate"],
            releases=self._totals["release"],
            adjustments=self._totals["adjust"],
            earned=ledger.profit - self._lost_profit,
            reroutes=self._totals["reroute"],
            interruptions=self._totals["interruptions"],
            interrupted_slots=self._totals["interrupted_slots"],
            outlasting_cost=float((outlasting * ledger.network.instantiation_cost).sum()),
            series=None if self._rows is None else as_series(self._rows, slots),
            **ledger.accounts._asdict(),
        )

    def _hindsight_bound(self) -> float:
        from tollway.simulation.hindsight import hindsight_bound  # slow to load

        return hindsight_bound(self.ledger.network.intact, self._requests)

    def _finish_slot(self, answer: Answer | None, skip: bool) -> SlotResult:
        if self.done:
            raise InputError("the simulation is over")
        started, engine, decisions = clocks(), self._engine, None
        is_past_arrivals = bool(self._totals["arrive"]) and not self._waiting
        if self._has_arrivals:
            decisions, step = engine.admit(self.arrivals, answer)
            self._steps.append(step)
            self._totals["arrive"] += len(self._waiting.popleft()[1])
        after = self.ledger.paying_idle_costs(1)  # the engine pays them as the next slot begins
        if is_past_arrivals:  # a run without faults would have ended, and would pay no more
            paid = self._before.accounts.idle_cost
            profit = after.profit + (after.accounts.idle_cost - paid)
            after = replace(after, profit=profit, accounts=after.accounts._replace(idle_cost=paid))
        outages = measure_outages(self._before, after, self._steps)
        result = SlotResult(self._before, after, self._steps, decisions)
        for kind in ("admit", "book", "migrate", "release", "reroute"):
            self._totals[kind] += sum(step.total(kind) for step in self._steps)
        self._fewest_instances = np.minimum(self._fewest_instances, after.live + after.idle)
        self._totals["adjust"] = engine.adjustments
        self._before, self._steps, self.done = after, [], not self._goes_on()
        if self._rows is not None and after.network.has_idle_costs:
            skip = False  # every slot has money in its row
        if not self.done:
            self._begin_slot(skip)
        slots = self.slot + self.done - after.slot
        self._totals["interruptions"] += int(outages["interruptions"])
        self._totals["interrupted_slots"] += slots * int(outages["interrupted_slots"])
        self._lost_profit += slots * outages["lost_profit"]
        self._elapsed += clocks() - started
        if self._rows is not None:
            self._rows.append(result.measures)
        return result

    def _goes_on(self) -> bool:
        if self._waiting or self.ledger.scheduled:
            return True
        running = self.ledger.running
        end = int(running.end.max(initial=0))
        is_affected = bool(running.interrupted.any()) or self._faults.next_change(end) < end
        return is_affected and self.slot + 1 < end

    def _begin_slot(self, skip: bool) -> None:
        engine = self._engine
        if self._waiting:
            due = self._waiting[0][0]
        else:
            due = int(self.ledger.running.end.min(initial=FOREVER))
            due = math.ceil(min(due, self.ledger.next_start))
        slot = self._faults.next_change(due) if skip else self.slot + 1
        if self._waiting:
            self._steps += islice(engine.advance(slot), 1)
        else:
            engine.ledger = self.ledger.advance(slot - 1 - self.slot)
            self._steps.append(engine.tick(adjust=False))
        self._apply_faults()

    def _apply_faults(self) -> None:
        if health := self._faults.change_in(self.slot):
            self._steps.append(self._engine.set_health(health))


def warm_engine(
    scenario: Scenario,
    requests: Requests,
    algorithm: str | Algorithm | None,
    policy: str | PolicyFactory,
    settings: Settings | None,
) -> tuple[Engine, Floats]:
    """An engine with its code loaded, and the time that building it took without the loading."""
    # This one only causes the imports; with a single data centre it is quick on any network.
    small = scenario.model_copy(update={"datacenters": scenario.datacenters[:1]})
    Engine(small, algorithm, policy, settings)
    started = clocks()
    engine = Engine(scenario, algorithm, policy, settings)
    building = clocks() - started
    engine.warm_up(requests)
    return engine, building


def clocks() -> Floats:
    """Wall time, and this thread's processor time."""
    return np.array([perf_counter(), thread_time()])


def rows_by_slot(requests: Requests) -> Iterator[tuple[int, Ints]]:
    """Each slot that has arrivals, with their rows in input order."""
    order = np.argsort(requests.slot, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(requests.slot[order])) + 1):
        if len(rows):
            yield requests.slot.item(rows[0]), rows
