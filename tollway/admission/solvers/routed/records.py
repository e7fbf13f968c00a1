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
POOL = _record("resource room size", "processing creation rebate stock")
"""The instances of one function in one data centre, and the numbers of their two resources.
`stock` instances need room but cost nothing to make: a forecast counts existing ones so."""
JOB = _record(
    "source destination target table length bits",
    "bandwidth slots max_delay budget weight",
    ("chain", "i8", (MAX_CHAIN,)),
)
"""A request. `table` and `target` are its place in `Space.distance`; `budget` caps its cost.
In a forecast it stands for `weight` requests."""
LABEL = _record("node done resource made parent rival history", "cost running delay")
"""The end of a partial route. `cost` has the prices and new instances; `running` has neither."""
RESULT = _record("steps labels watching", "cost running at_least")
"""A job's route, if it has any `steps`. No route costs less than `at_least`."""


class Space(NamedTuple):
    """What a search reads, and its scratch memory."""

    first_arc: Ints
    arcs: Records
    pools: Records
    """`[function, datacenter]`."""
    left: Ints
    price: Floats
    distance: Floats
    """`[table, node, target]`: table 0 holds least delays, the others least costs."""
    onward: Floats
    """`[delay or cost, functions done, datacenter]`: the least from there to the end."""
    labels: Records
    settled: Ints
    """`[functions done, node]`: the latest label expanded there; `rival` leads to the others."""
    watched: Ints
    """`[resource]`: its lowest bit in a label's `history`, or 0. Negated until the next attempt."""
    keys: Floats
    heap: Ints
