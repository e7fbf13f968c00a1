"""The master problem of column generation: prices, and the bound that they prove."""

import numpy as np

from tollway.admission.requests import MAX_CHAIN
from tollway.admission.solvers.routed.augmented_lagrangian import Iterate, RestrictedMaster, ascend
from tollway.admission.solvers.routed.parameters import THOROUGH, MasterParameters
from tollway.admission.solvers.routed.pricing import PricingProblem
from tollway.admission.solvers.routed.resources import Columns, starts
from tollway.topology.arrays import Floats, Ints
from tollway.topology.units import to_megabits

_ROUNDING = 1e-12


class MasterProblem:
    """The linear relaxation of the package's program. For any prices, no answer earns more than

        Σ price × supply + Σ over requests of max(0, the gain of its best column at those prices).

    `price_columns` adds those best columns, and `update_duals` moves the prices.
    """

    def __init__(
        self,
        pricing: PricingProblem,
        revenue: Floats,
        parameters: MasterParameters = THOROUGH.master,
    ) -> None:
        self.pricing, self.revenue, self._parameters = pricing, revenue, parameters
        self._model = model = pricing.model
        self._supply = model.supply / model.unit
        self._supply[: model.first_pool] = model.supply[: model.first_pool] * to_megabits(1)
        pools = model.pools.ravel()
        fits = model.room_for(model.supply).ravel() >= 1
        self._can_create = fits & (pools["processing"] < np.inf)
        self._creatable = creatable = pools[self._can_create]
        self._created, self._weight = np.zeros(len(creatable)), model.requests["weight"].copy()
        self._available = model.supply.copy()
        most = MAX_CHAIN * model.requests["units"].max(initial=1)
        self._available[creatable["resource"]] += most * (creatable["existing"] > 0)
        self._multiplier, self._excess = np.zeros(len(self._supply)), -self._supply
        self._penalty: Floats | None = None
        self._rows = np.arange(len(revenue))
        self.price = self.best_price = np.zeros(len(self._supply))
        self.bound, self._labels = np.inf, 0
        self.columns, self.share = Columns.none(), np.empty(0)

    def value(self, columns: Columns) -> Floats:
        return self.revenue[columns.row] - columns.running

    def gain(self, columns: Columns, price: Floats) -> Floats:
        """What each column earns after paying for its resources."""
        paid = self._model.priced_amounts(columns) * price[columns.resources]
        gain: Floats = self.value(columns) - columns.totals(paid)
        return gain

    def _room_price(self, price: Floats) -> Floats:
        return self._model.room_price(price).ravel()[self._can_create]

    def price_columns(self) -> None:
        rows, price, known = self._rows, self.price, np.zeros(len(self.revenue))
        np.maximum.at(known, self.columns.row, self.gain(self.columns, price))
        revenue = self.revenue[rows]
        budget = revenue * (1 - _ROUNDING) - known[rows]
        found = self.pricing.find(rows, budget, self._available, price, relaxed=True)
        gains = np.where(found.lower_bound < budget, revenue - found.lower_bound, known[rows])
        if self.bound == np.inf:
            self._rows = np.random.default_rng(0).permutation(rows[gains > 0])
        creatable = self._creatable
        existing = creatable["existing"] @ (price[creatable["resource"]] - self._room_price(price))
        if (
            bound := float(gains @ self._weight[rows] + price @ self._supply + existing)
        ) < self.bound:
            self.bound, self.best_price = bound, price
        self._labels += found.labels
        columns = self.columns.joined(found.columns)
        order = np.argsort(columns.row, kind="stable")
        self.columns = columns.only(order)
        self.share = np.concatenate([self.share, np.zeros(len(found.columns.row))])[order]

    def update_duals(self, sweeps: int) -> float:
        """Move the prices, and return an estimate of what fractions of columns can earn."""
        columns, creatable, value = self.columns, self._creatable, self.value(self.columns)
        if self._penalty is None:
            self._penalty = self._choose_penalties(float(value.mean()))
        first_column: Ints = starts(np.bincount(columns.row, minlength=len(self.revenue)))
        uses = columns.start, columns.resources, self._model.priced_amounts(columns)
        known = RestrictedMaster(
            first_column, *uses, value, self._weight, creatable, self._model.sizes
        )
        iterate = Iterate(self.share, self._created, self._multiplier, self._penalty, self._excess)
        ascend(known, iterate, self._rows, sweeps)
        price = np.maximum(self._multiplier - self._penalty * self._excess, 0.0)
        price[price < 1e-9 * np.abs(self._multiplier)] = 0.0
        own, capacity = creatable["resource"], self._room_price(price)
        new = creatable["creation"] + capacity
        least = np.where(self._available[own] > 0, capacity * (creatable["existing"] > 0), new)
        price[own] = np.clip(price[own], least, new)
        self.price = price
        creation = creatable["creation"] @ np.maximum(self._created - creatable["existing"], 0.0)
        return float(value @ self.share - creation - price @ np.maximum(self._excess, 0.0))

    def converge(self) -> None:
        """Update the duals and price columns in turn, until the gap is closed or work runs out."""
        limits = self._parameters
        for _ in range(limits.rounds):
            estimate = self.update_duals(limits.sweeps)
            self.price_columns()
            is_closed = abs(self.bound - estimate) <= limits.gap * self.bound
            if is_closed or self._labels > limits.labels:
                break
        self.update_duals(3 * limits.sweeps)

    def _choose_penalties(self, typical_value: float) -> Floats:
        """Doubling a resource's load raises its price by a fixed part of a typical profit."""
        model, pools = self._model, self._model.pools.ravel()
        unit, held = np.ones(len(self._supply)), self._supply.copy()
        unit[: model.first_pool] = model.requests["bandwidth"][self._rows].mean()
        shares = self._mean_shares()
        unit[model.pools["resource"]] = shares[:, None]
        model.capacities(unit)[:] = (model.sizes * shares[:, None]).mean(axis=0)
        held[pools["resource"]] += model.room_for(held).ravel() / len(model.pools)
        demand = max((model.requests["length"].clip(1) * self._weight)[self._rows].sum(), 1.0)
        holders = np.clip(held / unit, 1.0, demand)
        holders[pools["resource"]] = np.minimum(holders[pools["resource"]], 1 + demand / len(pools))
        return self._parameters.penalty * typical_value / (unit * unit * holders)

    def _mean_shares(self) -> Floats:
        """`[function]`; 1 for one that nobody asks for."""
        requests, functions = self._model.requests[self._rows], len(self._model.pools)
        asked = np.arange(MAX_CHAIN) < requests["length"][:, None]
        total = np.bincount(requests["chain"][asked], requests["share"][asked], functions)
        count = np.bincount(requests["chain"][asked], minlength=functions)
        return np.where(count > 0, total / np.maximum(count, 1), 1.0)
