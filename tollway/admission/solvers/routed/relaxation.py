"""Prices, the plans that they call forth, and the bound that they prove."""

import numpy as np

from tollway.admission.requests import MAX_CHAIN
from tollway.admission.solvers.routed.augmented_lagrangian import Bids, bid
from tollway.admission.solvers.routed.market import Columns, starts
from tollway.admission.solvers.routed.router import PricingProblem
from tollway.topology.arrays import Floats, Ints
from tollway.topology.units import to_megabits

_STIFFNESS = 0.15
_ROUNDING = 1e-12


class MasterProblem:
    """Column generation: `ask` adds each request's best plan at the present prices, and `haggle`
    moves the prices. For any prices, no answer earns more than the supply is worth at them plus
    what every request would gain by its best plan.
    """

    def __init__(self, router: PricingProblem, revenue: Floats) -> None:
        self._router, self._market, self._revenue = router, router.market, revenue
        market = router.market
        self._supply = market.supply.astype(np.float64)
        self._supply[: market.first_pool] *= to_megabits(1)
        pools = market.pools.ravel()
        can_make = (pools["size"] <= market.supply[pools["room"]]) & (pools["processing"] < np.inf)
        self._makers = pools[can_make]
        self._made, self._weight = np.zeros(len(self._makers)), market.jobs["weight"].copy()
        self._on_offer = market.supply.copy()
        self._on_offer[self._makers["resource"]] += MAX_CHAIN * (self._makers["stock"] > 0)
        self._pressure, self._excess = np.zeros(len(self._supply)), -self._supply
        self._stiffness: Floats | None = None
        self._rows = np.arange(len(revenue))
        self.price = self.best_price = np.zeros(len(self._supply))
        self.bound, self._work = np.inf, 0
        nothing = np.empty(0, np.int64)
        self.plans = Columns(nothing, np.empty(0), starts(nothing), nothing)
        self.share = np.empty(0)

    def value(self, plans: Columns) -> Floats:
        return self._revenue[plans.row] - plans.running

    def gain(self, plans: Columns, price: Floats) -> Floats:
        """What each plan earns after paying for its resources."""
        paid = self._amounts(plans) * price[plans.steps]
        return self.value(plans) - np.add.reduceat(paid, plans.start[:-1])

    def _amounts(self, plans: Columns) -> Floats:
        megabits = np.repeat(self._market.jobs["bandwidth"][plans.row], np.diff(plans.start))
        return np.where(plans.steps < self._market.first_pool, megabits, 1.0)

    def price_columns(self) -> None:
        rows, price, known = self._rows, self.price, np.zeros(len(self._revenue))
        np.maximum.at(known, self.plans.row, self.gain(self.plans, price))
        revenue = self._revenue[rows]
        budget = revenue * (1 - _ROUNDING) - known[rows]
        found = self._router.find(rows, budget, self._on_offer, price)
        gains = np.where(found.at_least < budget, revenue - found.at_least, known[rows])
        if self.bound == np.inf:
            self._rows = np.random.default_rng(0).permutation(rows[gains > 0])
        makers = self._makers
        stock = makers["stock"] @ (
            price[makers["resource"]] - makers["size"] * price[makers["room"]]
        )
        if (bound := float(gains @ self._weight[rows] + price @ self._supply + stock)) < self.bound:
            self.bound, self.best_price = bound, price
        self._work += found.work
        plans = self.plans.joined(found.plans)
        order = np.argsort(plans.row, kind="stable")
        self.plans = plans.only(order)
        self.share = np.concatenate([self.share, np.zeros(len(found.plans.row))])[order]

    def update_duals(self, sweeps: int) -> float:
        """Move the prices, and return an estimate of what fractions of plans can earn."""
        plans, makers, value = self.plans, self._makers, self.value(self.plans)
        if self._stiffness is None:
            self._stiffness = self._choose_stiffness(float(value.mean()))
        first_plan: Ints = starts(np.bincount(plans.row, minlength=len(self._revenue)))
        offers = first_plan, plans.start, plans.steps, self._amounts(plans), value, self.share
        state = makers, self._made, self._pressure, self._stiffness, self._excess
        bid(Bids(*offers, self._weight, *state), self._rows, sweeps)
        price = np.maximum(self._pressure - self._stiffness * self._excess, 0.0)
        price[price < 1e-9 * np.abs(self._pressure)] = 0.0
        own, room = makers["resource"], makers["size"] * price[makers["room"]]
        new = makers["creation"] + room
        least = np.where(self._on_offer[own] > 0, room * (makers["stock"] > 0), new)
        price[own] = np.clip(price[own], least, new)
        self.price = price
        creation = makers["creation"] @ np.maximum(self._made - makers["stock"], 0.0)
        return float(value @ self.share - creation - price @ np.maximum(self._excess, 0.0))

    def converge(self, gap: float, rounds: int, sweeps: int, labels: int) -> None:
        """Haggle and ask in turn, until the bound is within the share `gap` or work runs out."""
        for _ in range(rounds):
            estimate = self.update_duals(sweeps)
            self.price_columns()
            if abs(self.bound - estimate) <= gap * self.bound or self._work > labels:
                break
        self.update_duals(3 * sweeps)

    def _choose_stiffness(self, typical_value: float) -> Floats:
        """Doubling a resource's load raises its price by a fixed part of a typical profit."""
        market, pools = self._market, self._market.pools.ravel()
        unit, held = np.ones(len(self._supply)), self._supply.copy()
        unit[: market.first_pool] = market.jobs["bandwidth"][self._rows].mean()
        unit[market.first_room :] = pools["size"].mean()
        held[pools["resource"]] += held[pools["room"]] / pools["size"] / len(market.pools)
        demand = max((market.jobs["length"] * self._weight)[self._rows].sum(), 1.0)
        holders = np.clip(held / unit, 1.0, demand)
        holders[pools["resource"]] = np.minimum(holders[pools["resource"]], 1 + demand / len(pools))
        return _STIFFNESS * typical_value / (unit * unit * holders)
