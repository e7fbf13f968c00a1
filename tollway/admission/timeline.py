"""What requests hold in each slot to come, and what that leaves for an interval.

A booking holds room for its instances, and bandwidth. Idle instances do not count here, since
they are released when a booking starts and needs their room.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from tollway.admission.capacity import Capacity, occupied
from tollway.admission.requests import LAST_SLOT, NONE
from tollway.admission.running import Running
from tollway.errors import AnswerError, quoted
from tollway.topology.arrays import Ints
from tollway.topology.network import Network
from tollway.topology.units import UNLIMITED, bandwidth_units, reply_units

_SPAN = 4 * LAST_SLOT
_ALREADY = -1
"""The slot from which a running request counts."""


class PromiseBroken(AnswerError):
    """A change would take what is held for a booking."""

    def __init__(self, place: str, slot: int | None = None) -> None:
        when = "" if slot is None else f" in slot {slot}"
        super().__init__(f"the capacity of {place} is promised to a booking{when}")
        self.is_bandwidth = slot is None


@dataclass(frozen=True, eq=False)
class Timeline:
    """A step function of time for each key: each `[function, datacenter]` pool, then each channel.

    All lie in one sorted array. The changes of a key add up to nothing, so one running sum gives
    every level, and the size depends on the requests alone, however far ahead they are.
    """

    network: Network
    """Intact."""
    code: Ints
    """A key and a slot in one number."""
    change: Ints
    """As `network.loads` for a pool, and in bits a second for a channel."""

    @classmethod
    def of(cls, network: Network, holders: Running) -> Self:
        return cls(network.intact, *np.zeros((2, 0), np.int64)).swap(holders[_NO_ROWS], holders)

    def swap(self, leaving: Running, arriving: Running) -> Self:
        """With what `arriving` holds in place of what `leaving` held."""
        (old, given_up), (new, taken) = self._entries(leaving), self._entries(arriving)
        codes, index = np.unique(np.concatenate([old, new]), return_inverse=True)
        amounts = np.zeros(len(codes), np.int64)
        np.add.at(amounts, index, np.concatenate([-given_up, taken]))
        at = self.code.searchsorted(codes)
        is_new = at == self.code.searchsorted(codes, "right")
        code, change = self.code, self.change
        if is_new.any():
            code, change = (
                np.insert(code, at[is_new], codes[is_new]),
                np.insert(change, at[is_new], 0),
            )
            at = code.searchsorted(codes)
        else:
            change = change.copy()
        change[at] += amounts
        if len(gone := at[change[at] == 0]):
            code, change = np.delete(code, gone), np.delete(change, gone)
        return type(self)(self.network, code, change)

    def require_kept(self, since: int, until: int) -> None:
        """Raise `PromiseBroken` if more is held than there is, in any slot of the interval."""
        network = self.network
        if (over := self._channel_free(since, until) < 0).any():
            one, other = map(quoted, network.channel_ends(int(over.argmax()) & ~1))
            raise PromiseBroken(f"the link {one} – {other}")
        datacenters, slots = self._too_full(since, until, 0)
        if len(slots):
            raise PromiseBroken(quoted(network.datacenter_names[datacenters[0]]), slots.item(0))

    def ahead(self, network: Network, since: int, until: int) -> Capacity:
        """What is left for a booking. It cannot count on any idle instance."""
        everywhere = np.arange(len(network.capacity))
        datacenters, slots = self._rises(since, until)
        room, headroom = self._tightest(
            np.append(datacenters, everywhere), np.append(slots, np.full_like(everywhere, since))
        )
        free = self._channel_free(since, until)
        return Capacity(network, np.zeros_like(headroom), headroom, room, free)

    def limit(self, present: Capacity, since: int, until: int, wanted: Ints) -> Capacity:
        """The part of what is left now that stays so until `until`.

        To use an idle instance takes the room in which a booking might have made its own. Where
        room is short, it goes first to the idle instances that can serve `wanted[function]`, then
        to new instances, and last to the other idle ones.
        """
        network, each = present.network, self.network.instance_load
        free = np.minimum(present.channel_free, self._channel_free(since, until))
        datacenters, slots = self._too_full(since, until, wanted[:, None])
        idle, headroom, room = present.idle.copy(), present.headroom.copy(), present.room.copy()
        if not len(slots):
            return Capacity(network, idle, headroom, room, free)
        places = np.unique(datacenters)
        later, usable = self._tightest(datacenters, slots)
        spare = present.spare_load[:, places]

        def keep(function: int, load: Ints) -> None:
            needed = np.maximum(-((usable[function] - load) // each[function]), 0)
            count = np.minimum(needed, self._most(function, later))
            usable[function] += count * each[function]
            later[:] -= network.footprint[:, function, None] * count

        for function in np.flatnonzero(wanted).tolist():
            keep(function, np.minimum(spare[function], wanted[function]))
        room[:, places] = np.minimum(room[:, places], later)
        later -= room[:, places]
        for function in np.flatnonzero((spare > usable).any(axis=1)).tolist():
            keep(function, spare[function])
        idle[:, places], headroom[:, places] = np.divmod(np.minimum(spare, usable), each[:, None])
        return Capacity(network, idle, headroom, room, free)

    def starts(self, since: int, until: int) -> Ints:
        """The slots of the interval in which anything is held more than before, in order."""
        slots = self.code[self.change > 0] % _SPAN + _ALREADY
        return np.unique(slots[(slots >= since) & (slots < until)])

    @cached_property
    def _level(self) -> Ints:
        """Before each entry, and twice after the last."""
        level = np.zeros(len(self.change) + 2, np.int64)
        np.cumsum(self.change, out=level[1:-1])
        return level

    @cached_property
    def _pool_rises(self) -> tuple[Ints, Ints]:
        count = self.code.searchsorted(self.network.preinstalled.size * _SPAN)
        rising = self.code[:count][self.change[:count] > 0]
        return rising // _SPAN, (rising & (_SPAN - 1)) + _ALREADY

    def _entries(self, holders: Running) -> tuple[Ints, Ints]:
        if not len(holders):
            return _NO_ROWS, _NO_ROWS
        network, requests = self.network, holders.requests
        rows, _ = places = np.nonzero(holders.datacenter != NONE)
        keys = requests.chain[places] * len(network.capacity) + holders.datacenter[places]
        amounts = network.loads(requests.chain, requests.bandwidth)[places]
        if network.limits_bandwidth:
            own, channels, bits = crossings(network, holders)
            kept = network.channel_capacity[channels] < UNLIMITED
            rows, amounts = np.append(rows, own[kept]), np.append(amounts, bits[kept])
            keys = np.append(keys, channels[kept] + network.preinstalled.size)
        first = np.fmax(requests.start_slot, _ALREADY).astype(np.int64)[rows]
        codes = _code(keys, first), _code(keys, holders.held_until[rows])
        return np.concatenate(codes), np.concatenate([amounts, -amounts])

    def _channel_free(self, since: int, until: int) -> Ints:
        network = self.network
        if not network.limits_bandwidth:
            return network.channel_capacity.copy()
        keys = np.arange(len(network.channel_capacity)) + network.preinstalled.size
        free: Ints = network.channel_capacity - self._peaks(keys, since, until)
        return free

    def _peaks(self, keys: Ints, since: int, until: int) -> Ints:
        first = self.code.searchsorted(_code(keys, since), "right")
        last = self.code.searchsorted(_code(keys, until))
        return np.maximum.reduceat(self._level, np.column_stack([first, last + 1]).ravel())[::2]

    def _too_full(self, since: int, until: int, added: Ints | int) -> tuple[Ints, Ints]:
        """The `_rises` at which there is no room for `added[function]` more."""
        network, pools = self.network, self.network.preinstalled
        peaks = self._peaks(np.arange(pools.size), since, until).reshape(pools.shape) + added
        at_most = occupied(network, -(-peaks // network.instance_load[:, None]))
        if not (may_be := (at_most - network.room).max(axis=0) > 0).any():  # with all peaks at once
            return _NO_ROWS, _NO_ROWS
        datacenters, slots = self._rises(since, until)
        datacenters, slots = datacenters[may_be[datacenters]], slots[may_be[datacenters]]
        is_full = self._left_at(datacenters, slots, added)[0].min(axis=0) < 0
        return datacenters[is_full], slots[is_full]

    def _rises(self, since: int, until: int) -> tuple[Ints, Ints]:
        """Where and when a data centre gets fuller. Only these moments can be its tightest."""
        pools, slots = self._pool_rises
        within = np.flatnonzero((slots >= since) & (slots < until))
        return pools[within] % len(self.network.capacity), slots[within]

    def _left_at(
        self, datacenters: Ints, slots: Ints, added: Ints | int = 0
    ) -> tuple[Ints, Ints, Ints]:
        """For each of these moments: the room, the instances, and their headroom."""
        network = self.network
        pools = np.arange(len(network.size))[:, None] * len(network.capacity) + datacenters
        load = self._level[self.code.searchsorted(_code(pools, slots), "right")]
        fewer, headroom = np.divmod(-load - added, network.instance_load[:, None])
        return network.room[:, datacenters] - occupied(network, -fewer), -fewer, headroom

    def _tightest(self, datacenters: Ints, slots: Ints) -> tuple[Ints, Ints]:
        """Room and headroom that are left at all these moments, for each data centre among them."""
        network, order = self.network, np.argsort(datacenters, kind="stable")
        _, first, place = np.unique(datacenters[order], return_index=True, return_inverse=True)
        room, instances, headroom = self._left_at(datacenters[order], slots[order])
        least = np.maximum(np.minimum.reduceat(room, first, axis=1), 0)
        # A moment with fewer shared instances than another may have the room to make up for it.
        beyond = np.maximum(room - least[:, place], 0)
        for function in np.flatnonzero(network.is_shared).tolist():
            missing = np.maximum.reduceat(instances[function], first)[place] - instances[function]
            count = np.minimum(missing, self._most(function, beyond))
            headroom[function] += count * network.instance_load[function]
            beyond -= network.footprint[:, function, None] * count
        return least, np.minimum.reduceat(headroom, first, axis=1)

    def _most(self, function: int, room: Ints) -> Ints:
        size = self.network.footprint[:, function]
        most: Ints = (room[size > 0] // size[size > 0, None]).min(axis=0, initial=UNLIMITED)
        return most


_NO_ROWS = np.zeros(0, np.int64)


def _code(key: Ints, slot: Ints | int) -> Ints:
    code: Ints = key * _SPAN + (np.minimum(slot, 2 * LAST_SLOT) - _ALREADY)
    return code


def crossings(network: Network, running: Running) -> tuple[Ints, Ints, Ints]:
    """The row, the channel and the bits a second of each crossing. Routes must be spelled out."""
    requests, routes = running.requests, running.route.tolist()
    if network.access_links:
        ends = map(requests.ends, range(len(routes)))
        crossed = list(map(network.channels, routes, running.datacenter.tolist(), ends))
    else:
        crossed = list(map(network.arcs, routes))
    rows = np.repeat(np.arange(len(routes)), np.array(list(map(len, crossed)), np.int64))
    channels = np.array([channel for each in crossed for channel in each], np.int64)
    bits = bandwidth_units(requests.bandwidth)[rows]
    if not requests.reply_bandwidth.any():
        return rows, channels, bits
    replies = reply_units(requests.reply_bandwidth)[rows]
    return np.tile(rows, 2), np.append(channels, channels ^ 1), np.append(bits, replies)
