"""Which idle instances must go, so that a batch can use their capacity."""

import numpy as np

from tollway.admission.batch import Batch, Placement, normalize_answer
from tollway.admission.requests import NONE
from tollway.admission.solvers.assignment.auction import pack_by_auction
from tollway.admission.solvers.auction import auction
from tollway.admission.solvers.cheapest import cheapest_alone
from tollway.topology.arrays import Ints


def instances_to_release(batch: Batch, spare: Ints) -> Ints:
    """Try the batch with the capacity of the `spare` idle instances, and return those it needs.

    Both tables are `[function, datacenter]`. A lone request gets its cheapest way if that pays.
    """
    spare = np.minimum(spare, batch.idle)  # the room of the others is promised
    if not spare[:, batch.capacity().could_run_short(batch.requests)].any():
        return np.zeros_like(spare)
    while True:
        left = _try(with_spare_capacity(batch, spare)).what_is_left(batch)
        released = left.make_room(spare)
        if len(batch.requests) > 1 or not left.overfull.any():
            return released
        spare = np.where(left.overfull, released, spare)  # a chain cannot use one and release it


def with_spare_capacity(batch: Batch, spare: Ints) -> Batch:
    capacity = batch.capacity()
    capacity.count_as_free(spare)
    return batch.within(capacity)


def _try(batch: Batch) -> Placement:
    if len(batch.requests) == 1:
        cheapest = cheapest_alone(batch)
        datacenter = np.where(cheapest.cost < batch.revenue, cheapest.datacenter, NONE)
        new = batch.capacity().new_instances_alone(batch.requests, datacenter)
        return Placement(datacenter, new, {})
    if batch.needs_routing:
        return normalize_answer(batch, auction(batch))
    datacenter, new = pack_by_auction(batch.unconstrained_bins())
    return Placement(datacenter[:, None], new[:, None], {})
