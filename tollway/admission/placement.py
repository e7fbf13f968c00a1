"""An answer in one shape, whichever algorithm gave it."""

from dataclasses import dataclass

import numpy as np

from tollway.admission import profit
from tollway.admission.batch import Answer, Batch
from tollway.admission.capacity import Capacity
from tollway.admission.requests import NONE
from tollway.errors import AnswerError, quoted
from tollway.topology.arrays import Bools, Ints
from tollway.topology.network import Route


@dataclass(frozen=True, eq=False)
class Placement:
    datacenter: Ints
    """`[request, position]`; -1 for a refused request and past the end of a chain."""
    new: Bools
    routes: dict[int, Route]
    """By row. Complete if the batch has chains, link capacities or delay bounds."""

    @property
    def admitted(self) -> Bools:
        admitted: Bools = self.datacenter[:, 0] != NONE
        return admitted

    def what_is_left(self, batch: Batch) -> Capacity:
        left = batch.capacity()
        left.take_together(batch.requests, self.datacenter, self.new, self.routes)
        return left


def normalize_answer(batch: Batch, answer: Answer) -> Placement:
    """Fill in what an answer may leave out. Raises `AnswerError` if it has the wrong shape."""
    if not isinstance(answer, Answer):
        raise AnswerError(f"an algorithm returns a tollway.Answer, not {quoted(answer)}")
    datacenter = _table(batch, answer.datacenter, "datacenter", "iu").astype(np.int64, copy=False)
    if datacenter.size and not NONE <= datacenter.min() <= datacenter.max() < len(batch.free):
        raise AnswerError(f"Answer.datacenter takes -1 or 0 to {len(batch.free) - 1}")
    if answer.new is None:
        new = _create_where_needed(batch, datacenter)
    else:
        new = _table(batch, answer.new, "new", "b").astype(np.bool_) & (datacenter != NONE)
    routes = {int(row): _as_route(route) for row, route in answer.routes.items()}
    if batch.needs_routing:
        _add_cheapest_routes(batch, datacenter, routes)
    return Placement(datacenter, new, routes)


def _as_route(route: Route) -> Route:
    return tuple(tuple(map(int, segment)) for segment in route)


def _table(batch: Batch, values: object, name: str, kinds: str) -> Ints:
    shape = batch.requests.chain.shape
    try:
        table = np.asarray(values)
    except ValueError as error:
        raise AnswerError(f"Answer.{name} has rows of different lengths") from error
    if table.ndim == 1:
        table = table[:, None]
    if table.ndim == 2 and table.shape[1] == 1 < shape[1] and not batch.requests.has_chains:
        padding = False if table.dtype.kind == "b" else NONE
        table = np.pad(table, ((0, 0), (0, shape[1] - 1)), constant_values=padding)
    if table.shape != shape:
        raise AnswerError(f"Answer.{name} has the shape {table.shape}, not {shape}")
    if table.size and table.dtype.kind not in kinds:
        wanted = "booleans" if kinds == "b" else "whole numbers"
        raise AnswerError(f"Answer.{name} holds {wanted}, not {table.dtype}")
    return table


def _create_where_needed(batch: Batch, datacenter: Ints) -> Bools:
    """Give the idle instances to the requests that could least afford a new one."""
    requests = batch.requests
    running = profit.cost_per_slot(batch.network, requests, datacenter, {})
    earned = batch.revenue - requests.duration * running
    return batch.capacity().new_instances_together(requests, datacenter, turn=earned)


def _add_cheapest_routes(batch: Batch, datacenter: Ints, routes: dict[int, Route]) -> None:
    requests = batch.requests
    for row in np.flatnonzero(datacenter[:, 0] != NONE).tolist():
        if row not in routes:
            stops = [stop for stop in datacenter[row].tolist() if stop != NONE]
            ends = requests.source.item(row), requests.destination.item(row)
            routes[row] = batch.network.cheapest_route(ends[0], stops, ends[1])
