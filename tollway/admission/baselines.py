"""The usual baselines of the field, for the whole model.

Each takes the requests one by one, never revises a choice, and admits none at a loss. So a request
that needs a new, shared instance must pay for all of it.
"""

from collections.abc import Callable, Iterable
from zlib import crc32

import numpy as np

from tollway.admission.batch import Answer, Batch
from tollway.admission.builder import AnswerBuilder, Candidate
from tollway.admission.solvers.cheapest import cheapest_alone


def first_fit(batch: Batch) -> Answer:
    """Each function takes the first data centre, in the scenario's order.

    Source. Johnson, Demers, Ullman, Garey and Graham, "Worst-case performance bounds for simple
    one-dimensional packing algorithms", SIAM Journal on Computing 3 (1974).
    """
    return _place_in_turn(batch, lambda builder: range(len(builder.free)))


def least_loaded(batch: Batch) -> Answer:
    """Each function takes the data centre whose live instances hold the least share of its GHz.

    Source. Mijumbi and others, "Design and evaluation of algorithms for mapping and scheduling of
    virtual network functions", NetSoft (2015).
    """
    network = batch.network

    def ranked(builder: AnswerBuilder) -> Iterable[int]:
        unused = (builder.free + network.size @ builder.idle) / np.maximum(network.capacity, 1)
        return map(int, np.argsort(-unused, kind="stable"))

    return _place_in_turn(batch, ranked)


def random_fit(batch: Batch) -> Answer:
    """Each function takes a data centre at random. `Settings.seed` and the ids fix the draws.

    Source. The single choice in Azar, Broder, Karlin and Upfal, "Balanced allocations", SIAM
    Journal on Computing 29 (1999).
    """
    ids = " ".join(map(str, batch.requests.id)).encode(errors="replace")
    draws = np.random.default_rng([batch.settings.seed, crc32(ids)])
    return _place_in_turn(batch, lambda builder: draws.permutation(len(builder.free)).tolist())


def greedy_profit(batch: Batch) -> Answer:
    """The requests that would earn the most alone go first, each the cheapest way that is left.

    Source. Yu, Yi, Rexford and Chiang, "Rethinking virtual network embedding: substrate support
    for path splitting and migration", ACM SIGCOMM CCR 38 (2008), who sort by revenue.
    """
    builder = AnswerBuilder(batch)
    for row in np.argsort(cheapest_alone(batch).cost - batch.revenue, kind="stable").tolist():
        if candidate := _if_it_pays(builder.cheapest(row)):
            builder.admit(candidate)
    return builder.answer()


def _place_in_turn(batch: Batch, ranked: Callable[[AnswerBuilder], Iterable[int]]) -> Answer:
    """In the order of arrival, give each function the first of the `ranked` data centres with which
    the whole request still fits and pays. The route is the cheapest one that fits."""
    builder = AnswerBuilder(batch)
    for row in range(len(batch.requests)):
        if not (candidate := _if_it_pays(builder.cheapest(row))):
            continue
        for position in range(len(candidate.datacenters)):
            for datacenter in ranked(builder):
                if datacenter == candidate.datacenters[position]:
                    break
                start = *candidate.datacenters[:position], datacenter
                if other := _if_it_pays(builder.cheapest(row, start)):
                    candidate = other
                    break
        builder.admit(candidate)
    return builder.answer()


def _if_it_pays(candidate: Candidate | None) -> Candidate | None:
    return candidate if candidate and candidate.profit > 0 else None
