"""Which faults made a request move or stop, and what the move cost, as keys of its events."""

from collections.abc import Sequence
from itertools import pairwise

from tollway.admission.booking import Booking
from tollway.admission.engine import Engine
from tollway.admission.events import Event
from tollway.topology.health import Health, link_name
from tollway.topology.network import Network

_REPAIRS = "reroute", "migrate", "interrupt"


def name_faults(events: Sequence[Event], before: Engine, after: Engine) -> None:
    """A request that a fault has hit gets `faults` on its last event, and `cost` if it moved."""
    health = after.availability.health
    if health == before.availability.health:
        return
    last = {each["request"]: each for each in events if each["event"] in _REPAIRS}
    old, new = (each.ledger.running.named(each.ledger.network, last) for each in (before, after))
    for name, booking in old.items():
        if faults := _faults_on_the_way(booking, before.ledger.network, health):
            last[name]["faults"] = faults
            if name in new and new[name].route:
                last[name]["cost"] = _cost_of_move(booking, new[name], after.ledger.now)


def _faults_on_the_way(booking: Booking, network: Network, health: Health) -> list[str]:
    if not booking.route:
        return []
    path = network.path_names(booking.route, booking.datacenters)
    links = (link_name(*hop) for hop in pairwise(path))
    places = (
        (network.datacenter_names[datacenter], network.function_names[function])
        for datacenter, function in zip(booking.datacenters, booking.functions, strict=True)
    )
    hosts = booking.details.source_host or path[0], booking.details.destination_host or path[-1]
    faults = [
        *(f"link {link[0]} – {link[1]}" for link in links if link in health.links),
        *(f"switch {name}" for name in path if name in health.dead_switches),
        *(f"{place[1]} in {place[0]}" for place in places if place in health.functions),
        *(f"host {name}" for name in hosts if name in health.hosts),
    ]
    return list(dict.fromkeys(faults))


def _cost_of_move(old: Booking, new: Booking, now: float) -> float:
    """What the booked profit has lost, until the end of the request's present term."""
    paid = [each.billing.instantiation_cost + each.billing.migration_cost for each in (old, new)]
    return paid[1] - paid[0] + (new.cost_per_slot - old.cost_per_slot) * (new.end - now)
