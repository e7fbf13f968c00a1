"""What requests do at given prices, if their routes have to be searched for.

The search is the one that `auction` uses, so it respects all that a request can ask for. Every plan
that it finds is kept as a column. Choosing among those is far quicker than another search.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array, csr_array, vstack

from tollway.admission.ledger import Ledger
from tollway.admission.profit import revenue
from tollway.admission.requests import Requests
from tollway.admission.settings import Settings
from tollway.admission.solvers.routed.pricing import PricingProblem
from tollway.admission.solvers.routed.resources import ResourceModel
from tollway.simulation.hindsight.cheapest_paths import Replies, least_migration_cost
from tollway.topology.arrays import Floats, Ints
from tollway.topology.network import Network
from tollway.topology.units import UNLIMITED

_SAME = 1e-9
_FORGOTTEN = 12  # a plan that is so many times the smoothing behind the best one is dropped


class OnRoutes:
    """`edges` are the slots at which periods begin and end.

    Prices are added up from the first edge to each later one. A plan so pays the total at its end
    less that at its start, however many periods lie between.
    """

    def __init__(
        self, network: Network, requests: Requests, processing: Floats, edges: Ints
    ) -> None:
        batch = Ledger.opening(network).batch(requests, Settings())
        self._model = model = ResourceModel.of(replace(batch, processing_cost=processing))
        # Here prices limit the instances. Only a channel can be too small for a lone request.
        self._supply = model.supply.copy()
        self._supply[model.first_pool :] = UNLIMITED
        self._edges, self._revenue = edges, revenue(network, requests)
        self._start, self._end = requests.first_slot, requests.first_slot + requests.duration
        self._chain = requests.chain
        self._shares = network.shares(requests.chain, requests.bandwidth)
        self._migration = least_migration_cost(network, requests)
        self._row, self._value = np.empty(0, np.int64), np.empty(0)
        self._uses = csr_array((0, len(edges) * model.first_capacity))
        """`[plan, edge × resource]`. The plans are sorted by their request's `_row`."""
        self._smoothing = np.inf

    @property
    def paying(self) -> int:
        """How many requests have a known plan."""
        return len(np.unique(self._row))

    def replies(self, price: Floats, toll: Floats, smoothing: float) -> Replies:
        """Each request is split among its known plans, mostly onto the best. It proves nothing.

        `smoothing` is an amount of money for a whole request."""
        gain = self._value - self._uses @ self._totals(price, toll).ravel()
        self._smoothing = smoothing
        best = self._best(gain)
        weight = np.exp(np.maximum((gain - best[self._row]) / smoothing, -50))
        total = np.bincount(self._row, weight, len(best)) + np.exp(-best / smoothing)
        return self._as_replies(float(best.sum()), weight / total[self._row], price, toll)

    def search(self, price: Floats, toll: Floats, migrating: bool) -> Replies:
        """The exact replies, whose plans are known from now on.

        A request either keeps one route, or migrates. Each migration may give it another route. So
        migrating costs at least the cheapest route in each period, plus one cheapest migration.
        """
        totals, rows = self._totals(price, toll), np.arange(len(self._revenue))
        gain = self._value - self._uses @ totals.ravel()
        known = self._best(gain)
        self._keep(np.flatnonzero(gain >= known[self._row] - _FORGOTTEN * self._smoothing))
        budget = self._revenue - known * (1 + _SAME)
        cost, running, uses = self._cheapest(rows, self._start, self._end, budget, totals)
        self._add(rows, self._revenue - running, uses)
        if migrating:
            rows, start, end = self._pieces()
            budget = (cost - self._migration)[rows]
            least, running, uses = self._cheapest(rows, start, end, budget, totals)
            moving = self._migration + np.bincount(rows, least, len(cost))
            moves = np.flatnonzero((moving < cost) & (np.bincount(rows, None, len(cost)) > 0))
            pieces = np.ones(len(rows)), (rows, np.arange(len(rows)))
            whole = csr_array(pieces, (len(cost), len(rows)))[moves]
            value = (self._revenue - self._migration)[moves] - whole @ running
            self._add(moves, value, whole @ uses)
            cost[moves] = moving[moves]
        gain = self._value - self._uses @ totals.ravel()
        is_best = (gain == self._best(gain)[self._row]) * 1.0
        share = is_best / np.maximum(np.bincount(self._row, is_best), 1)[self._row]
        kept = float(np.maximum(self._revenue - cost, known).sum())
        return self._as_replies(kept, share, price, toll)

    def _pieces(self) -> tuple[Ints, Ints, Ints]:
        """The requests that could migrate, cut at the edges: each piece's row, start and end."""
        first = np.searchsorted(self._edges, self._start, side="right") - 1
        count = np.searchsorted(self._edges, self._end) - first
        count *= (count > 1) & np.isfinite(self._migration)
        rows = np.repeat(np.arange(len(count)), count)
        period = first[rows] + np.arange(len(rows)) - (count.cumsum() - count)[rows]
        start = np.maximum(self._edges[period], self._start[rows])
        return rows, start, np.minimum(self._edges[period + 1], self._end[rows])

    def _cheapest(
        self, rows: Ints, start: Ints, end: Ints, budget: Floats, totals: Floats
    ) -> tuple[Floats, Floats, csr_array]:
        """For each row's slots: a cost that no route is below, and the route's true cost and uses.

        The true cost is infinite if no route within the budget was found.
        """
        model, width = self._model, totals.shape[1]
        least, running = np.zeros(len(rows)), np.full(len(rows), np.inf)
        entries: list[tuple[Ints, Ints, Floats]] = [(rows[:0], rows[:0], least[:0])]
        order = np.lexsort((start, end))
        changes = np.flatnonzero(np.diff(start[order]) | np.diff(end[order])) + 1
        for group in np.split(order, changes) if len(order) else ():
            first, last = start.item(group[0]), end.item(group[0])
            edges, weights = self._span(first, last)
            price = np.zeros(len(self._supply))
            price[:width] = weights @ totals[edges]
            # The search takes no price below zero, so each function's are raised alike.
            pools = price[model.first_pool : width].reshape(model.pools.shape)
            raised = np.maximum(-pools.min(axis=1), 0)
            pools += raised[:, None]
            extra = (raised[self._chain[rows[group]]] * self._shares[rows[group]]).sum(axis=1)
            requests = model.requests[rows[group]]
            requests["slots"] = last - first
            search = PricingProblem(replace(model, requests=requests))
            everyone, price = np.arange(len(group)), np.maximum(price, 0)
            found = search.find(everyone, budget[group] + extra, self._supply, price)
            columns = found.columns
            least[group] = found.lower_bound - extra
            running[group[columns.row]] = columns.running
            owner = group[columns.row[columns.owners()]]
            amounts = search.model.priced_amounts(columns)
            for edge, weight in zip(edges, weights, strict=True):
                entries.append((owner, edge * width + columns.resources, weight * amounts))
        owner, place, amounts = map(np.concatenate, zip(*entries, strict=True))
        return (
            least,
            running,
            coo_array((amounts, (owner, place)), (len(rows), totals.size)).tocsr(),
        )

    def _span(self, start: int, end: int) -> tuple[list[int], Floats]:
        """The edges and weights by which `_totals` give the sum over these slots."""
        weights: dict[int, float] = {}
        for slot, sign in ((start, -1.0), (end, 1.0)):
            after = int(self._edges.searchsorted(slot))
            if rest := self._edges.item(after) - slot:
                part = rest / (self._edges.item(after) - self._edges.item(after - 1))
                weights[after - 1], sign = (
                    weights.get(after - 1, 0) + sign * part,
                    sign * (1 - part),
                )
            weights[after] = weights.get(after, 0) + sign
        return list(weights), np.array(list(weights.values()))

    def _totals(self, price: Floats, toll: Floats) -> Floats:
        """`[edge, resource]`: the prices of all earlier slots together."""
        model = self._model
        totals = np.zeros((len(self._edges), model.first_capacity))
        totals[1:, : toll.shape[1]] = toll
        totals[1:, model.first_pool :] = price.transpose(1, 0, 2).reshape(len(toll), -1)
        totals[1:] *= np.diff(self._edges)[:, None]
        return totals.cumsum(axis=0)

    def _best(self, gain: Floats) -> Floats:
        best, first = np.zeros(len(self._revenue)), np.flatnonzero(np.diff(self._row, prepend=-1))
        best[self._row[first]] = np.maximum(np.maximum.reduceat(gain, first), 0)
        return best

    def _as_replies(self, kept: float, share: Floats, price: Floats, toll: Floats) -> Replies:
        ending = (share @ self._uses).reshape(len(self._edges), -1)
        load = np.maximum(ending[:0:-1].cumsum(axis=0)[::-1], 0)
        live = load[:, self._model.first_pool :].reshape(len(load), len(price), -1)
        return Replies(kept, live.transpose(1, 0, 2).copy(), load[:, : toll.shape[1]])

    def _add(self, rows: Ints, value: Floats, uses: csr_array) -> None:
        self._row, self._value = np.append(self._row, rows), np.append(self._value, value)
        self._uses = vstack([self._uses, uses], format="csr")
        found = np.flatnonzero(np.isfinite(self._value))
        self._keep(found[np.argsort(self._row[found], kind="stable")])

    def _keep(self, plans: Ints) -> None:
        self._row, self._value, self._uses = self._row[plans], self._value[plans], self._uses[plans]
