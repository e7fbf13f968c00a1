"""One column or none for each request, within every limit."""

import numpy as np

from tollway.admission.batch import Answer
from tollway.admission.requests import NONE
from tollway.admission.solvers.routed.local_search import Moves, Selection, anneal, take_greedily
from tollway.admission.solvers.routed.master import MasterProblem
from tollway.admission.solvers.routed.parameters import THOROUGH, RoundingParameters
from tollway.admission.solvers.routed.resources import Columns, as_answer, starts
from tollway.topology.arrays import Bools, Floats, Ints
from tollway.topology.units import UNLIMITED


class Rounding:
    """Starts from the fractions of the master problem. No later step lowers the profit."""

    def __init__(
        self, master: MasterProblem, parameters: RoundingParameters = THOROUGH.rounding
    ) -> None:
        self._master, self._pricing, self._revenue = master, master.pricing, master.revenue
        self._model, self._columns = master.pricing.model, master.columns
        self._parameters = parameters
        self._residual, self._chosen = self._model.supply.copy(), np.full(len(master.revenue), NONE)
        self._random = np.random.default_rng(0)
        gain = master.gain(self._columns, master.price)
        order = np.lexsort((-gain, -master.share.round(1)))
        self._shared = np.flatnonzero(self._model.pools["unit"] > 1)
        self._is_exact = len(self._shared) > 0 and len(self._chosen) <= parameters.exact_batch
        self._take_together(order[master.share[order] > 0])
        take_greedily(self._selection(), np.argsort(-gain, kind="stable"), True)

    def _take_together(self, columns: Ints) -> None:
        """Those that fit. They pay for shared instances together, which none may do alone."""
        pools = self._model.pools.flatten()
        pools["creation"][self._shared] = 0.0
        take_greedily(self._selection()._replace(pools=pools), columns, False)

    def _selection(self) -> Selection:
        columns, model = self._columns, self._model
        uses = columns.row, columns.start, columns.resources, columns.amounts
        value, pools = self._master.value(columns), model.pools.ravel()
        return Selection(*uses, value, pools, model.sizes, self._residual, self._chosen)

    @property
    def profit(self) -> float:
        pools, taken = self._model.pools.ravel(), self._chosen[self._chosen != NONE]
        created = np.maximum(-(self._residual[pools["resource"]] // pools["unit"]), 0)
        return float(self._master.value(self._columns)[taken].sum() - pools["creation"] @ created)

    def fill(self, price_share: float) -> None:
        """Route refused requests through what is left, at a share of the prices."""
        price, master = self._master.best_price, self._master
        best_gain = np.full(len(self._chosen), -np.inf)
        np.maximum.at(best_gain, self._columns.row, master.gain(self._columns, price * price_share))
        rows = np.flatnonzero((self._chosen == NONE) & (best_gain > -np.inf))
        rows = rows[np.argsort(-best_gain[rows], kind="stable")]
        budget = self._revenue[rows] * (1 - 1e-12)
        found = self._pricing.find(rows, budget, self._residual, price * price_share, True).columns
        self._chosen[found.row] = len(self._columns.row) + np.arange(len(found.row))
        self._columns = self._columns.joined(found)

    def diversify(self) -> None:
        """Learn the columns that requests would take if some others were not there."""
        price, known = self._master.best_price, len(self._columns.row)
        candidates = np.unique(self._columns.row)
        columns = self._columns
        small = self._parameters.small_batch
        rounds = self._parameters.diversifications * small // max(len(self._chosen), small)
        for _ in range(self._parameters.exact_diversifications if self._is_exact else rounds):
            residual, chosen = self._residual.copy(), self._chosen.copy()
            selection = self._selection()._replace(residual=residual, chosen=chosen)
            absent = self._random.random(known) < self._random.uniform(0.2, 0.8)
            selection.value[absent] = -1.0  # a loss, so that they are dropped
            take_greedily(selection, candidates[:0], False)
            rows = self._random.permutation(candidates[chosen[candidates] == NONE])
            budget, share = self._revenue[rows], self._random.random()
            found = self._pricing.find(rows, budget, residual, price * share, take=True)
            columns = columns.joined(found.columns)
            if len(self._shared):
                columns = columns.joined(self._on_some_pools(candidates, price * share))
        codes = self._random.integers(2**62, size=len(self._residual))
        hashes = columns.totals(codes[columns.resources]) + columns.row
        _, first = np.unique(hashes, return_index=True)
        self._columns = columns.only(np.union1d(np.arange(known), first))

    def _on_some_pools(self, rows: Ints, price: Floats) -> Columns:
        """Each request's column if others had paid for the instances of some shared pools."""
        residual, price = self._model.supply.copy(), price.copy()
        is_paid = self._random.random(len(self._shared)) < self._random.uniform(0.2, 0.8)
        paid = self._model.first_pool + self._shared[is_paid]
        residual[paid], price[paid] = UNLIMITED, 0.0
        return self._pricing.find(rows, self._revenue[rows], residual, price).columns

    def anneal(self) -> None:
        """Anneal over the known columns, mostly forcing in those that the prices nearly favour."""
        columns, price = self._columns, self._master.best_price
        gain = self._master.gain(columns, price)
        closest = np.argsort(_margins(columns.row, gain, len(self._chosen)), kind="stable")
        limits = self._parameters
        most = limits.shared_moves if len(self._shared) else limits.moves
        count = min(limits.moves_per_column * len(closest), most)
        forced = closest[(self._random.random(count) ** 3 * len(closest)).astype(np.int64)]
        temperature = np.linspace(self._temperature(), 0, count)
        allowance = temperature * self._random.exponential(size=count)
        first_user, users = self._users(columns.only(closest), closest)
        is_wanted = np.diff(first_user)[self._model.first_pool + self._shared] > 0
        if len(shrunk := ~self._shared[is_wanted]):
            is_shrink = self._random.random(count) < limits.shrinks
            forced[is_shrink] = self._random.choice(shrunk, is_shrink.sum())
            forced = np.concatenate([shrunk, forced, shrunk])
            allowance = np.pad(allowance, len(shrunk))
        refilled = np.full(len(first_user), NONE)
        refilled[np.flatnonzero(~self._is_contested(price))] = len(forced)
        scratch = refilled, np.empty((limits.longest_move, 2), np.int64), self._chosen.copy()
        moves = Moves(forced, allowance, limits.refill_tries, first_user, users, *scratch)
        anneal(self._selection(), moves)
        take_greedily(self._selection(), np.argsort(-gain, kind="stable"), True)

    def polish(self) -> None:
        """Choose again among the known columns, all at once."""
        if not self._is_exact:
            return
        # Slow to load, and most batches never get here.
        from tollway.admission.solvers.routed.restricted_program import best_columns

        earned, before = self.profit, (self._residual, self._chosen)
        value, nodes = self._master.value(self._columns), self._parameters.exact_nodes
        self._residual, self._chosen = self._model.supply.copy(), np.full(len(self._chosen), NONE)
        self._take_together(best_columns(self._model, self._columns, value, nodes))
        if self.profit <= earned:
            self._residual, self._chosen = before

    def _is_contested(self, price: Floats) -> Bools:
        """Nobody waits for what has no price, unless it comes in whole, shared instances."""
        model, is_contested = self._model, price > 0
        capacities = model.capacities(is_contested)
        capacities[:, 0] = capacities.any(axis=1)
        is_contested[model.first_pool + self._shared] = True
        return is_contested

    def _temperature(self) -> float:
        """A part of what rounding loses on one scarce resource. Few requests can take more."""
        price, model = self._master.best_price, self._model
        scarce = np.count_nonzero(np.delete(price, np.s_[model.first_pool : model.first_capacity]))
        loss = max(self._master.bound - self.profit, 0.0) / max(int(scarce), 1)
        limits, admitted = self._parameters, max(int((self._chosen != NONE).sum()), 1)
        return loss * (limits.temperature + limits.small_batch_temperature / admitted)

    def _users(self, columns: Columns, names: Ints) -> tuple[Ints, Ints]:
        """The columns on each resource, and then those of each request, in their given order."""
        model, owners = self._model, names[columns.owners()]
        in_pool = columns.resources >= model.first_pool
        capacities = model.pools["capacity"].ravel()[columns.resources[in_pool] - model.first_pool]
        keys = np.concatenate([columns.resources, capacities, len(self._residual) + columns.row])
        users = np.concatenate([owners, owners[in_pool], names])
        counts = np.bincount(keys, minlength=len(self._residual) + len(self._chosen))
        return starts(counts), users[np.argsort(keys, kind="stable")]

    def answer(self, width: int) -> Answer:
        """No request is left whose removal would gain, whoever gets the idle instances."""
        take_greedily(self._selection(), np.empty(0, np.int64), False)
        columns = self._columns.only(self._chosen[(self._chosen != NONE) & (self.profit >= 0)])
        found = dict(zip(columns.row.tolist(), self._model.embeddings(columns), strict=True))
        return as_answer(found, (len(self._chosen), width), max(self._master.bound, self.profit))


def _margins(row: Ints, gain: Floats, requests: int) -> Floats:
    """How far each column is ahead of its request's next choice, or behind its first."""
    best, second = np.zeros((2, requests))
    np.maximum.at(best, row, gain)
    behind = best[row] - gain
    np.maximum.at(second, row[behind > 0], gain[behind > 0])
    return np.where(behind > 0, behind, gain - second[row])
