"""Whole plans that fit together: rounding, and a local search that forces one plan in at a time."""

from typing import NamedTuple

from tollway.admission.compiled import compiled, helper
from tollway.admission.solvers.routed.records import Records
from tollway.topology.arrays import Floats, Ints

_REFILL_TRIES = 40


class Packing(NamedTuple):
    row: Ints
    start: Ints
    steps: Ints
    value: Floats
    bits: Ints
    """`[plan]`, like the four before it."""
    pools: Records
    left: Ints
    chosen: Ints
    """`[request]`: its plan, or -1."""


class Moves(NamedTuple):
    forced: Ints
    allowance: Floats
    first_user: Ints
    users: Ints
    """The plans on each resource, and then those of each request, the closest calls first."""
    refilled: Ints
    """For each of those lists, the last move that tried it."""
    log: Ints
    """Scratch: each request that the present move has changed, and the plan that it had."""
    best: Ints
    """Scratch: starts as a copy of `chosen`."""


@helper
def _book(packing: Packing, plan: int, sign: int) -> float:
    """Add or remove a plan, whether or not it fits, and return the change in profit."""
    pools, left = packing.pools, packing.left
    change, first_pool = sign * packing.value[plan], pools[0]["resource"]
    for step in range(packing.start[plan], packing.start[plan + 1]):
        resource = packing.steps[step]
        if resource < first_pool:
            left[resource] -= sign * packing.bits[plan]
        else:
            if left[resource] < (sign > 0):
                pool = pools[resource - first_pool]
                left[pool["room"]] -= sign * pool["size"]
                change -= sign * pool["creation"]
            left[resource] -= sign
    return float(change)


@helper
def _switch(packing: Packing, row: int, plan: int) -> float:
    change, old = 0.0, packing.chosen[row]
    for each, sign in ((old, -1), (plan, 1)):
        if each >= 0:
            change += _book(packing, each, sign)
    packing.chosen[row] = plan
    return change


@helper
def _overloaded(packing: Packing, plan: int) -> int:
    """An arc or a room on the plan's way that holds too much, or -1."""
    first_pool = packing.pools[0]["resource"]
    for step in range(packing.start[plan], packing.start[plan + 1]):
        resource = packing.steps[step]
        if resource >= first_pool:
            resource = packing.pools[resource - first_pool]["room"]
        if packing.left[resource] < 0:
            return int(resource)
    return -1


@helper
def _try(packing: Packing, plan: int) -> float:
    """Switch to a plan if it fits and gains. Return the gain."""
    row = packing.row[plan]
    old = packing.chosen[row]
    gain = _switch(packing, row, plan)
    if gain > 1e-12 * packing.value[plan] and _overloaded(packing, plan) < 0:
        return gain
    _switch(packing, row, old)
    return 0.0


@compiled(allocates=False)
def settle(packing: Packing, order: Ints, replace: bool) -> None:
    """Take plans in order where they fit and gain; then drop those that lose."""
    for plan in order:
        if replace or packing.chosen[packing.row[plan]] < 0:
            _try(packing, plan)
    for row in range(len(packing.chosen)):
        plan = packing.chosen[row]
        if plan >= 0 and _switch(packing, row, -1) < 0:
            _switch(packing, row, plan)


@helper
def _pick_victim(packing: Packing, moves: Moves, full: int, spared: int, luck: int) -> int:
    """A plan in use on the resource `full`, most likely a close call. -1 if there is none."""
    victim = -1
    for place in range(moves.first_user[full], moves.first_user[full + 1]):
        user = moves.users[place]
        if user != spared and packing.chosen[packing.row[user]] == user:
            victim, luck = user, luck * 6364136223846793005 + 1442695040888963407
            if (luck >> 40) & 3 == 0:
                break
    return victim


@helper
def _is_blocked(packing: Packing, plan: int, old: int) -> bool:
    """A quick look for a full arc that giving up the plan `old` would not free."""
    start, steps, first_pool = packing.start, packing.steps, packing.pools[0]["resource"]
    for step in range(start[plan], start[plan + 1]):
        if steps[step] < first_pool and packing.left[steps[step]] < packing.bits[plan]:
            is_freed = False
            for other in range(start[old], start[old + 1] if old >= 0 else 0):
                is_freed |= steps[other] == steps[step]
            if not is_freed:
                return True
    return False


@helper
def _refill(packing: Packing, moves: Moves, freed: int, count: int) -> tuple[float, int]:
    """Try the closest calls on a freed resource. Return the gain, and the log's new length."""
    first, gain, log = moves.first_user[freed], 0.0, moves.log
    for place in range(first, min(moves.first_user[freed + 1], first + _REFILL_TRIES)):
        user = moves.users[place]
        row = packing.row[user]
        old = packing.chosen[row]
        is_better = old < 0 or packing.value[old] < packing.value[user]
        if is_better and row != log[0, 0] and count < len(log):
            more = 0.0 if _is_blocked(packing, user, old) else _try(packing, user)
            if more:
                log[count, 0], log[count, 1] = row, old
                gain, count = gain + more, count + 1
    return gain, count


@compiled(allocates=False)
def improve(packing: Packing, moves: Moves) -> None:
    """Force each plan in, evict others until it fits, refill, and undo what loses more than its
    allowance. End on the best packing seen.
    """
    row_of, start, steps, _, _, pools, left, chosen = packing
    first_pool, log, best, lead = pools[0]["resource"], moves.log, moves.best, 0.0
    for move in range(len(moves.forced)):
        plan = moves.forced[move]
        if chosen[row_of[plan]] == plan:
            continue
        log[0, 0], log[0, 1], count = row_of[plan], chosen[row_of[plan]], 1
        gain = _switch(packing, row_of[plan], plan)
        full = _overloaded(packing, plan)
        while full >= 0 and 4 * count < len(log):
            victim = _pick_victim(packing, moves, full, plan, move * len(log) + count)
            if victim < 0:
                break
            log[count, 0], log[count, 1], count = row_of[victim], victim, count + 1
            gain += _switch(packing, row_of[victim], -1)
            full = _overloaded(packing, plan)
        for entry in range(count if full < 0 else 0):
            gone = log[entry, 1]
            for step in range(start[gone] - 1, start[gone + 1] if gone >= 0 else -1):
                freed = len(left) + row_of[gone] if step < start[gone] else steps[step]
                if step >= start[gone] and freed >= first_pool and left[freed] <= 0:
                    freed = pools[freed - first_pool]["room"]
                if moves.refilled[freed] < move:
                    more, count = _refill(packing, moves, freed, count)
                    gain, moves.refilled[freed] = gain + more, move
        if full >= 0 or gain < -moves.allowance[move]:
            for entry in range(count - 1, -1, -1):
                _switch(packing, log[entry, 0], log[entry, 1])
            continue
        lead += gain
        if lead > 0:
            lead = 0.0
            for row in range(len(chosen)):
                best[row] = chosen[row]
    for row in range(len(chosen)):
        _switch(packing, row, best[row])
