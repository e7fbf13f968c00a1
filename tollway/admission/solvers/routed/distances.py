"""Shortest and widest paths to many targets at once."""

import numpy as np

from tollway.admission.compiled import compiled
from tollway.topology.arrays import Bools, Floats, Ints


@compiled("i8[::1], i8[::1], f8[::1], f8[:,::1], i8[::1]", allocates=False)
def relax(tail: Ints, head: Ints, weight: Floats, distance: Floats, changed: Ints) -> None:
    """Solve distance[u, t] = min over arcs (u, v) of weight + distance[v, t], for every target t.

    This is Bellman-Ford ("On a routing problem", 1958), a whole row at a time: O(arcs × targets)
    for each sweep. The rows suit the processor's vector instructions. On 40 to 2,000 switches it
    is about six times as fast as SciPy's `dijkstra`. `changed` starts at 0.
    """
    sweep, busy = 0, True
    while busy:
        sweep, busy = sweep + 1, False
        for turn in range(len(tail)):
            arc = turn if sweep & 1 else len(tail) - 1 - turn
            near, far, length, better = tail[arc], head[arc], weight[arc], 0
            if changed[far] >= sweep - 1:
                for target in range(distance.shape[1]):
                    known, through = distance[near, target], distance[far, target] + length
                    better += through < known
                    distance[near, target] = through if through < known else known
            if better:
                changed[near], busy = sweep, True


@compiled("i8[::1], i8[::1], i8[::1], i8[:,::1]")
def widen(tail: Ints, head: Ints, arc_width: Ints, width: Ints) -> None:
    """As `relax`, for width[u, t] = max over arcs (u, v) of min(arc_width, width[v, t])."""
    changed, seen, clock = np.ones(len(width), np.int64), np.zeros(len(tail), np.int64), 1
    sweep, busy = 0, True
    while busy:
        sweep, busy = sweep + 1, False
        for turn in range(len(tail)):
            arc = turn if sweep & 1 else len(tail) - 1 - turn
            if changed[head[arc]] <= seen[arc]:
                continue
            near, far, limit, better = width[tail[arc]], width[head[arc]], arc_width[arc], 0
            for target in range(len(near)):
                through = min(far[target], limit)
                better += through > near[target]
                near[target] = max(through, near[target])
            seen[arc], clock = clock, clock + 1
            if better:
                changed[tail[arc]], busy = clock, True


@compiled("i8[:,::1], i8[:,::1], i8[:,::1], b1[:,:,::1], i8[::1], i8[::1]")
def join_chains(
    first: Ints, between: Ints, last: Ints, places: Bools, lengths: Ints, needed: Ints
) -> Bools:
    """Whether each row has one of `places[row, position]` for each position, with every leg as
    wide as `needed`. `first` and `last` are `[row, place]`, and `between` is `[place, place]`."""
    is_joined = np.zeros(len(needed), np.bool_)
    for row in range(len(needed)):
        reached = places[row, 0] & (first[row] >= needed[row])
        for position in range(1, lengths[row]):
            onward = np.zeros(len(between), np.bool_)
            for place in np.flatnonzero(reached):
                for target in range(len(between)):
                    onward[target] |= between[place, target] >= needed[row]
            reached = onward & places[row, position]
        is_joined[row] = (reached & (last[row] >= needed[row])).any()
    return is_joined
