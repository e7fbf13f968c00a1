"""Carrying a ledger over to an edited scenario, by names."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tollway.admission.booking import INTERRUPTED, Booking
from tollway.admission.ledger import Ledger
from tollway.admission.repair import most_valuable_first
from tollway.admission.requests import FOREVER, NONE, Match
from tollway.admission.running import Running
from tollway.admission.schedule import by_value, without_place
from tollway.admission.timeline import PromiseBroken, Timeline
from tollway.errors import TollwayError, quoted
from tollway.topology.arrays import Bools, Ints
from tollway.topology.families import IPV6
from tollway.topology.inventory import Inventory, InventoryHost
from tollway.topology.network import Network, Renumbering, Route

_MOST_NAMED = 10


class EditRefused(TollwayError):
    """An edit would strand requests. `stranded` gives the cause for each id."""

    def __init__(self, stranded: Mapping[str, str]) -> None:
        self.stranded = dict(stranded)
        named = [f"{quoted(name)}: {cause}" for name, cause in stranded.items()][:_MOST_NAMED]
        more = f"; and {len(stranded) - len(named):,} more" if len(stranded) > len(named) else ""
        super().__init__(f"the change would strand requests: {'; '.join(named)}{more}")


class CarriedOver(NamedTuple):
    ledger: Ledger
    displaced: Bools
    """Active requests that have lost their route, or an instance (whose data centre is -1)."""
    revised: list[str]
    """Ids of requests whose ends are now other hosts or switches."""
    lost: dict[str, str]
    """Ids that are not in `ledger`, since what they asked for is gone, with the cause."""
    created: Ints
    """`[function, datacenter]`: what the requests now need more, as a throughput has fallen."""


def carry_over(ledger: Ledger, renumbering: Renumbering, force: bool) -> CarriedOver:
    """The same requests and instances in the new network, within its capacities.

    Where a capacity has shrunk, idle instances go first and then the least valuable requests.
    Without `force`, a function that cannot migrate is not started afresh elsewhere.
    """
    old, network = ledger.network, renumbering.network
    translator, lost, revised, bookings = _Translator(ledger, renumbering), {}, [], []
    scheduled: list[Booking] = []
    for booking in ledger.bookings():
        try:
            if booking.is_scheduled:
                scheduled.append(translator.translate(booking))
                continue
            bookings.append(translator.translate(booking.settled(ledger.now)))
        except _Gone as gone:
            lost[booking.id] = str(gone)
            continue
        if bookings[-1].details != booking.details:
            revised.append(booking.id)

    added = network.preinstalled - renumbering.instance_table(old.preinstalled)
    existing = renumbering.instance_table(ledger.live + ledger.idle) + np.maximum(added, 0)
    existing[np.isinf(network.processing_cost)] = 0
    carried = ledger.holding(network, existing, bookings)
    carried = replace(carried, idle=np.maximum(existing - carried.live, 0))
    least_valuable = most_valuable_first(carried, np.ones(len(bookings), np.bool_))[::-1].tolist()
    idle = _fit_datacenters(carried, bookings, least_valuable)
    _fit_links(ledger.holding(network, idle, bookings), bookings, least_valuable)
    for booking in () if force else bookings:
        for function, datacenter in zip(booking.functions, booking.datacenters, strict=True):
            if datacenter == NONE and not network.migratable[function]:
                name = quoted(network.function_names[function])
                lost[booking.id] = f"its instance of {name} would be gone, and is not migratable"

    bookings = [booking for booking in bookings if booking.id not in lost]
    displaced = np.array(
        [not booking.route and not booking.cause for booking in bookings], np.bool_
    )
    scheduled = _fit_promises(network, ledger.slot, bookings, scheduled)
    carried = ledger.holding(network, idle, bookings + scheduled)
    created = np.maximum(carried.live - existing, 0)
    carried = replace(carried.paying_for(created), earned=carried.earned)
    return CarriedOver(carried, displaced, revised, lost, created)


class _Gone(Exception):
    pass


class _Translator:
    def __init__(self, ledger: Ledger, renumbering: Renumbering) -> None:
        self._old, self._new = ledger.network, renumbering.network
        self._switch, self._function, self._datacenter = (
            positions.tolist() for positions in renumbering[1:4]
        )
        self._homes = self._new.datacenter_switch.tolist()
        self._old_ends = self._old.scenario.ends()

    @cached_property
    def _inventory(self) -> Inventory:
        return Inventory(self._new.scenario)

    def translate(self, booking: Booking) -> Booking:
        new, details, match = self._new, booking.details, booking.match or Match()
        source = self._host(booking.source, details.source_host, match.source_ip)
        destination = self._host(
            booking.destination, details.destination_host, match.destination_ip
        )
        if source is destination and not source.number and not details.source_host:
            raise _Gone(f"host {quoted(source.name)} has no second address to reach itself at")
        if IPV6 in match.families:
            chain = [self._old.function_names[function] for function in booking.functions]
            if obstacle := self._inventory.ipv6_obstacle((source, destination), chain):
                raise _Gone(obstacle)
        functions, datacenters = [], []
        for old_function, old_datacenter in zip(
            booking.functions, booking.datacenters, strict=True
        ):
            function, datacenter = self._function[old_function], self._datacenter[old_datacenter]
            if function == NONE:
                raise _Gone(f"function {quoted(self._old.function_names[old_function])} is gone")
            is_offered = datacenter != NONE and new.processing_cost[function, datacenter] < np.inf
            functions.append(function)
            datacenters.append(datacenter if is_offered else NONE)
        booking = booking._replace(
            source=new.switch_index[source.switch],
            destination=new.switch_index[destination.switch],
            functions=tuple(functions),
            datacenters=tuple(datacenters),
            details=details._replace(
                source_host=None if source.number else source.name,
                destination_host=None if destination.number else destination.name,
            ),
        )
        return booking._replace(route=self._route(booking))

    def _host(self, switch: int, host: str | None, prefix: str | None) -> InventoryHost:
        switch_name = self._old.switch_names[switch]
        name = host or self._old_ends.get(switch_name, switch_name)
        if name not in self._inventory.ends:
            raise _Gone(f"{'host' if host else 'the host of switch'} {quoted(name)} is gone")
        found = self._inventory.host(name)
        if prefix and not found.holds(prefix):
            raise _Gone(f"{prefix} is no longer behind host {quoted(found.name)}")
        return found

    def _route(self, booking: Booking) -> Route:
        """The booking's old route in the new positions, if it still joins its stops in time."""
        if not booking.route or NONE in booking.datacenters:
            return INTERRUPTED
        new = self._new
        route = tuple(tuple(self._switch[hop] for hop in segment) for segment in booking.route)
        stops = [
            booking.source,
            *(self._homes[each] for each in booking.datacenters),
            booking.destination,
        ]
        fault = new.route_fault(route, stops, booking.max_delay, booking.functions)
        return INTERRUPTED if fault else route


def _fit_datacenters(ledger: Ledger, bookings: list[Booking], least_valuable: list[int]) -> Ints:
    """Take instances from `bookings`, in place, until the rest fit. Returns those left idle."""
    network, left = ledger.network, ledger.capacity(may_overfill=True)
    left.make_room()
    for datacenter in np.flatnonzero(left.overfull).tolist():
        instances = [
            (row, position)
            for row in least_valuable
            for position, place in enumerate(bookings[row].datacenters)
            if place == datacenter
        ]
        instances.sort(key=lambda at: not network.migratable[bookings[at[0]].functions[at[1]]])
        for row, position in instances:
            if not left.overfills(bookings[row].functions[position], datacenter):
                continue
            left.remove_live(bookings[row], position)
            places = list(bookings[row].datacenters)
            places[position] = NONE
            bookings[row] = bookings[row]._replace(datacenters=tuple(places), route=INTERRUPTED)
    return left.idle


def _fit_promises(
    network: Network, slot: int, running: list[Booking], scheduled: list[Booking]
) -> list[Booking]:
    """Take their places from the least valuable bookings, until the rest fit in every slot."""
    if not scheduled:
        return []
    fitted = {each.id: each if each.route else without_place(each) for each in scheduled}
    with suppress(PromiseBroken):
        everything = Running.from_bookings([*running, *fitted.values()])
        Timeline.of(network, everything).require_kept(slot, FOREVER)
        return list(fitted.values())
    timeline, nothing = (
        Timeline.of(network, Running.from_bookings(running)),
        Running.from_bookings([]),
    )
    for booking in sorted(fitted.values(), key=by_value):
        fuller = timeline.swap(nothing, Running.from_bookings([booking]))
        try:
            fuller.require_kept(booking.start, booking.held_until)
            timeline = fuller
        except PromiseBroken:
            fitted[booking.id] = without_place(booking)
    return list(fitted.values())


def _fit_links(ledger: Ledger, bookings: list[Booking], least_valuable: list[int]) -> None:
    """Take routes from `bookings`, in place, until the rest fit."""
    left = ledger.capacity()
    for row in least_valuable if left.is_overloaded else ():
        if left.crosses_overload(bookings[row]):
            left = left.without_route(bookings[row])
            bookings[row] = bookings[row]._replace(route=INTERRUPTED)
