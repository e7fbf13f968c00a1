"""Values as the state file spells them. A change here needs a new format version."""

import io
import math
from dataclasses import fields
from operator import attrgetter
from typing import Any
from zlib import crc32

import numpy as np
import orjson
from numpy.typing import NDArray

from tollway.admission.billing import Billing, Usage
from tollway.admission.booking import Booking
from tollway.admission.requests import NONE, Details, Match
from tollway.controller.dataplane import GONE, Intent
from tollway.controller.matches import port_match
from tollway.controller.records import Json
from tollway.topology.health import Health
from tollway.topology.inventory import Inventory
from tollway.topology.network import Network

_PLACES = "source", "destination", "functions", "datacenters", "route"
"""Stored by name, as the intent has them."""
_TERMS = [each for each in Booking._fields if each not in (*_PLACES, "id", "match", "details")]
_DETAILS = [each for each in Details._fields if not each.endswith("_host")]
"""Stored as they are, like `_TERMS`. A field that an earlier row lacks takes its default."""
_KEYS = *_PLACES, *_TERMS, *_DETAILS
_places, _terms, _details = (attrgetter(*names) for names in (_PLACES, _TERMS, _DETAILS))


def to_json(value: object) -> str:
    return orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY).decode()


def checksum(*texts: str) -> int:
    """SQLite's own check finds a broken structure, but not a changed digit."""
    return crc32("\n".join(texts).encode())


def require_intact(is_intact: bool, what: str) -> None:
    if not is_intact:
        raise ValueError(f"a check fails for {what}")


def booking_row(number: int, booking: Booking, intent: Intent) -> tuple[object, ...]:
    values = *_places(intent), *_terms(booking), *_details(booking.details)
    stated = dict(zip(_KEYS, values, strict=True))
    stated["billing"] = tuple(booking.billing)
    own, assigned = booking.match, intent.match.destination_port
    stated["match"] = own.model_dump(exclude_none=True) if own else assigned
    state = "scheduled" if booking.is_scheduled else "active" if booking.route else "interrupted"
    texts = booking.id, state, to_json(stated)
    return number, *texts, checksum(*texts)


def decode_booking(
    network: Network, inventory: Inventory, request_id: str, text: str
) -> tuple[Booking, Intent]:
    stated, switches = orjson.loads(text), network.switch_index
    source, destination = inventory.hosts[stated["source"]], inventory.hosts[stated["destination"]]
    hosts = (None if host.number else host.name for host in (source, destination))
    own = None if isinstance(stated["match"], int) else Match.model_validate(stated["match"])
    booking = _without_places(request_id, stated)._replace(
        source=switches[source.switch],
        destination=switches[destination.switch],
        functions=tuple(network.function_index[name] for name in stated["functions"]),
        datacenters=tuple(
            NONE if name == GONE else network.datacenter_index[name]
            for name in stated["datacenters"]
        ),
        route=tuple(tuple(switches[name] for name in each) for each in stated["route"] or ()),
        match=own,
        details=Details(next(hosts), next(hosts), **_given(stated, _DETAILS)),
    )
    return booking, Intent.of(booking, network, inventory, own or port_match(stated["match"]))


def decode_usage(booking: str, now: float) -> Json:
    return usage_figures(_without_places("", orjson.loads(booking)).usage(now))


def _without_places(request_id: str, stated: Json) -> Booking:
    terms = _given(stated, _TERMS)
    terms["billing"] = Billing(*stated["billing"])
    terms.setdefault("max_delay", math.inf)  # JSON has null for it.
    return Booking(request_id, NONE, NONE, (), (), stated["route"], **terms)


def _given(stated: Json, names: list[str]) -> Json:
    return {name: value for name in names if (value := stated.get(name)) is not None}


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
