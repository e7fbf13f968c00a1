"""The arrays that the compiled loops work on."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tollway.admission.requests import MAX_CHAIN
from tollway.topology.arrays import Floats, Ints

Records = NDArray[Any]
OWN_LINK = -1
"""The resource of a data centre's own link, which has no limit."""


def _record(whole: str, real: str, *others: Any) -> np.dtype[Any]:
    fields = [(name, "i8") for name in whole.split()] + [(name, "f8") for name in real.split()]
    return np.dtype([*fields, *others], align=True)


ARC = _record("head resource", "cost delay")
POOL = _record("resource capacity size", "processing creation rebate existing")
"""The instances of one function in one data centre, and the numbers of their two resources.
Of them, `existing` need capacity but cost nothing to create: a forecast has such ones."""
REQUEST = _record(
    "source destination target table length bits",
    "bandwidth slots max_delay budget weight",
    ("chain", "i8", (MAX_CHAIN,)),
)
"""A request. `table` and `target` are its place in `SearchSpace.distance`; `budget` caps its cost.
In a forecast it stands for `weight` requests."""
LABEL = _record("node done resource created parent earlier history", "cost running delay")
"""The end of a partial route, at `node` with `done` functions behind it. Its last step used
`resource`, and `created` capacity for a new instance. `cost` has the prices and new instances;
`running` has neither. `history` has bits for its uses of critical resources."""
RESULT = _record("resources labels history_bits", "cost running lower_bound")
"""A request's route, if it uses any `resources`. No route costs less than `lower_bound`."""


class SearchSpace(NamedTuple):
    """What a search reads, and its scratch memory."""

    first_arc: Ints
    arcs: Records
    pools: Records
    """`[function, datacenter]`."""
    residual: Ints
    """`[resource]`: what is left of it."""
    price: Floats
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
