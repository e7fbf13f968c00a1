"""The one engine behind `solve`, `simulate` and the live controller."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from importlib import import_module
from typing import TYPE_CHECKING

import numpy as np

from tollway.admission import catalogue, moves, profit
from tollway.admission.actions import Action, Create, Migrate, Release
from tollway.admission.batch import Algorithm, Batch
from tollway.admission.decisions import Decisions
from tollway.admission.events import InstanceChange, RequestChange, Step
from tollway.admission.flow import Flow
from tollway.admission.ledger import Ledger, arc_load
from tollway.admission.placement import Placement, normalize_answer
from tollway.admission.policies.base import Memory, Policy
from tollway.admission.requests import NONE, Requests
from tollway.admission.running import Running, route_column
from tollway.admission.settings import Settings
from tollway.errors import AnswerError, InputError, TollwayError, quoted
from tollway.topology.arrays import Floats, Ints
from tollway.topology.network import Network
from tollway.topology.scenario import Scenario
from tollway.topology.units import to_megabits

if TYPE_CHECKING:
    from tollway.admission.checker import Checker

PolicyFactory = Callable[[Settings], Policy]


@dataclass(frozen=True, eq=False)
class Snapshot:
    """With the running flows, all that an engine needs to go on. An unchanged array keeps its
    identity from one snapshot to the next."""

    slot: int
    profit: float
    adjustments: int
    idle: Ints
    down: frozenset[int]
    memory: Memory


class Engine:
    """A ledger, a policy and an algorithm. A call that raises changes nothing."""

    def __init__(
        self,
        scenario: Scenario,
        algorithm: str | Algorithm | None = None,
        policy: str | PolicyFactory = catalogue.DEFAULT_POLICY,
        settings: Settings | None = None,
    ) -> None:
        self.settings = settings or Settings()
        self.policy_name = catalogue.name_of(policy)
        self.policy = _build_policy(policy, self.settings)
        algorithm = algorithm or self.policy.algorithm
        self.algorithm_name = catalogue.name_of(algorithm)
        self._algorithm: Algorithm = (
            catalogue.look_up("algorithm", algorithm, catalogue.ALGORITHMS)
            if isinstance(algorithm, str)
            else algorithm
        )
        self._is_built_in = self.algorithm_name in catalogue.ALGORITHMS and (
            self.policy_name in catalogue.POLICIES or policy is Policy
        )
        self._intact = Network(scenario)
        self.ledger = Ledger.opening(self._intact)
        self.adjustments = 0

    def warm_up(self, requests: Requests | None = None) -> None:
        """Load now the code that `requests`, or by default any request, may need."""
        if not self._is_built_in:
            import_module("tollway.admission.checker")
        if requests is None or self.ledger.batch(requests, self.settings).needs_routing:
            import_module("tollway.admission.solvers.routed.column_generation")

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Undo every call made inside, if the block raises."""
        before = self.ledger, self.adjustments, dict(self.policy.memory)
        try:
            yield
        except BaseException:
            self.ledger, self.adjustments, self.policy.memory = before
            raise

    def admit(self, requests: Requests) -> tuple[Decisions, Step]:
        """Decide requests as one batch in the present slot. No id may be that of a running one."""
        requests = requests.checked(self.ledger.network.scenario)
        with self.transaction(), self._blaming_plug_ins():
            step = self._step()
            self._apply(self.policy.prepare(self.ledger, requests), step)
            batch = self.ledger.batch(requests, self.settings)
            offered = self.policy.price(batch)
            answer = self._algorithm(offered if self._is_built_in else offered.scratch_copy())
            placement = normalize_answer(batch, answer)
            if not self._is_built_in:
                verify(self.ledger, requests, placement, may_lose=offered is not batch)
            arrivals, earned = self._arrivals(batch, placement)
            new = placement.new[placement.admitted]
            self.ledger = self.ledger.start(arrivals, new, float(earned.sum()))
        created = np.where(new, arrivals.datacenter, NONE)
        earned -= profit.sum_over_chain(batch.instantiation_cost, arrivals.requests.chain, created)
        step.changes.append(RequestChange("admit", arrivals, new))
        proof = (answer.bound, answer.optimal) if offered is batch else (None, None)
        return Decisions(batch, offered, placement, arrivals, earned, *proof), step

    def tick(self) -> Step:
        """Begin the next slot: expire requests, then let the policy adjust."""
        with self.transaction(), self._blaming_plug_ins():
            self.policy.observe(self.ledger)
            self.ledger = replace(self.ledger, slot=self.ledger.slot + 1)
            step, expired = self._step(), self.ledger.running.end <= self.ledger.slot
            if expired.any():
                step.ended = self.ledger.running.requests.id[expired].tolist()
                self.ledger = self.ledger.stop(expired)
            if self.ledger.network.down and self.ledger.running.interrupted.any():
                self._mend(self.ledger.network, step)
            if (actions := self.policy.adjust(self.ledger)) is not None:
                self.adjustments += 1
                self._apply(actions, step)
        return step

    def end(self, request_id: str) -> Step:
        """End a running request early. Its profit stands."""
        ending = np.arange(len(self.ledger.running)) == self._row(request_id)
        step = self._step()
        step.changes.append(RequestChange("end", self.ledger.running[ending]))
        step.ended.append(request_id)
        self.ledger = self.ledger.stop(ending)
        return step

    def migrate(self, request_id: str, datacenter: int, position: int = 0) -> Step:
        """Move one function of a running request now, or raise `MoveRefused`."""
        move = moves.plan_move(self.ledger, self._row(request_id), position, datacenter)
        step = self._step()
        self._migrate(move, step)
        return step

    def set_links_down(self, down: frozenset[int]) -> Step:
        """From now on exactly these links, by their position in the scenario, carry nothing."""
        network = self._network_without(down)
        step = Step(network, self.ledger.slot)
        self._mend(network, step)
        return step

    def snapshot(self) -> Snapshot:
        ledger, memory = self.ledger, dict(self.policy.memory)
        return Snapshot(
            ledger.slot, ledger.profit, self.adjustments, ledger.idle, ledger.network.down, memory
        )

    def restore(self, snapshot: Snapshot, flows: Sequence[Flow]) -> None:
        """Go on from a snapshot. `flows` are in the order of their admission."""
        network, running = self._network_without(snapshot.down), Running.from_flows(flows)
        live = self.ledger.count(running.requests.chain, running.datacenter)
        load = arc_load(network, running) * network.limits_bandwidth
        self.ledger = Ledger(
            network, snapshot.slot, snapshot.profit, live, snapshot.idle, load, running
        )
        self.adjustments, self.policy.memory = snapshot.adjustments, dict(snapshot.memory)

    @contextmanager
    def _blaming_plug_ins(self) -> Iterator[None]:
        """Report a crash in users' code as such, with the place."""
        try:
            yield
        except Exception as error:
            if self._is_built_in or isinstance(error, TollwayError):
                raise
            raise AnswerError(
                f"{self.algorithm_name} under {self.policy_name} {catalogue.describe_crash(error)}"
            ) from error

    def _network_without(self, down: frozenset[int]) -> Network:
        return Network(self._intact.scenario, down) if down else self._intact

    def _step(self) -> Step:
        return Step(self.ledger.network, self.ledger.slot)

    def _row(self, request_id: str) -> int:
        try:
            row: int = self.ledger.running.requests.id.tolist().index(request_id)
        except ValueError:
            raise InputError(f"request {quoted(request_id)} is not running") from None
        return row

    def _mend(self, network: Network, step: Step) -> None:
        self.ledger, changes = moves.mend(self.ledger, network, self._intact.transfer_cost)
        step.changes += changes

    def _arrivals(self, batch: Batch, placement: Placement) -> tuple[Running, Floats]:
        """The admitted requests, and what each earns before the cost of new instances."""
        rows = np.flatnonzero(placement.admitted)
        requests, datacenter = batch.requests[rows], placement.datacenter[rows]
        places = np.searchsorted(rows, list(placement.routes)).tolist()
        routes = dict(zip(places, placement.routes.values(), strict=True))
        cost = profit.cost_per_slot(batch.network, requests, datacenter, routes)
        end, route = self.ledger.slot + requests.duration, route_column(len(rows), routes)
        earned = batch.revenue[rows] - requests.duration * cost
        return Running(requests, datacenter, end, cost, route), earned

    def _apply(self, actions: Iterable[Action], step: Step) -> None:
        for action in actions:
            if isinstance(action, Migrate):
                if len(action.row):
                    self._migrate(action, step)
            elif not isinstance(action, Create | Release):
                raise AnswerError(f"{quoted(action)} is not a Create, a Release or a Migrate")
            elif action.count.shape != self.ledger.idle.shape or action.count.dtype.kind != "i":
                raise AnswerError("a count is a [function, datacenter] table of whole numbers")
            elif isinstance(action, Create):
                self.ledger = self.ledger.create(action.count)
                step.changes.append(InstanceChange("create", action.count))
            else:
                self.ledger = self.ledger.release(action.count)
                step.changes.append(InstanceChange("release", action.count))

    def _migrate(self, move: Migrate, step: Step) -> None:
        self.ledger = self.ledger.migrate(move, self._intact.transfer_cost)
        moved = self.ledger.running[move.row]
        step.changes.append(RequestChange("migrate", moved, move.new, move.position))


def _build_policy(policy: str | PolicyFactory, settings: Settings) -> Policy:
    name = catalogue.name_of(policy)
    build = (
        catalogue.look_up("policy", name, catalogue.POLICIES) if isinstance(policy, str) else policy
    )
    built = build(settings)
    if not isinstance(built, Policy):
        raise InputError(f"policy {quoted(name)} is not a subclass of tollway.Policy")
    return built


def verify(ledger: Ledger, requests: Requests, placement: Placement, may_lose: bool) -> float:
    """Have the independent checker look at a placement on `ledger`, and return its profit."""
    return _checker(ledger.network).check(
        requests,
        placement.datacenter,
        placement.new,
        placement.routes,
        live=ledger.live,
        idle=ledger.idle,
        carried=ledger.arc_load * to_megabits(1),
        may_lose=may_lose,
    )


@lru_cache(maxsize=1)
def _checker(network: Network) -> "Checker":
    from tollway.admission.checker import Checker  # slow to load, and many runs never need it

    return Checker(network.scenario, network.down)
