"""Checks, in whole units, routes that a solver with tolerances has proposed."""

from typing import NamedTuple

import numpy as np

from tollway.admission.batch import Batch
from tollway.admission.solvers.routed.resources import Embedding
from tollway.topology.units import bandwidth_units, exceeds_delay


class Feasible(NamedTuple):
    embeddings: dict[int, Embedding]
    profit: float
    all_fitted: bool


def keep_feasible(batch: Batch, embeddings: dict[int, Embedding]) -> Feasible:
    """Keep the embeddings that fit and lose nothing."""
    network, requests, residual = batch.network, batch.requests, batch.arc_free
    bits, held, values = bandwidth_units(requests.bandwidth), np.zeros_like(batch.idle), {}

    def creation() -> float:
        return float((np.maximum(held - batch.idle, 0) * batch.instantiation_cost).sum())

    def pools(row: int) -> tuple[list[int], list[int]]:
        return requests.chain[row, : len(embeddings[row].datacenters)].tolist(), embeddings[
            row
        ].datacenters

    for row, (datacenters, route) in embeddings.items():
        arcs, more, after = network.arcs(route), held.copy(), residual.copy()
        np.add.at(more, pools(row), 1)
        np.subtract.at(after, arcs, bits[row])
        fits = (network.size @ np.maximum(more - batch.idle, 0) <= batch.free).all()
        is_late = exceeds_delay(network.arc_delay[arcs].sum(), requests.max_delay[row])
        if fits and (after >= 0).all() and not is_late:
            held, residual = more, after
            path = network.route_cost(route, datacenters) + batch.arc_price[arcs].sum()
            running = batch.processing_cost[pools(row)].sum() + requests.bandwidth[row] * path
            values[row] = float(batch.revenue[row] - requests.duration[row] * running)
            values[row] += 0.0 if batch.rebate is None else float(batch.rebate[pools(row)].sum())
    all_fitted = len(values) == len(embeddings)
    for row in list(values):
        before = creation()
        np.subtract.at(held, pools(row), 1)
        if values[row] < before - creation():
            del values[row]
        else:
            np.add.at(held, pools(row), 1)
    kept = {row: embeddings[row] for row in values}
    return Feasible(kept, sum(values.values()) - creation(), all_fitted)
