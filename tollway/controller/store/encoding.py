"""Values as the state file spells them. A change here needs a new format version."""

import io
import math
from dataclasses import fields
from typing import Any
from zlib import crc32

import numpy as np
import orjson
from numpy.typing import NDArray

from tollway.admission.billing import Billing, Usage
from tollway.admission.booking import Booking
from tollway.admission.requests import NONE, Details, Match
from tollway.controller.intents import GONE, LiveRequest, with_intent
from tollway.controller.records import Json
from tollway.topology.health import Health
from tollway.topology.inventory import Inventory
from tollway.topology.network import Network


def to_json(value: object) -> str:
    return orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY).decode()


def checksum(*texts: str) -> int:
    """SQLite's own check finds a broken structure, but not a changed digit."""
    return crc32("\n".join(texts).encode())


def require_intact(is_intact: bool, what: str) -> None:
    if not is_intact:
        raise ValueError(f"a check fails for {what}")


def booking_row(number: int, live: LiveRequest) -> tuple[object, ...]:
    booking, intent = live
    stated = {
        "source": intent.source,
        "destination": intent.destination,
        "functions": intent.functions,
        "datacenters": intent.datacenters,
        "route": intent.route,
        "cause": booking.cause,
        "match": booking.match.model_dump(exclude_none=True)
        if booking.match
        else live.assigned_port,
        "bandwidth": booking.bandwidth,
        "max_delay": booking.max_delay,  # Infinity becomes null.
        "end": booking.end,
        "duration": booking.duration,
        "payment": booking.payment,
        "cost_per_slot": booking.cost_per_slot,
        "billing": tuple(booking.billing),
        "customer": booking.details.customer,
        "config": booking.details.config,
    }
    texts = booking.id, "active" if booking.route else "interrupted", to_json(stated)
    return number, *texts, checksum(*texts)


def decode_booking(
    network: Network, inventory: Inventory, request_id: str, text: str
) -> LiveRequest:
    stated, switches = orjson.loads(text), network.switch_index
    source, destination = inventory.hosts[stated["source"]], inventory.hosts[stated["destination"]]
    hosts = (None if host.number else host.name for host in (source, destination))
    is_assigned = isinstance(match := stated["match"], int)
    booking = _terms(request_id, stated)._replace(
        source=switches[source.switch],
        destination=switches[destination.switch],
        functions=tuple(network.function_index[name] for name in stated["functions"]),
        datacenters=tuple(
            NONE if name == GONE else network.datacenter_index[name]
            for name in stated["datacenters"]
        ),
        route=stated["route"]
        and tuple(tuple(switches[name] for name in segment) for segment in stated["route"]),
        match=None if is_assigned else Match.model_validate(match),
        details=Details(next(hosts), next(hosts), stated["customer"], stated["config"]),
    )
    return with_intent(network, inventory, booking, match if is_assigned else None)


def _terms(request_id: str, stated: Json) -> Booking:
    """A stored booking without its places: enough to work out its usage."""
    return Booking(
        request_id, NONE, NONE, (), (), stated["route"], stated["bandwidth"],
        max_delay=math.inf if stated["max_delay"] is None else stated["max_delay"],
        end=stated["end"],
        cost_per_slot=stated["cost_per_slot"],
        duration=stated["duration"],
        payment=stated["payment"],
        cause=stated["cause"],
        billing=Billing(*stated["billing"]),
    )  # fmt: skip


def decode_usage(booking: str, slot: int) -> Json:
    return usage_figures(_terms("", orjson.loads(booking)).usage(slot))


def usage_figures(usage: Usage) -> Json:
    running_costs = usage.processing_cost + usage.bandwidth_cost
    return {
        "slots_served": usage.slots_served,
        "slots_interrupted": usage.slots_interrupted,
        "revenue": usage.revenue,
        "costs": running_costs + usage.instantiation_cost + usage.migration_cost,
        "earned": usage.earned,
    }


def encode_health(health: Health) -> Json:
    """Pairs of a name and a cause, since a name may be a pair itself."""
    return {each.name: list(getattr(health, each.name).items()) for each in fields(health)}


def decode_health(stated: Json) -> Health:
    faults: Json = {
        part: {name if isinstance(name, str) else tuple(name): cause for name, cause in pairs}
        for part, pairs in stated.items()
    }
    return Health(**faults)


def idle_checksum(idle: NDArray[Any]) -> int:
    return crc32(idle.astype("<i8").tobytes())


def encode_array(array: NDArray[Any]) -> bytes:
    buffer = io.BytesIO()
    np.save(buffer, array, allow_pickle=False)
    return buffer.getvalue()


def decode_array(npy: bytes) -> NDArray[Any]:
    array: NDArray[Any] = np.lib.format.read_array(io.BytesIO(npy), allow_pickle=False)
    return array
