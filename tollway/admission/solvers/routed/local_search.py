"""Whole columns that fit together: greedy rounding, and simulated annealing.

Problem. The package's program, over the known columns.

Method. A move forces one column in, evicts others until it fits, and refills what they freed. It is
undone if it loses more than an allowance, which is drawn at random and falls to zero. Where
instances are shared, another kind of move evicts requests until a pool needs one instance less.

Cost. A move changes a bounded number of requests, and reads the users of the resources it fills.

Source. Kirkpatrick, Gelatt and Vecchi, "Optimization by simulated annealing", Science 220 (1983).
"""

from typing import NamedTuple

from tollway.admission.compiled import compiled, helper
from tollway.admission.solvers.routed.records import Records
from tollway.topology.arrays import Floats, Ints


class Selection(NamedTuple):
    """The known columns, and which of them are chosen."""

    row: Ints
    start: Ints
    resources: Ints
    amounts: Ints
    value: Floats
    """`[column]`. The four before it are those of `Columns`."""
    pools: Records
    sizes: Ints
    residual: Ints
    chosen: Ints
    """`[request]`: its column, or -1."""


class Moves(NamedTuple):
    forced: Ints
    """`[move]`: the column that it forces in, or −1 − the pool that it shrinks."""
    allowance: Floats
    """`[move]`: the most that it may lose."""
    refill_tries: int
    first_user: Ints
    users: Ints
    """The columns on each resource, and then those of each request, the nearest to a tie first."""
    refilled: Ints
    """For each of those lists, the last move that tried it."""
    log: Ints
    """Scratch: each request that the present move has changed, and the column that it had."""
    best: Ints
    """Scratch: starts as a copy of `chosen`."""


@helper
def _created(residual: int, unit: int) -> int:
    """The new instances of a pool that has so much left."""
    return 0 if residual >= 0 else -residual if unit == 1 else -(residual // unit)


@helper
def _apply(selection: Selection, column: int, sign: int) -> float:
    """Add or remove a column, whether or not it fits, and return the change in profit."""
    pools, sizes, residual = selection.pools, selection.sizes, selection.residual
    change, first_pool = sign * selection.value[column], pools[0]["resource"]
    for entry in range(selection.start[column], selection.start[column + 1]):
        resource = selection.resources[entry]
        before = residual[resource]
        after = before - sign * selection.amounts[entry]
        residual[resource] = after
        if resource >= first_pool:
            pool = pools[resource - first_pool]
            more = _created(after, pool["unit"]) - _created(before, pool["unit"])
            if more:
                change -= more * pool["creation"]
                for kind in range(sizes.shape[1]):
                    residual[pool["capacity"] + kind] -= more * sizes[pool["function"], kind]
    return float(change)


@helper
def _switch(selection: Selection, row: int, column: int) -> float:
    change, old = 0.0, selection.chosen[row]
    for each, sign in ((old, -1), (column, 1)):
        if each >= 0:
            change += _apply(selection, each, sign)
    selection.chosen[row] = column
    return change


@helper
def _overloaded(selection: Selection, column: int) -> int:
    """An arc or a data centre on the column's way that holds too much, or -1."""
    first_pool = selection.pools[0]["resource"]
    for entry in range(selection.start[column], selection.start[column + 1]):
        resource = selection.resources[entry]
        kinds = 1
        if resource >= first_pool:
            resource = selection.pools[resource - first_pool]["capacity"]
            kinds = selection.sizes.shape[1]
        for kind in range(kinds):
            if selection.residual[resource + kind] < 0:
                return int(resource)
    return -1


@helper
def _try(selection: Selection, column: int) -> float:
    """Switch to a column if it fits and gains. Return the gain."""
    row = selection.row[column]
    old = selection.chosen[row]
    gain = _switch(selection, row, column)
    if gain > 1e-12 * selection.value[column] and _overloaded(selection, column) < 0:
        return gain
    _switch(selection, row, old)
    return 0.0


@compiled(allocates=False)
def take_greedily(selection: Selection, order: Ints, replace: bool) -> None:
    """Take columns in order where they fit and gain; then drop those that lose."""
    for column in order:
        if replace or selection.chosen[selection.row[column]] < 0:
            _try(selection, column)
    has_dropped = True
    while has_dropped:  # one that goes can leave another alone on a shared instance
        has_dropped = False
        for row in range(len(selection.chosen)):
            column = selection.chosen[row]
            if column >= 0 and _switch(selection, row, -1) < 0:
                _switch(selection, row, column)
            else:
                has_dropped |= column >= 0


@helper
def _pick_victim(
    selection: Selection, moves: Moves, full: int, spared: int, random_state: int
) -> int:
    """A column in use on the resource `full`, most likely near a tie. -1 if there is none."""
    victim = -1
    for place in range(moves.first_user[full], moves.first_user[full + 1]):
        user = moves.users[place]
        if user != spared and selection.chosen[selection.row[user]] == user:
            victim = user
            random_state = random_state * 6364136223846793005 + 1442695040888963407  # Knuth's LCG
            if (random_state >> 40) & 3 == 0:
                break
    return victim


@helper
def _is_blocked(selection: Selection, column: int, old: int) -> bool:
    """A quick look for a full arc that giving up the column `old` would not free."""
    start, resources, first_pool = (
        selection.start,
        selection.resources,
        selection.pools[0]["resource"],
    )
    for entry in range(start[column], start[column + 1]):
        if (
            resources[entry] < first_pool
            and selection.residual[resources[entry]] < selection.amounts[entry]
        ):
            is_freed = False
            for other in range(start[old], start[old + 1] if old >= 0 else 0):
                is_freed |= resources[other] == resources[entry]
            if not is_freed:
                return True
    return False


@helper
def _refill(
    selection: Selection, moves: Moves, freed: int, spared: int, count: int
) -> tuple[float, int]:
    """Try the near-ties on a freed resource. Return the gain, and the log's new length."""
    first, gain, log = moves.first_user[freed], 0.0, moves.log
    for place in range(first, min(moves.first_user[freed + 1], first + moves.refill_tries)):
        user = moves.users[place]
        row = selection.row[user]
        old = selection.chosen[row]
        is_better = old < 0 or selection.value[old] < selection.value[user]
        if is_better and row != spared and count < len(log):
            more = 0.0 if _is_blocked(selection, user, old) else _try(selection, user)
            if more:
                log[count, 0], log[count, 1] = row, old
                gain, count = gain + more, count + 1
    return gain, count


@helper
def _shared_pool(selection: Selection, column: int, capacity: int) -> int:
    """A pool of new, shared instances that the column uses in a data centre, or -1."""
    first_pool = selection.pools[0]["resource"]
    for entry in range(selection.start[column], selection.start[column + 1]):
        resource = selection.resources[entry]
        if resource >= first_pool:
            pool = selection.pools[resource - first_pool]
            if (
                pool["capacity"] == capacity
                and pool["unit"] > 1
                and selection.residual[resource] < 0
            ):
                return int(resource)
    return -1


@helper
def _shrink(
    selection: Selection, moves: Moves, move: int, resource: int, count: int
) -> tuple[float, int]:
    """Evict from a pool until it needs one instance less. Returns the same as `_refill`."""
    residual, log, gain = selection.residual, moves.log, 0.0
    unit = selection.pools[resource - selection.pools[0]["resource"]]["unit"]
    created = _created(residual[resource], unit)
    while 0 < created == _created(residual[resource], unit) and 4 * count < len(log):
        victim = _pick_victim(
            selection, moves, resource, moves.forced[move], move * len(log) + count
        )
        if victim < 0:
            break
        log[count, 0], log[count, 1], count = selection.row[victim], victim, count + 1
        gain += _switch(selection, selection.row[victim], -1)
    return gain, count


@helper
def _force(selection: Selection, moves: Moves, move: int) -> tuple[float, int, int]:
    """Put a column in and evict others. Return the gain, the log's length, and what is too full."""
    column, log, row_of = moves.forced[move], moves.log, selection.row
    log[0, 0], log[0, 1], count = row_of[column], selection.chosen[row_of[column]], 1
    gain = _switch(selection, row_of[column], column)
    full = _overloaded(selection, column)
    while full >= 0 and 4 * count < len(log):
        victim = _pick_victim(selection, moves, full, column, move * len(log) + count)
        if victim < 0:
            break
        before, pool = count, _shared_pool(selection, victim, full)
        if pool >= 0:
            more, count = _shrink(selection, moves, move, pool, count)
            gain += more
        if count == before:
            log[count, 0], log[count, 1], count = row_of[victim], victim, count + 1
            gain += _switch(selection, row_of[victim], -1)
        full = _overloaded(selection, column)
    return gain, count, full


@helper
def _refill_once(
    selection: Selection, moves: Moves, move: int, freed: int, gain: float, count: int
) -> tuple[float, int]:
    if moves.refilled[freed] < move:
        spared = moves.log[0, 0] if moves.forced[move] >= 0 else -1
        more, count = _refill(selection, moves, freed, spared, count)
        gain, moves.refilled[freed] = gain + more, move
    return gain, count


@compiled(allocates=False)
def anneal(selection: Selection, moves: Moves) -> None:
    """Make the moves, and end on the best selection seen."""
    row_of, start, resources, _, _, pools, _, residual, chosen = selection
    first_pool, log, best, lead = pools[0]["resource"], moves.log, moves.best, 0.0
    for move in range(len(moves.forced)):
        column, full = moves.forced[move], -1
        if column < 0:
            gain, count = _shrink(selection, moves, move, first_pool - 1 - column, 0)
        elif chosen[row_of[column]] == column:
            continue
        else:
            gain, count, full = _force(selection, moves, move)
        for entry in range(count if full < 0 else 0):
            gone = log[entry, 1]
            for entry in range(start[gone] - 1, start[gone + 1] if gone >= 0 else -1):
                freed = len(residual) + row_of[gone] if entry < start[gone] else resources[entry]
                if entry >= start[gone] and freed >= first_pool and residual[freed] <= 0:
                    if pools[freed - first_pool]["unit"] > 1:
                        gain, count = _refill_once(selection, moves, move, freed, gain, count)
                    freed = pools[freed - first_pool]["capacity"]
                gain, count = _refill_once(selection, moves, move, freed, gain, count)
        if column >= 0 > full:
            for opened in resources[start[column] : start[column + 1]]:
                if opened >= first_pool and pools[opened - first_pool]["unit"] > 1:
                    gain, count = _refill_once(selection, moves, move, opened, gain, count)
        if full >= 0 or gain < -moves.allowance[move]:
            for entry in range(count - 1, -1, -1):
                _switch(selection, log[entry, 0], log[entry, 1])
            continue
        lead += gain
        if lead > 0:
            lead = 0.0
            for row in range(len(chosen)):
                best[row] = chosen[row]
    for row in range(len(chosen)):
        _switch(selection, row, best[row])
