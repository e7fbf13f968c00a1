"""The terms that a policy offers. Admissions, quotes, refusals and changes all begin here."""

from copy import copy, deepcopy
from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from tollway.admission import profit
from tollway.admission.batch import Batch, Placement
from tollway.admission.capacity import Counts
from tollway.admission.events import Step
from tollway.admission.ledger import Ledger
from tollway.admission.policies.base import Policy
from tollway.admission.requests import NONE, Requests
from tollway.admission.running import Running
from tollway.admission.settings import Settings
from tollway.admission.solvers.cheapest import cheapest_alone
from tollway.admission.solvers.release import with_spare_capacity
from tollway.topology.arrays import Bools, Floats
from tollway.topology.network import Network
from tollway.topology.scenario import MAX_NUMBER
from tollway.topology.units import to_megabits

if TYPE_CHECKING:
    from tollway.admission.checker import Checker

_MOST_TRIED = 8  # a trial takes up to a millisecond, so more requests are quoted together
_HIGH_PAYMENTS = 1e9, MAX_NUMBER  # beside the second, small differences in cost are rounded away


class Offer(NamedTuple):
    step: Step
    """What the policy did to prepare for the requests."""
    batch: Batch
    """The requests after that, at true costs."""
    priced: Batch
    """The same at the policy's prices. It is `batch` itself if the policy has none."""

    @classmethod
    def make(cls, policy: Policy, ledger: Ledger, requests: Requests, settings: Settings) -> Self:
        """The policy learns from the requests. For a trial, give it a `copy_policy`."""
        step = Step(ledger)
        for action in policy.prepare(ledger, requests):
            step.apply(action)
        batch = step.ledger.batch(requests, settings)
        return cls(step, batch, policy.price(batch))

    def discounts(self, placement: Placement) -> Floats:
        """For each admitted request, the part of its true costs that the policy does not ask."""
        rows = np.flatnonzero(placement.admitted)
        requests, places = self.batch.requests[rows], placement.datacenter[rows]
        routes = {int(rows.searchsorted(row)): each for row, each in placement.routes.items()}

        def costs(batch: Batch) -> Floats:
            """`[running less revenue, or new instances; request]`."""
            network = copy(batch.network)
            network.processing_cost = batch.processing_cost
            per_slot = profit.cost_per_slot(network, requests, places, routes)
            for row, route in routes.items():
                forward, replies = batch.tolls(route, places[row].tolist(), requests.ends(row))
                per_slot[row] += requests.bandwidth[row] * forward
                per_slot[row] += requests.reply_bandwidth[row] * replies
            running = requests.duration * per_slot - batch.revenue[rows]
            if batch.rebate is not None:
                running -= profit.sum_by_share(network, batch.rebate, requests, places)
            new = placement.new[rows]
            each = np.where(new, batch.instantiation_cost[requests.chain, places], 0.0)
            creating = (each * new).sum(axis=1)
            return np.array([running, creating])

        asked = costs(self.priced) * [[1], [not placement.invests]]
        discounts: Floats = np.fmax(costs(self.batch) - asked, 0.0).sum(axis=0)
        return discounts


def verify(
    ledger: Ledger,
    requests: Requests,
    placement: Placement,
    offer: Offer | None = None,
    may_lose: bool = False,
) -> float:
    """Have the independent checker look at a placement on `ledger`, and return its profit."""
    checker, later = _checker(ledger.network), requests.start_slot > ledger.now
    earned = checker.check(
        requests,
        placement.datacenter,
        placement.new,
        placement.routes,
        live=ledger.live,
        idle=ledger.idle,
        carried=ledger.channel_load * to_megabits(1),
        served=ledger.shares * np.nan_to_num(ledger.network.throughput, posinf=0)[:, None],
        discounts=lambda: np.inf if may_lose else offer.discounts(placement) if offer else 0.0,
        later=later,
    )
    if placement.admitted.any() and (ledger.scheduled or later.any()):
        arrivals, _ = admitted(ledger, requests, placement)
        end = arrivals.held_until.max()
        others = (each for each in ledger.bookings() if each.start < end)
        checker.check_intervals([*others, *arrivals.bookings(ledger.network)])
    return earned


def admitted(ledger: Ledger, requests: Requests, placement: Placement) -> tuple[Running, Counts]:
    """The requests that a placement admits, and their new instances."""
    rows = np.flatnonzero(placement.admitted)
    places = np.searchsorted(rows, list(placement.routes)).tolist()
    routes, new = dict(zip(places, placement.routes.values(), strict=True)), placement.new[rows]
    return ledger.arrivals(requests[rows], placement.datacenter[rows], new, routes), new


@lru_cache(maxsize=1)
def _checker(network: Network) -> "Checker":
    from tollway.admission.checker import Checker  # slow to load, and many runs never need it

    return Checker(network.scenario, network.down)


class Quoter:
    """The least payment at which a request is admitted, if it is the next one and comes alone.

    It holds for the moment at which the quoter is made. A trial gets an offer from a copy of the
    policy, and every built-in algorithm admits a lone request exactly if its cheapest way then
    pays. So a quote holds for any policy under which paying more never does harm.
    """

    def __init__(self, ledger: Ledger, policy: Policy, settings: Settings) -> None:
        self._ledger, self._policy, self._settings = ledger, copy_policy(policy), settings
        self.has_bookings = bool(ledger.scheduled)

    def payments(self, requests: Requests) -> list[float | None]:
        """In hundredths. None where no payment would be admitted."""
        author = _author_of_terms(type(self._policy))
        payments = np.full(len(requests), np.nan)
        is_alike = author is Policy or (
            "spare_instances" in vars(author) and len(requests) > _MOST_TRIED
        )
        # With bookings, what is left depends on each request's own interval.
        if is_alike and not self.has_bookings and np.isnan(requests.start_slot).all():
            routed = np.isfinite(requests.max_delay) | (requests.chain[:, 1:] != NONE).any(axis=1)
            for group in (routed, ~routed):
                if group.any():
                    payments[group] = self._together(requests if group.all() else requests[group])
        for row in np.flatnonzero(np.isnan(payments)).tolist():
            payments[row] = self._by_trial(requests[row : row + 1])
        return [each if each <= MAX_NUMBER else None for each in payments.tolist()]

    def _together(self, requests: Requests) -> Floats:
        """For a policy whose terms are the same for any lone request. NaN calls for a trial."""
        ledger, policy = self._ledger, copy_policy(self._policy)
        if _author_of_terms(type(policy)) is Policy:
            return _next_hundredth(cheapest_alone(ledger.batch(requests, self._settings)).cost)
        Offer.make(policy, ledger, requests[:1], self._settings)
        if (spare := policy.spare_instances(ledger)) is None:
            return np.full(len(requests), np.nan)
        batch = with_spare_capacity(policy.price(ledger.batch(requests, self._settings)), spare)
        cost, datacenter, _ = cheapest_alone(batch)
        # A chain may have counted on a spare instance twice: to run on, and to be released.
        new = batch.capacity().new_instances_alone(requests, datacenter) > 0
        may_reuse = ~new | ledger.network.is_shared[requests.chain]
        on_spare = (datacenter != NONE) & may_reuse & (spare[requests.chain, datacenter] > 0)
        is_there = datacenter[:, :, None] == datacenter[:, None, :]
        is_unsure: Bools = (is_there & on_spare[:, :, None] & new[:, None, :]).any(axis=(1, 2))
        return np.where(is_unsure, np.nan, _next_hundredth(cost))

    def _by_trial(self, request: Requests) -> float:
        """Try what is asked of a high payment. If the terms are then others, bisect."""
        for enough in _HIGH_PAYMENTS:
            if (asked := self._asked(request, enough)) <= enough:
                break
        else:
            return np.inf
        if self._asked(request, asked) == asked:
            return asked
        refused = -0.01
        while refused < (payment := round((refused + enough) / 2, 2)) < enough:
            if self._asked(request, payment) <= payment:
                enough = payment
            else:
                refused = payment
        return abs(enough)  # never −0.0

    def _asked(self, request: Requests, payment: float) -> float:
        """The least payment on the terms that the request gets if it offers `payment`."""
        request = replace(request, payment=np.array([payment]))
        policy = copy_policy(self._policy)
        try:
            offer = Offer.make(policy, self._ledger, request, self._settings)
            cost = cheapest_alone(offer.priced).cost
        except Exception:  # users' code would fail the real request too, and be reported then
            if type(policy).__module__.startswith("tollway."):
                raise
            return np.inf
        return float(_next_hundredth(cost)[0])


def _author_of_terms(policy: type[Policy]) -> type:
    """The class that last changed how the policy meets arrivals."""
    methods = {"prepare", "price", "spare_instances"}
    return next(each for each in policy.__mro__ if methods & vars(each).keys())


def copy_policy(policy: Policy) -> Policy:
    """With its own memory, and its own of whatever else a policy is likely to change in place."""
    twin = copy(policy)
    for name, value in vars(policy).items():
        if isinstance(value, dict | list | set | np.ndarray):
            vars(twin)[name] = copy(value)
        elif isinstance(value, np.random.Generator):
            vars(twin)[name] = deepcopy(value)
    return twin


def _next_hundredth(cost: Floats) -> Floats:
    """The least payment that leaves more than a rounding error."""
    return np.maximum(np.floor(cost * (100 + 1e-9) + 1 + 1e-6) / 100, 0.0)
