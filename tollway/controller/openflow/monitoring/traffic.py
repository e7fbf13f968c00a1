"""Each request's packets and bytes since its admission, from meters that can start again.

A total is stored together with the reading that it includes. So after a restart the next reading
adds just what has passed since, however old the stored one is.
"""

import logging
import threading
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from weakref import WeakSet

from tollway.controller.dataplane import Count, SaveCounts, Traffic
from tollway.controller.openflow.protocol import codec, queries
from tollway.controller.openflow.protocol.queries import MeterReading
from tollway.controller.openflow.rules.request_rules import CompiledIntent
from tollway.controller.openflow.transport.session import PendingRequest
from tollway.controller.openflow.transport.switch import ManagedSwitch
from tollway.errors import TollwayError
from tollway.topology.inventory import Inventory

log = logging.getLogger(__name__)

SAVE_SECONDS = 1.0
_WAIT_SECONDS = 1.0
_MOST_METERS_ASKED_SINGLY = 32
_COLUMNS = (0, 1, 4, 5), (2, 3, 6, 7)
"""Where the four counts of the source's meter, and of the destination's, are in `Count.totals`."""


@dataclass(slots=True)
class _Meter:
    request_id: str
    side: int
    """0 at the source, and 1 at the destination."""
    last: MeterReading | None = None
    counted: Sequence[int] = (0, 0, 0, 0)
    """How much of its present counts is in the request's totals."""
    is_leaving: bool = False
    """The request has left it, so the next reading is its last."""


@dataclass(slots=True)
class _Account:
    totals: list[int | None] = field(default_factory=lambda: [None] * 8)
    meters: dict[tuple[int, int], _Meter] = field(default_factory=dict)
    """By datapath id and meter id. Those that it has left stay, in case it comes back."""
    has_ended: bool = False


class TrafficCounts:
    """Any thread may call it. Only `read` and `save` wait for anything."""

    def __init__(self, switches: Mapping[int, ManagedSwitch]) -> None:
        """`switches` are the connected ones, by datapath id."""
        self._switches = switches
        self._save: SaveCounts = lambda _: None
        self._accounts: dict[str, _Account] = {}
        self._watched: dict[int, dict[int, _Meter]] = defaultdict(dict)
        self._unsaved: set[str] = set()
        self._refusing: WeakSet[ManagedSwitch] = WeakSet()
        self._lock, self._saving = threading.Lock(), threading.Lock()
        self._must_save = threading.Event()
        self._is_stopping = self._is_failing = False

    def restore(self, stored: Mapping[str, Count], save: SaveCounts) -> None:
        """Each of these counts as ended, unless `start` names it."""
        self._save = save
        for name, (totals, meters) in stored.items():
            account = self._accounts[name] = _Account(list(totals), has_ended=True)
            for dpid, meter_id, side, is_watched, last, counted in meters or ():
                meter = _Meter(name, side, last and MeterReading(*last), counted, is_leaving=True)
                account.meters[dpid, meter_id] = meter
                if is_watched:
                    self._watched[dpid][meter_id] = meter

    def start(self, live: Iterable[CompiledIntent], inventory: Inventory) -> None:
        for dpid in self._watched.keys() - inventory.switch_with_dpid.keys():
            self._unsaved.update(meter.request_id for meter in self._watched.pop(dpid).values())
        self.follow(live, (), inventory)
        threading.Thread(target=self._keep_saving, name="counts", daemon=True).start()

    def stop(self) -> None:
        self._is_stopping = True
        self._must_save.set()

    def follow(
        self, running: Iterable[CompiledIntent], ended: Iterable[str], inventory: Inventory
    ) -> None:
        """These requests have these meters from now on. Their earlier ones are read once more."""
        with self._lock:
            for name in ended:
                self._leave_meters(name).has_ended = True
                self._unsaved.add(name)
            for each in running:
                account = self._leave_meters(each.id)
                account.has_ended = False
                for side, (switch, (_, meter_id)) in enumerate(each.meters):
                    dpid = inventory.switches[switch].dpid
                    meter = account.meters.setdefault((dpid, meter_id), _Meter(each.id, side))
                    meter.is_leaving = False
                    self._watched[dpid][meter_id] = meter

    def _leave_meters(self, request_id: str) -> _Account:
        account = self._accounts.setdefault(request_id, _Account())
        for meter in account.meters.values():
            meter.is_leaving = True
        return account

    def ask(self, request_ids: Iterable[str]) -> dict[int, PendingRequest]:
        """Ask for these requests' meters now, behind what their switches have been sent."""
        wanted = defaultdict(list)
        with self._lock:
            for account in filter(None, map(self._accounts.get, request_ids)):
                for dpid, meter_id in self._watched_of(account):
                    wanted[dpid].append(meter_id)
        switches = (self._switches.get(dpid) for dpid in wanted)
        return {
            switch.dpid: question
            for switch in switches
            if switch and switch.is_ready
            if (question := self.ask_switch(switch, wanted[switch.dpid]))
        }

    def ask_switch(self, switch: ManagedSwitch, ids: Sequence[int] = ()) -> PendingRequest | None:
        """By default for all its meters. Each audit asks this before it repairs."""
        if switch in self._refusing:
            return None
        is_whole = not 0 < len(ids) <= _MOST_METERS_ASKED_SINGLY
        question = b"".join(map(queries.ask_for_meters, [codec.ALL] if is_whole else ids))
        return switch.session.request(
            question, _WAIT_SECONDS, partial(self._take, switch, is_whole)
        )

    def read(self, request_ids: Collection[str]) -> dict[str, Traffic]:
        """Ask, wait and save. Gives the running requests whose switches have all answered."""
        questions = self.ask(request_ids)
        for question in questions.values():
            question.parts_so_far()
        answered = {dpid for dpid, each in questions.items() if each.done.is_set()}
        with self._lock:
            accounts = ((name, self._accounts.get(name)) for name in request_ids)
            read = {
                name: passed(account.totals)
                for name, account in accounts
                if account and not account.has_ended and account.meters
                if all(dpid in answered for dpid, _ in self._watched_of(account))
            }
        self.save()
        return read

    def _take(self, switch: ManagedSwitch, is_whole: bool, reading: PendingRequest) -> None:
        """In the order of the answers, or a late one would look like a new start."""
        if switch.session.closed.is_set():
            return
        if is_whole and reading.failure:
            log.warning("%s gives no packet counts: it %s", switch.session.name, reading.failure)
            self._refusing.add(switch)  # Each refusal would have it reconciled again.
            return
        meters = queries.read_meters(reading.parts)
        is_open_vswitch = bool(switch.features and switch.features.open_vswitch)
        with self._lock:
            watched = self._watched[switch.dpid]
            for meter_id in list(watched) if is_whole else watched.keys() & meters.keys():
                meter, now = watched[meter_id], meters.get(meter_id)
                if meter.last and (not now or _is_new(now, meter.last, is_open_vswitch)):
                    meter.last, meter.counted = None, (0, 0, 0, 0)
                    self._unsaved.add(meter.request_id)
                    self._must_save.set()
                if now:
                    self._add(meter, now)
                if meter.is_leaving:
                    del watched[meter_id]
                    self._unsaved.add(meter.request_id)

    def _add(self, meter: _Meter, now: MeterReading) -> None:
        last, meter.last = meter.last, now
        if last and last[:-1] == now[:-1]:  # Only its age has changed.
            return
        totals, counted = self._accounts[meter.request_id].totals, list(meter.counted)
        for place, (column, count) in enumerate(zip(_COLUMNS[meter.side], now.counts, strict=True)):
            if count is not None:
                # A switch does not read its counters at one instant, so a difference can dip.
                growth = max(count - counted[place], 0)
                totals[column] = (totals[column] or 0) + growth
                counted[place] += growth
        meter.counted = counted
        self._unsaved.add(meter.request_id)

    def totals(self, request_ids: Iterable[str]) -> dict[str, Sequence[int | None]]:
        """Of running requests. They go on growing with each reading."""
        return {name: self._accounts[name].totals for name in request_ids}

    def save(self) -> None:
        """On return the totals are stored. If they cannot be, they are tried again later."""
        with self._saving:
            with self._lock:
                counts = {name: self._stored_form(name) for name in self._unsaved}
                self._unsaved = set()
            try:
                if counts:
                    self._save(counts)
            except TollwayError as error:
                if not self._is_failing and not self._is_stopping:
                    log.warning("the packet counts wait in memory: %s", error)
                self._is_failing = True
                with self._lock:
                    self._unsaved.update(counts)
                return
            self._is_failing = False
            with self._lock:
                for name, count in counts.items():
                    if count.meters is None and self._accounts[name].has_ended:
                        del self._accounts[name]
                        self._unsaved.discard(name)

    def _stored_form(self, request_id: str) -> Count:
        account = self._accounts[request_id]
        watched = self._watched_of(account)
        meters = [
            (*place, each.side, place in watched, each.last and tuple(each.last), each.counted)
            for place, each in account.meters.items()
        ]
        return Count(tuple(account.totals), meters if watched or not account.has_ended else None)

    def _watched_of(self, account: _Account) -> list[tuple[int, int]]:
        meters = account.meters.items()
        return [(dpid, key) for (dpid, key), each in meters if self._watched[dpid].get(key) is each]

    def _keep_saving(self) -> None:
        while not self._is_stopping:
            self._must_save.clear()
            self.save()
            self._must_save.wait(SAVE_SECONDS)


def _is_new(now: MeterReading, last: MeterReading, is_open_vswitch: bool) -> bool:
    """Whether the meter has begun again from zero between two readings.

    A new rate does that in Open vSwitch. Another switch may keep its counts.
    """
    if now.rate != last.rate and is_open_vswitch:
        return True
    pairs = zip(now[1:], last[1:], strict=True)
    return any(new is not None and old is not None and new < old for new, old in pairs)


def passed(totals: Sequence[int | None]) -> Traffic:
    return Traffic(*(count or 0 for count in totals[:4]))
