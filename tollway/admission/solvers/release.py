"""Which idle instances must go, so that a batch can use their capacity."""

from dataclasses import replace

import numpy as np

from tollway.admission.batch import Batch
from tollway.admission.placement import Placement, normalize_answer
from tollway.admission.requests import NONE
from tollway.admission.solvers.assignment.auction import pack_by_auction
from tollway.admission.solvers.auction import auction
from tollway.admission.solvers.cheapest import cheapest_alone
from tollway.topology.arrays import Ints


def instances_to_release(batch: Batch, spare: Ints) -> Ints:
    """Try the batch with the capacity of the `spare` idle instances, and return those it needs.

    Both tables are `[function, datacenter]`. A lone request gets its cheapest way if that pays.
    """
    size, chain = batch.network.size, batch.requests.chain
    is_tight = batch.free < size[chain[chain != NONE]].sum(dtype=np.float64)
    if not spare[:, is_tight].any():
        return np.zeros_like(spare)
    while True:
        enlarged = with_spare_capacity(batch, spare)
        left = _try(enlarged).what_is_left(enlarged)
        lacking, unused = size @ spare - left.free, np.minimum(spare, left.idle)
        is_short = size @ unused < lacking
        if len(chain) > 1 or not is_short.any():
            return _fewest_that_free(unused, size, lacking)
        spare = np.where(is_short, unused, spare)  # a chain cannot both use one and release it


def with_spare_capacity(batch: Batch, spare: Ints) -> Batch:
    return replace(batch, free=batch.free + batch.network.size @ spare)


def _try(batch: Batch) -> Placement:
    if len(batch.requests) == 1:
        cheapest = cheapest_alone(batch)
        datacenter = np.where(cheapest.cost < batch.revenue, cheapest.datacenter, NONE)
        return Placement(datacenter, batch.new_instances(datacenter), {})
    if batch.needs_routing:
        return normalize_answer(batch, auction(batch))
    datacenter, new = pack_by_auction(batch.unconstrained_bins())
    return Placement(datacenter[:, None], new[:, None], {})


def _fewest_that_free(idle: Ints, size: Ints, lacking: Ints) -> Ints:
    """In each data centre, the function with the most of `idle` gives first."""
    released = np.zeros_like(idle)
    for datacenter in np.flatnonzero(lacking > 0):
        for function in np.argsort(-idle[:, datacenter], kind="stable"):
            needed = max(-(-lacking[datacenter] // size[function]), 0)
            released[function, datacenter] = min(needed, idle[function, datacenter])
            lacking[datacenter] -= released[function, datacenter] * size[function]
    return released
