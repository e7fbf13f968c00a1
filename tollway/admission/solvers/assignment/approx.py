"""Algorithm 1 of the paper."""

from collections.abc import Iterator

import numpy as np

from tollway.admission.batch import Answer, Batch, Bins, Packing
from tollway.admission.solvers.assignment.gap import Bin, local_ratio


def approx(batch: Batch) -> Answer:
    """Solve the package's assignment problem to at least the optimum / (2 + ε).

    Method. Local ratio (see `gap.local_ratio`), over F + 1 bins for each data centre.

    Cost. V (F + 1) knapsacks, which take O(V n log n) together and a term in ε for each.

    Source. Algorithm 1 of Ma, Liang, Huang and Guo.
    """
    return Answer(*pack_by_local_ratio(batch.bins("approx"), batch.settings.epsilon))


def pack_by_local_ratio(bins: Bins, epsilon: float) -> Packing:
    holder = local_ratio(len(bins.function), _in_order(bins), epsilon)
    datacenter, place = np.divmod(holder, len(bins.size) + 1)
    return Packing(datacenter, (place == len(bins.size)) & (holder >= 0))


def _in_order(bins: Bins) -> Iterator[Bin]:
    """For each data centre, a bin for each function's idle instances and then the common bin."""
    everything, size = np.arange(len(bins.function)), bins.size[bins.function]
    groups = [np.flatnonzero(bins.function == function) for function in range(len(bins.size))]
    ones = [np.ones(len(group), np.int64) for group in groups]
    for datacenter, free in enumerate(bins.free.tolist()):
        profit = np.ascontiguousarray(bins.profit[:, datacenter])
        for idle, group, one in zip(bins.idle[:, datacenter].tolist(), groups, ones, strict=True):
            yield Bin(idle, group, profit[group], one)
        creation = bins.instantiation_cost[:, datacenter][bins.function]
        yield Bin(free, everything, profit - creation, size)
