"""The one engine behind `solve`, `simulate` and the live controller."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from copy import copy
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import NamedTuple, Self

import numpy as np

from tollway import plugins
from tollway.admission import amendments, catalogue, moves, schedule
from tollway.admission.availability import Availability
from tollway.admission.batch import Algorithm, Answer, Placement, normalize_answer, shared_in_order
from tollway.admission.billing import Accounts, BillingColumn
from tollway.admission.booking import Booking
from tollway.admission.decisions import Decision, Decisions
from tollway.admission.edits import EditRefused, carry_over
from tollway.admission.events import InstanceChange, RequestChange, Step
from tollway.admission.ledger import Ledger
from tollway.admission.offers import Offer, Quoter, admitted, copy_policy, verify
from tollway.admission.policies.base import Memory, Policy
from tollway.admission.repair import change_availability, repair, withdraw_routes
from tollway.admission.requests import NONE, Requests
from tollway.admission.running import Running
from tollway.admission.settings import Settings
from tollway.admission.solvers.warmup import load_solvers
from tollway.admission.timeline import PromiseBroken
from tollway.errors import AnswerError, InputError, quoted, unknown
from tollway.topology.arrays import Floats, Ints
from tollway.topology.health import Health
from tollway.topology.network import Network, Renumbering
from tollway.topology.scenario import Scenario

PolicyFactory = Callable[[Settings], Policy]


@dataclass(frozen=True, eq=False)
class Snapshot:
    """With the running bookings, all that an engine needs to go on. An unchanged array keeps its
    identity from one snapshot to the next."""

    slot: int
    profit: float
    adjustments: int
    idle: Ints
    scenario: Scenario
    """The one whose positions these are."""
    memory: Memory = field(default_factory=dict)
    earned: float = 0.0
    accounts: Accounts = Accounts()  # noqa: RUF009
    health: Health = field(default_factory=Health)
    drained: frozenset[str] = frozenset()
    elapsed: float = 0.0


class Edit(NamedTuple):
    steps: list[Step]
    """The first is in the old network, and ends what cannot go on; the second is in the new."""
    stranded: dict[str, str]
    """By id, why a request was ended or interrupted."""


class Engine:
    """A ledger, a policy and an algorithm.

    A call that raises leaves the ledger as it was, though the policy may have learned from it. To
    be able to take a call back whole, make it on a `copy`.
    """

    def __init__(
        self,
        scenario: Scenario,
        algorithm: str | Algorithm | None = None,
        policy: str | PolicyFactory = catalogue.DEFAULT_POLICY,
        settings: Settings | None = None,
    ) -> None:
        self.settings = settings or Settings()
        self.policy_name = plugins.name_of(policy)
        self.policy = _build_policy(policy, self.settings)
        algorithm = algorithm or self.policy.algorithm
        self.algorithm_name = plugins.name_of(algorithm)
        self._algorithm: Algorithm = (
            plugins.look_up("algorithm", algorithm, catalogue.ALGORITHMS)
            if isinstance(algorithm, str)
            else algorithm
        )
        self._is_built_in = self.algorithm_name in catalogue.ALGORITHMS and (
            self.policy_name in catalogue.POLICIES or policy is Policy
        )
        self.availability = Availability(Network(scenario))
        self.ledger = Ledger.opening(self.availability.network)
        self.adjustments = 0
        self.unsteerable: Mapping[str, str] = {}
        """Ids of requests that repairs must give no new route, with the cause."""

    @property
    def scenario(self) -> Scenario:
        return self.ledger.network.scenario

    def copy(self) -> Self:
        """An engine that changes by itself. It is cheap, as ledgers are never altered."""
        twin = copy(self)
        twin.policy, twin.unsteerable = copy_policy(self.policy), {}
        return twin

    def warm_up(self, requests: Requests | None = None) -> None:
        """Load now the code that `requests`, or by default any request, may need."""
        if not self._is_built_in:
            import_module("tollway.admission.checker")
        if requests is not None:
            requests = requests.checked(self.scenario)
        load_solvers(None if requests is None else self.ledger.batch(requests, self.settings))

    def check(self) -> None:
        """Raise now if the algorithm or the policy could serve no request on this network."""
        if self.algorithm_name in catalogue.ASSIGNMENT_ONLY:
            nothing = Running.from_bookings([]).requests
            self.ledger.batch(nothing, self.settings).bins(self.algorithm_name)
        self.datacenter_prices()
        self.link_prices()

    def datacenter_prices(self) -> Floats | None:
        """The policy's price for one GHz and one slot, checked."""
        return self._checked_prices("datacenter_prices", len(self.ledger.free))

    def link_prices(self) -> Floats | None:
        """The policy's price for one Mbps and one slot on each arc, checked."""
        return self._checked_prices("link_prices", len(self.ledger.arc_load))

    def _checked_prices(self, hook: str, count: int) -> Floats | None:
        with self._reporting_crashes():
            if (given := getattr(self.policy, hook)()) is None:
                return None
            prices = np.asarray(given, np.float64)
        if prices.shape != (count,) or not np.isfinite(prices).all():
            raise AnswerError(
                f"policy {self.policy_name}: {hook}() returns None or "
                f"{count} finite numbers, not {quoted(prices.tolist())}"
            )
        return prices

    def admit(
        self, requests: Requests, answer: Answer | None = None, may_lose: bool = False
    ) -> tuple[Decisions, Step]:
        """Decide requests as one batch in the present slot. No id may be that of a running one.

        An `answer` takes the place of the algorithm's. With `may_lose`, it can admit at a loss.
        """
        requests = requests.checked(self.scenario)
        faults = self.availability.end_faults(requests)
        unreachable = {row: (requests.id[row], _sentence(fault)) for row, fault in faults.items()}
        detailed = requests.details.nonzero()[0].tolist()
        attributes = {row: own for row in detailed if (own := requests.details[row].attributes)}
        if faults:
            requests = requests[np.delete(np.arange(len(requests)), list(faults))]
        if answer is not None or len(turns := schedule.in_turns(self.ledger, requests)) == 1:
            decisions, step = self._decide(self.ledger, requests, answer, may_lose)
        else:
            step, parts = Step(self.ledger), []
            shared = Quoter(self.ledger, self.policy, self.settings)
            for rows in turns:
                part, turn = self._decide(step.ledger, requests[rows])
                step = Step(
                    turn.ledger, step.changes + turn.changes, revised=step.revised + turn.revised
                )
                parts.append((rows, replace(part, quoter=shared)))  # its own would keep a ledger
            decisions = Decisions.joined(
                self.ledger.batch(requests, self.settings), parts, part.quoter
            )
        return replace(decisions, unreachable=unreachable, attributes=attributes), self._commit(
            step
        )

    def _decide(
        self,
        ledger: Ledger,
        requests: Requests,
        answer: Answer | None = None,
        may_lose: bool = False,
    ) -> tuple[Decisions, Step]:
        is_trusted = self._is_built_in and answer is None
        with self._reporting_crashes():
            offer = Offer.make(self.policy, ledger, requests, self.settings)
            step, batch, offered = offer
            if answer is None:
                answer = self._algorithm(offered if is_trusted else offered.scratch_copy())
            placement = normalize_answer(batch, answer)
            if (is_ahead := requests.start_slot > ledger.now).any() and not is_ahead.all():
                now, new = ~is_ahead, placement.new  # Those of now cannot share later instances.
                new[now] = shared_in_order(
                    batch.capacity(), requests[now], placement.datacenter[now], new[now]
                )
            if not is_trusted:
                verify(step.ledger, requests, placement, offer, may_lose)
        arrivals = _start(step, requests, placement)
        if step.total("migrate"):
            self._repair(step)
        billing = arrivals.billing
        profits = billing[:, BillingColumn.REVENUE]
        profits = profits - arrivals.requests.duration * arrivals.cost_per_slot
        profits -= billing[:, BillingColumn.INSTANTIATION_COST]
        is_exact = offered is batch and not ledger.timeline and not is_ahead.any()
        proof = (answer.bound, answer.optimal) if is_exact else (None, None)
        quoter = Quoter(step.ledger, self.policy, self.settings)
        decided = batch, offered, placement, arrivals, profits
        return Decisions(*decided, *proof, quoter), step

    def offer(self, requests: Requests) -> Offer:
        """The terms that `admit` would begin with. Nothing changes."""
        with self._reporting_crashes():
            return Offer.make(copy_policy(self.policy), self.ledger, requests, self.settings)

    def quote(self, requests: Requests) -> list[Decision]:
        """The decisions that `admit` would give, each with its `acceptable_payment`."""
        requests = requests.checked(self.scenario)
        # Nothing is admitted and nothing is learned, so every payment is for the present moment.
        quoter = Quoter(self.ledger, self.policy, self.settings)
        decisions = list(replace(self.copy().admit(requests)[0], quoter=quoter))
        rows = np.flatnonzero([decision["admitted"] for decision in decisions])
        with self._reporting_crashes():
            payments = quoter.payments(requests[rows])
        for row, payment in zip(rows.tolist(), payments, strict=True):
            decisions[row] = {**decisions[row], "acceptable_payment": payment}
        return decisions

    def tick(self, adjust: bool = True, slots: int = 1) -> Step:
        """Begin the next slot: expire, start and repair requests, then let the policy adjust.

        More `slots` are for time without a controller, in which nothing was moved or released.
        """
        with self._reporting_crashes():
            self.policy.observe(self.ledger)
        step = Step(self.ledger.advance(slots))
        step.expire()
        schedule.start_due(step, self.availability, self.unsteerable)
        self._repair(step)
        with self._reporting_crashes():
            actions = self.policy.adjust(step.ledger) if adjust else None
            for action in () if actions is None else actions:
                step.apply(action)
        if step.total("migrate"):
            self._repair(step)
        self._commit(step)
        self.adjustments += actions is not None
        return step

    def start_due(self) -> Step:
        """Start the bookings whose time has come within the slot."""
        step = Step(self.ledger)
        schedule.start_due(step, self.availability, self.unsteerable)
        self._repair(step)
        return self._commit(step)

    def advance(self, slot: int) -> Iterator[Step]:
        """Tick until `slot`. Slots in which nothing can happen pass at once, without a step."""
        while (ledger := self.ledger).slot < slot:
            due = min(ledger.running.end.min(initial=slot + 1), ledger.next_start)
            quiet = min(slot, int(due) - 1) - ledger.slot
            if quiet > 0 and not ledger.running.interrupted.any():
                with self._reporting_crashes():
                    skipped = min(max(int(self.policy.skip(ledger, quiet)), 0), quiet)
                if skipped:
                    self.ledger = ledger.advance(skipped)
            if self.ledger.slot < slot:
                yield self.tick()

    def end(self, request_id: str) -> Step:
        """End a running request early. Its profit stands, but it earns no more.

        A scheduled one is cancelled, and its profit is taken back.
        """
        booking, step = self.booking(request_id), self._ending({request_id})
        self._tell(self.policy, booking, amendments.as_served(booking, step.slot))
        self._repair(step)
        schedule.replan(step, self.availability, only_at_risk=True)
        return self._commit(step)

    def migrate(
        self,
        request_id: str,
        datacenter: int,
        position: int | Sequence[int] = 0,
        pin: bool | None = None,
    ) -> Step:
        """Move one or several functions of a running request now, or raise `MoveRefused`."""
        step, positions = Step(self.ledger), np.atleast_1d(position).tolist()
        moves.move(step, self.availability, self._row(request_id), positions, datacenter, pin)
        if pin is False:  # a policy that has found nothing to move should look again
            self._tell(self.policy, self.booking(request_id), [self.booking(request_id)])
        self._repair(step)
        return self._commit(step)

    def amend(self, request_id: str, amendment: amendments.Amendment) -> Step:
        """Change a running or a scheduled request, or raise `AmendmentRefused`."""
        if request_id in self.ledger.scheduled:
            return self._amend_scheduled(self.ledger.scheduled[request_id], amendment)
        step, row, old = Step(self.ledger), self._row(request_id), self.booking(request_id)
        # It meets the prices that would hold without it, so that its own terms cannot move them.
        without, running = self.copy(), self.ledger.running
        without.ledger = self.ledger.stop(np.arange(len(running)) == row)
        self._tell(without.policy, old, [])
        offered = without.offer(running.requests[row : row + 1]).priced
        amendments.amend(step, self.availability, row, amendment, offered)
        if step.changes:
            self._tell(self.policy, old, [step.ledger.running.booking(step.network, row)])
        self._repair(step)
        schedule.replan(step, self.availability, only_at_risk=True)
        return self._commit(step)

    def _amend_scheduled(self, old: Booking, amendment: amendments.Amendment) -> Step:
        """Whatever asks for more is decided like a new booking, in place of the old one."""
        step, created = Step(self.ledger), None
        new, keeps_place = schedule.with_terms(self.ledger, old, amendment)
        if new == old:
            return step
        if not keeps_place:
            without = self.copy()
            without.ledger = self.ledger.promising([old], [])
            self._tell(without.policy, old, [])
            asked = Running.from_bookings([new._replace(payment=new.billing.revenue)]).requests
            decisions, _ = without.admit(asked)
            if old.id not in without.ledger.scheduled:
                (refusal,) = decisions
                raise amendments.AmendmentRefused(
                    refusal["reason"] or "", refusal["detail"] or "", refusal["acceptable_payment"]
                )
            new = without.ledger.scheduled[old.id]._replace(
                payment=new.payment, details=new.details
            )
            created = decisions.placement.new
        try:
            step.ledger = self.ledger.promising([old], [new])
        except PromiseBroken as broken:  # the policy had made way for it by moves, in the trial
            raise amendments.AmendmentRefused("no_capacity", _sentence(str(broken))) from None
        step.changes.append(RequestChange("amend", changed := Running.from_bookings([new])))
        if (new.datacenters, new.route, new.cause) != (old.datacenters, old.route, old.cause):
            step.changes.append(RequestChange("replan", changed, created))
        self._tell(self.policy, old, [new])
        self._repair(step)
        schedule.replan(step, self.availability, only_at_risk=True)
        return self._commit(step)

    def set_health(self, health: Health) -> Step:
        """From now on exactly these parts are faulty."""
        return self._use(health, self.availability.drained_names)

    def drain(self, datacenter: str, is_drained: bool = True) -> Step:
        """Move what can move out of a data centre and place nothing new there, or end that."""
        if datacenter not in (known := self.ledger.network.datacenter_index):
            raise InputError(unknown("data centre", datacenter, known))
        others = self.availability.drained_names - {datacenter}
        return self._use(self.availability.health, others | {datacenter} if is_drained else others)

    def edit(self, scenario: Scenario, force: bool = False) -> Edit:
        """Go on in another scenario, by names. Raises `EditRefused` if requests would be stranded.

        With `force` these are interrupted, or ended where a host, a function or an instance of
        theirs is gone for good. A booking for which no place is left is cancelled.
        """
        intact, old = Network(scenario), self.availability
        stranded: dict[str, str] = {}
        availability = Availability(intact, old.health, old.drained_names)
        renumbering = Renumbering.between(self.ledger.network, intact)
        while True:  # again without those that are lost, whose capacity may save others
            ending = self._ending(stranded)
            carried = carry_over(ending.ledger, renumbering, force)
            step, lost = Step(carried.ledger, revised=carried.revised), carried.lost
            if carried.created.any():
                step.changes.append(InstanceChange("create", carried.created))
            if not lost:
                change_availability(step, availability, {}, carried.displaced)
                running = step.ledger.running
                lacking = ((running.datacenter == NONE) & (running.requests.chain != NONE)).any(1)
                lost = dict(zip(running.requests.id[lacking], running.cause[lacking], strict=True))
            if not lost:
                schedule.replan(step, availability)
                unplaced = (each for each in step.ledger.scheduled.values() if not each.route)
                lost = {each.id: each.cause or "" for each in unplaced}
            if not lost:
                break
            stranded |= lost
        interrupted = carried.displaced & running.interrupted
        stranded |= zip(running.requests.id[interrupted], running.cause[interrupted], strict=True)
        if stranded and not force:
            raise EditRefused(stranded)

        edited = self.copy()
        edited.availability, edited.ledger = availability, step.ledger
        with self._reporting_crashes():
            edited.policy.renumber(renumbering)
        edited.check()
        withdraw_routes(step, self.unsteerable)
        self.availability, self.ledger, self.policy = availability, step.ledger, edited.policy
        return Edit([ending, step], stranded)

    def booking(self, request_id: str) -> Booking:
        if request_id in self.ledger.scheduled:
            return self.ledger.scheduled[request_id]
        return self.ledger.running.booking(self.ledger.network, self._row(request_id))

    def snapshot(self) -> Snapshot:
        ledger = self.ledger
        return Snapshot(
            slot=ledger.slot,
            profit=ledger.profit,
            adjustments=self.adjustments,
            idle=ledger.idle,
            memory=dict(self.policy.memory),
            earned=ledger.earned,
            accounts=ledger.accounts,
            health=self.availability.health,
            drained=self.availability.drained_names,
            scenario=self.scenario,
            elapsed=ledger.elapsed,
        )

    def restore(self, snapshot: Snapshot, bookings: Sequence[Booking]) -> None:
        """Go on from a snapshot. `bookings` are in the order of their admission."""
        intact = Network(snapshot.scenario)
        self.availability = Availability(intact, snapshot.health, snapshot.drained)
        self.ledger = replace(
            self.ledger.holding(self.availability.network, snapshot.idle, bookings),
            slot=snapshot.slot,
            profit=snapshot.profit,
            earned=snapshot.earned,
            accounts=snapshot.accounts,
            elapsed=snapshot.elapsed,
        )
        self.adjustments, self.policy.memory = snapshot.adjustments, dict(snapshot.memory)

    def _use(self, health: Health, drained: frozenset[str]) -> Step:
        availability = Availability(self.ledger.network.intact, health, drained)
        step = Step(self.ledger)
        change_availability(step, availability, self.unsteerable)
        schedule.replan(step, availability)
        self.availability = availability
        return self._commit(step)

    def _repair(self, step: Step) -> None:
        repair(step, self.availability, self.unsteerable)

    def _commit(self, step: Step) -> Step:
        if not self._is_built_in:
            self.datacenter_prices()
            self.link_prices()
        self.ledger = step.ledger
        return step

    def _ending(self, ids: Collection[str]) -> Step:
        step, scheduled = Step(self.ledger), self.ledger.scheduled
        if (
            ending := np.fromiter(map(ids.__contains__, self.ledger.running.requests.id), np.bool_)
        ).any():
            step.changes.append(RequestChange("end", step.stop(ending)))
        if cancelled := [scheduled[name] for name in ids if name in scheduled]:
            step.changes.append(RequestChange("end", step.cancel(cancelled)))
        return step

    def _tell(self, policy: Policy, old: Booking, new: Sequence[Booking]) -> None:
        before, after = (Running.from_bookings(each).requests for each in ([old], new))
        with self._reporting_crashes():
            policy.observe_change(self.ledger, before, after)

    def _reporting_crashes(self) -> AbstractContextManager[None]:
        if self._is_built_in:
            return nullcontext()
        return plugins.reporting_crashes(f"{self.algorithm_name} under {self.policy_name}")

    def _row(self, request_id: str) -> int:
        if (row := self.ledger.running.row(request_id)) is None:
            raise InputError(f"request {quoted(request_id)} is not running")
        return row


def _start(step: Step, requests: Requests, placement: Placement) -> Running:
    arrivals, new = admitted(step.ledger, requests, placement)
    is_ahead = arrivals.requests.start_slot >= 0
    now, created = (arrivals[~is_ahead], new[~is_ahead]) if is_ahead.any() else (arrivals, new)
    if len(now) or not len(arrivals):
        step.ledger = step.ledger.start(now, created)
        step.changes.append(RequestChange("admit", now, created))
    if is_ahead.any():
        bookings = [
            each._replace(details=each.details._replace(booked_in=step.slot))
            for each in arrivals[is_ahead].bookings(step.network)
        ]
        step.ledger = step.ledger.promising([], bookings)
        step.changes.append(RequestChange("book", arrivals[is_ahead], new[is_ahead]))
    return arrivals


def _sentence(fault: str) -> str:
    return f"{fault[0].upper()}{fault[1:]}."


def _build_policy(policy: str | PolicyFactory, settings: Settings) -> Policy:
    name = plugins.name_of(policy)
    build = (
        plugins.look_up("policy", name, catalogue.POLICIES) if isinstance(policy, str) else policy
    )
    with plugins.reporting_crashes(f"policy {quoted(name)}"):
        built = build(settings)
    if not isinstance(built, Policy):
        raise InputError(f"policy {quoted(name)} is not a subclass of tollway.Policy")
    return built
