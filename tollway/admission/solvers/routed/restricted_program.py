"""The package's program over the known columns, in whole numbers, written out for HiGHS.

Several requests may repay a shared instance that none repays alone. Local search moves one request
at a time and can miss that, which in a small batch is a large part of the profit.
"""

import numpy as np
from scipy.sparse import coo_array

from tollway.admission.solvers.highs import LARGEST_COEFFICIENT, LinearProgram, maximise
from tollway.admission.solvers.routed.resources import Columns, ResourceModel
from tollway.topology.arrays import Floats, Ints
from tollway.topology.units import UNLIMITED

_SECONDS = 10  # only a safeguard; the limit on nodes comes first, and keeps answers repeatable


def best_columns(model: ResourceModel, columns: Columns, value: Floats, nodes: int) -> Ints:
    """The best that HiGHS finds. They fit only within its tolerances."""
    pools, count, kinds = model.pools.ravel(), len(value), model.sizes.shape[1]
    created, first_request = count + np.arange(len(pools)), len(model.supply)
    capacities = pools["capacity"][:, None] + np.arange(kinds)
    entries = [  # each has rows, variables and weights
        (columns.resources, columns.owners(), columns.amounts),
        (first_request + columns.row, np.arange(count), np.ones(count)),
        (pools["resource"], created, -pools["unit"]),
        (capacities.ravel(), created.repeat(kinds), model.sizes[pools["function"]].ravel()),
    ]
    row, variable, weight = map(np.concatenate, zip(*entries, strict=True))
    matrix = coo_array((weight, (row, variable)))
    matrix.sum_duplicates()
    at_most = np.append(model.supply, np.ones(len(model.requests)))
    unit = np.ones(len(at_most))
    np.maximum.at(unit, matrix.row, np.abs(matrix.data))
    objective = np.append(value, -pools["creation"])
    program = LinearProgram(
        objective * (LARGEST_COEFFICIENT / value.max()),
        least=np.zeros(len(objective)),
        largest=np.append(np.ones(count), np.floor(model.room_for(model.supply)).ravel()),
        is_integer=np.ones(len(objective), np.bool_),
        row=matrix.row,
        column=matrix.col,
        coefficient=matrix.data / unit[matrix.row],
        at_least=np.full(len(at_most), -np.inf),
        at_most=np.where(at_most < UNLIMITED / 2, at_most / unit, np.inf),
    )
    values = maximise(program, _SECONDS, gap=1e-3, mip_max_nodes=nodes).values
    return np.empty(0, np.int64) if values is None else np.flatnonzero(values[:count] > 0.5)
