"""The binary heap of the kernels, with the least key on top.

A heap of `count` entries is `keys[base : base + count]`, with `values` beside them. Many heaps can
so share two arrays. Both operations take O(log count).
"""

from tollway.admission.compiled import helper
from tollway.topology.arrays import Floats, Ints


@helper
def push(keys: Floats, values: Ints, base: int, count: int, key: float, value: int) -> None:
    """Add an entry to the `count` that are there."""
    hole = count
    while hole and keys[base + ((hole - 1) >> 1)] > key:
        parent = (hole - 1) >> 1
        keys[base + hole], values[base + hole] = keys[base + parent], values[base + parent]
        hole = parent
    keys[base + hole], values[base + hole] = key, value


@helper
def pop(keys: Floats, values: Ints, base: int, count: int) -> None:
    """Drop the top entry, leaving `count`."""
    key, value, hole, child = keys[base + count], values[base + count], 0, 1
    while child < count:
        child += keys[base + child + 1] < keys[base + child]
        if keys[base + child] >= key:
            break
        keys[base + hole], values[base + hole] = keys[base + child], values[base + child]
        hole, child = child, 2 * child + 1
    keys[base + hole], values[base + hole] = key, value
