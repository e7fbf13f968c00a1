"""Checks, in whole units, routes that a solver with tolerances has proposed."""

from typing import NamedTuple

import numpy as np

from tollway.admission.batch import Answer, Batch
from tollway.admission.requests import NONE
from tollway.topology.network import Route
from tollway.topology.units import bandwidth_units, exceeds_delay


class Way(NamedTuple):
    sites: list[int]
    route: Route


def tally(batch: Batch, ways: dict[int, Way]) -> tuple[Answer, float, bool]:
    """Keep the ways that fit and lose nothing. Also return the profit, and whether all fitted."""
    network, requests, left = batch.network, batch.requests, batch.arc_free
    bits, held, values = bandwidth_units(requests.bandwidth), np.zeros_like(batch.idle), {}

    def creation() -> float:
        return float((np.maximum(held - batch.idle, 0) * batch.instantiation_cost).sum())

    def pools(row: int) -> tuple[list[int], list[int]]:
        return requests.chain[row, : len(ways[row].sites)].tolist(), ways[row].sites

    for row, (sites, route) in ways.items():
        arcs, more, after = network.arcs(route), held.copy(), left.copy()
        np.add.at(more, pools(row), 1)
        np.subtract.at(after, arcs, bits[row])
        has_room = (network.size @ np.maximum(more - batch.idle, 0) <= batch.free).all()
        is_late = exceeds_delay(network.arc_delay[arcs].sum(), requests.max_delay[row])
        if has_room and (after >= 0).all() and not is_late:
            held, left = more, after
            path = network.route_cost(route, sites) + batch.arc_price[arcs].sum()
            running = batch.processing_cost[pools(row)].sum() + requests.bandwidth[row] * path
            values[row] = float(batch.revenue[row] - requests.duration[row] * running)
            values[row] += 0.0 if batch.rebate is None else float(batch.rebate[pools(row)].sum())
    all_fitted, datacenter = len(values) == len(ways), np.full(requests.chain.shape, NONE)
    for row in list(values):
        before = creation()
        np.subtract.at(held, pools(row), 1)
        if values[row] < before - creation():
            del values[row]
        else:
            np.add.at(held, pools(row), 1)
            datacenter[row, : len(ways[row].sites)] = ways[row].sites
    answer = Answer(datacenter, None, {row: ways[row].route for row in values})
    return answer, sum(values.values()) - creation(), all_fitted
