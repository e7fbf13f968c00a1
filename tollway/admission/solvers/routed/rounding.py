"""One plan or none for each request, within every limit."""

import numpy as np

from tollway.admission.batch import Answer
from tollway.admission.requests import NONE
from tollway.admission.solvers.routed.local_search import Moves, Packing, improve, settle
from tollway.admission.solvers.routed.market import Columns, starts
from tollway.admission.solvers.routed.relaxation import MasterProblem
from tollway.admission.solvers.routed.router import PricingProblem
from tollway.topology.arrays import Floats, Ints

_HEAT, _HEAT_OF_ONE = 0.12, 10.0
_LONGEST_MOVE = 64


class Selection:
    """Starts by rounding the relaxation. No later step lowers the profit."""

    def __init__(self, router: PricingProblem, relaxation: MasterProblem, revenue: Floats) -> None:
        self._router, self._relaxation, self._revenue = router, relaxation, revenue
        self._market, self._plans = router.market, relaxation.plans
        self._left, self._chosen = self._market.supply.copy(), np.full(len(revenue), NONE)
        self._random = np.random.default_rng(0)
        gain = relaxation.gain(self._plans, relaxation.price)
        order = np.lexsort((-gain, -relaxation.share.round(1)))
        settle(self._packing(), order[relaxation.share[order] > 0], False)
        settle(self._packing(), np.argsort(-gain, kind="stable"), True)

    def _packing(self) -> Packing:
        plans, market = self._plans, self._market
        value, bits = self._relaxation.value(plans), market.jobs["bits"][plans.row]
        pools = market.pools.ravel()
        return Packing(
            plans.row, plans.start, plans.steps, value, bits, pools, self._left, self._chosen
        )

    @property
    def profit(self) -> float:
        pools, taken = self._market.pools.ravel(), self._chosen[self._chosen != NONE]
        creation = pools["creation"] @ np.maximum(-self._left[pools["resource"]], 0)
        return float(self._relaxation.value(self._plans)[taken].sum() - creation)

    def fill(self, price_share: float) -> None:
        """Route refused requests through what is left, at a share of the prices."""
        price, relaxation = self._relaxation.best_price, self._relaxation
        promise = np.full(len(self._chosen), -np.inf)
        np.maximum.at(promise, self._plans.row, relaxation.gain(self._plans, price * price_share))
        rows = np.flatnonzero((self._chosen == NONE) & (promise > -np.inf))
        rows = rows[np.argsort(-promise[rows], kind="stable")]
        budget = self._revenue[rows] * (1 - 1e-12)
        found = self._router.find(rows, budget, self._left, price * price_share, take=True).plans
        self._chosen[found.row] = len(self._plans.row) + np.arange(len(found.row))
        self._plans = self._plans.joined(found)

    def widen(self, rounds: int) -> None:
        """Learn the plans that requests would take if some others were not there."""
        price, known = self._relaxation.best_price, len(self._plans.row)
        hopeful = np.unique(self._plans.row)
        plans = self._plans
        for _ in range(rounds):
            left, chosen = self._left.copy(), self._chosen.copy()
            packing = self._packing()._replace(left=left, chosen=chosen)
            absent = self._random.random(known) < self._random.uniform(0.2, 0.8)
            packing.value[absent] = -1.0  # a loss, so that they are dropped
            settle(packing, hopeful[:0], False)
            rows = self._random.permutation(hopeful[chosen[hopeful] == NONE])
            budget, share = self._revenue[rows], self._random.random()
            plans = plans.joined(self._router.find(rows, budget, left, price * share, True).plans)
        codes = self._random.integers(2**62, size=len(self._left))
        prints = np.add.reduceat(codes[plans.steps], plans.start[:-1]) + plans.row
        _, first = np.unique(prints, return_index=True)
        self._plans = plans.only(np.union1d(np.arange(known), first))

    def improve(self, moves_per_plan: int, most_moves: int) -> None:
        """Anneal over the known plans, mostly forcing in those that the prices nearly favour."""
        plans, price = self._plans, self._relaxation.best_price
        gain = self._relaxation.gain(plans, price)
        closest = np.argsort(_margins(plans.row, gain, len(self._chosen)), kind="stable")
        count = min(moves_per_plan * len(closest), most_moves)
        forced = closest[(self._random.random(count) ** 3 * len(closest)).astype(np.int64)]
        allowance = np.linspace(self._heat(), 0, count) * self._random.exponential(size=count)
        first_user, users = self._users(plans.only(closest), closest)
        refilled = np.full(len(first_user), NONE)
        refilled[np.flatnonzero(price == 0)] = count  # nobody waits for what has no price
        scratch = refilled, np.empty((_LONGEST_MOVE, 2), np.int64), self._chosen.copy()
        improve(self._packing(), Moves(forced, allowance, first_user, users, *scratch))
        settle(self._packing(), np.argsort(-gain, kind="stable"), True)

    def _heat(self) -> float:
        """A part of what rounding loses on one scarce resource. Few requests can take more."""
        price, market = self._relaxation.best_price, self._market
        scarce = np.count_nonzero(np.delete(price, np.s_[market.first_pool : market.first_room]))
        loss = max(self._relaxation.bound - self.profit, 0.0) / max(int(scarce), 1)
        return loss * (_HEAT + _HEAT_OF_ONE / max(int((self._chosen != NONE).sum()), 1))

    def _users(self, plans: Columns, names: Ints) -> tuple[Ints, Ints]:
        """The plans on each resource, and then those of each request, in their given order."""
        market, owners = self._market, names[plans.owners()]
        in_pool = plans.steps >= market.first_pool
        rooms = market.pools["room"].ravel()[plans.steps[in_pool] - market.first_pool]
        keys = np.concatenate([plans.steps, rooms, len(self._left) + plans.row])
        users = np.concatenate([owners, owners[in_pool], names])
        counts = np.bincount(keys, minlength=len(self._left) + len(self._chosen))
        return starts(counts), users[np.argsort(keys, kind="stable")]

    def answer(self, width: int) -> Answer:
        """Whoever gets the idle instances, no request loses: dropping it would have gained."""
        settle(self._packing(), np.empty(0, np.int64), False)
        plans = self._plans.only(self._chosen[self._chosen != NONE])
        placements, routes = self._market.spell_out(plans)
        datacenter = np.full((len(self._chosen), width), NONE)
        for row, sites in zip(plans.row.tolist(), placements, strict=True):
            datacenter[row, : len(sites)] = sites
        bound = max(self._relaxation.bound, self.profit)
        return Answer(datacenter, None, dict(zip(plans.row.tolist(), routes, strict=True)), bound)


def _margins(row: Ints, gain: Floats, requests: int) -> Floats:
    """How far each plan is ahead of its request's next choice, or behind its first."""
    best, second = np.zeros((2, requests))
    np.maximum.at(best, row, gain)
    behind = best[row] - gain
    np.maximum.at(second, row[behind > 0], gain[behind > 0])
    return np.where(behind > 0, behind, gain - second[row])
