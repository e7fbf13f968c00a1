"""The cheapest way to serve each request of a batch, if it had all that is left to itself."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from itertools import count
from typing import NamedTuple

import numpy as np

from tollway.admission.batch import Batch
from tollway.admission.compiled import compiled
from tollway.admission.requests import NONE
from tollway.topology.arrays import Floats, Ints
from tollway.topology.network import Route


class Cheapest(NamedTuple):
    cost: Floats
    """At the batch's costs, with new instances. Infinite where nothing fits."""
    datacenter: Ints
    """`[request, position]`; -1 where nothing fits and past the end of a chain."""
    route: Callable[[int], Route]
    """Of a row whose cost is finite."""


def cheapest_alone(batch: Batch, fixed: Ints | None = None) -> Cheapest:
    """`fixed[request, position]` is the data centre that a function must use, or -1."""
    return (
        _by_search(batch, fixed) if batch.needs_routing or fixed is not None else _by_table(batch)
    )


def _by_table(batch: Batch) -> Cheapest:
    # With no payment a profit is exactly minus the cost, however large the real payment is.
    requests = replace(batch.requests, payment=np.zeros(len(batch.requests)))
    bins = replace(batch, requests=requests).unconstrained_bins()
    profit, choice = _best_choices(bins.profit, bins.function, bins.entry_cost)
    datacenter = np.full(requests.chain.shape, NONE)
    datacenter[:, 0] = choice

    def route(row: int) -> Route:
        source, destination = requests.source.item(row), requests.destination.item(row)
        return batch.network.cheapest_route(source, [choice.item(row)], destination)

    return Cheapest(0.0 - profit, datacenter, route)


def _by_search(batch: Batch, fixed: Ints | None) -> Cheapest:
    from tollway.admission.solvers.routed.pricing import PricingProblem
    from tollway.admission.solvers.routed.resources import ResourceModel

    model = ResourceModel.of(batch)
    rows = np.arange(len(batch.requests))
    found = PricingProblem(model).find(rows, np.inf, model.supply, fixed=fixed)

    @cache
    def routes() -> dict[int, Route]:
        embeddings = zip(found.columns.row.tolist(), model.embeddings(found.columns), strict=True)
        return {row: each.route for row, each in embeddings}

    asked = count()

    def route(row: int) -> Route:
        """A caller wants either one of them, or most."""
        if next(asked):
            return routes()[row]
        return model.embeddings(found.columns.only(np.flatnonzero(found.columns.row == row)))[
            0
        ].route

    datacenter = model.datacenters(found.columns, batch.requests.chain.shape)
    return Cheapest(found.cost, datacenter, route)


@compiled("f8[:,::1], i8[::1], f8[:,::1]")
def _best_choices(profit: Floats, function: Ints, entry: Floats) -> tuple[Floats, Ints]:
    """Each row's highest profit after paying `entry[function, datacenter]`, and where it is."""
    values, choices = np.empty(len(function)), np.empty(len(function), np.int64)
    for row in range(len(function)):
        earned, paid, best, choice = profit[row], entry[function[row]], -np.inf, NONE
        for datacenter in range(len(earned)):
            value = earned[datacenter] - paid[datacenter]
            choice = datacenter if value > best else choice
            best = max(best, value)
        values[row], choices[row] = best, choice
    return values, choices
