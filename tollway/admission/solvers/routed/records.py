"""The arrays that the compiled loops work on."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tollway.admission.requests import MAX_CHAIN
from tollway.topology.arrays import Floats, Ints

Records = NDArray[Any]
NO_LIMIT = -1
"""Stands for the resource of a data centre's link or a host's port that has no capacity."""


def _record(whole: str, real: str, *others: Any) -> np.dtype[Any]:
    fields = [(name, "i8") for name in whole.split()] + [(name, "f8") for name in real.split()]
    return np.dtype([*fields, *others], align=True)


ARC = _record("head resource", "cost reply_cost delay")
POOL = _record("resource capacity function unit", "processing creation rebate existing")
"""The instances of one function in one data centre. Its `resource` counts `unit` for each instance,
which is 1 unless requests share them, and `capacity` is the first of its data centre's resources.
Of them, `existing` need capacity but cost nothing to create: a forecast has such ones."""
REQUEST = _record(
    "source destination target table reply_table prices length bits reply_bits apart repeats",
    "bandwidth reply slots max_delay budget weight port_cost",
    ("chain", "i8", (MAX_CHAIN,)),
    ("fixed", "i8", (MAX_CHAIN,)),
    ("units", "i8", (MAX_CHAIN,)),
    ("share", "f8", (MAX_CHAIN,)),
    ("ports", "i8", (2,)),
)
"""A request. The tables and `target` are its place in `SearchSpace.distance`; `budget` caps its
cost, and `max_delay` that of its links. `units` is its `share` of each function in the pool's unit,
and `repeats` has a bit for each position whose shared function comes more than once. A function
runs in its `fixed` data centre, unless that is -1. In a forecast it stands for `weight`
requests."""
LABEL = _record("node done resource created parent earlier history placed", "cost running delay")
"""The end of a partial route, at `node` with `done` functions behind it. Its last step used
`resource`, and `created` so many instances. `cost` has the prices and new instances; `running` has
neither. `history` has bits for its uses of critical resources, and `placed` lists the data centres
that later functions must avoid, or may share an instance in."""
RESULT = _record("resources steps labels history_bits", "cost running lower_bound")
"""A request's route, if it uses any `resources`. No route costs less than `lower_bound`."""


class SearchSpace(NamedTuple):
    """What a search reads, and its scratch memory."""

    first_arc: Ints
    arcs: Records
    pools: Records
    """`[function, datacenter]`."""
    sizes: Ints
    """`[function, kind]`: what an instance takes of each of a data centre's resources."""
    residual: Ints
    """`[resource]`: what is left of it."""
    price: Floats
    """`[resource]`: the row of `prices` for the request at hand."""
    distance: Floats
    """`[table, node, target]`: table 0 holds least delays, the others least costs."""
    remaining: Floats
    """`[delay or cost, functions done, datacenter]`: the least from there to the end."""
    labels: Records
    settled: Ints
    """`[functions done, node]`: the latest label expanded there; `earlier` leads to the others."""
    critical: Ints
    """`[resource]`: its lowest bit in a label's `history`, or 0. Negated until the next attempt."""
    keys: Floats
    heap: Ints
    relaxed: bool
    """Whether a part of a new instance may be paid for, as in the linear relaxation."""
    prices: Floats
    """`[request["prices"], resource]`. There are several rows if they depend on the duration."""
