"""An algorithm of your own. From this folder:

tollway solve network.yaml requests.csv --algorithm first_fit:first_fit
"""

import numpy as np

import tollway


def first_fit(batch: tollway.Batch) -> tollway.Answer:
    """In order of arrival, each request takes the best place that is left."""
    idle, free = batch.idle, batch.free
    chosen = np.full(len(batch.requests), -1)
    for row, function in enumerate(batch.requests.function):
        size, needs_new = batch.network.size[function], idle[function] == 0
        profit = batch.profit[row] - needs_new * batch.instantiation_cost[function]
        profit[needs_new & (free < size)] = 0
        datacenter = profit.argmax()
        if profit[datacenter] > 0:
            chosen[row] = datacenter
            free[datacenter] -= size * needs_new[datacenter]
            idle[function, datacenter] -= not needs_new[datacenter]
    return tollway.Answer(chosen)
