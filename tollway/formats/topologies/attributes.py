"""What the attributes of nodes and edges mean, in the formats that name them freely."""

import re
from collections.abc import Mapping
from typing import Any

from tollway.errors import InputError, quoted
from tollway.formats.files import naming
from tollway.formats.numerals import as_number, is_not_given
from tollway.formats.text import as_name, plain_key
from tollway.formats.topologies.raw_graph import Measures, Point, RawGraph

Attributes = Mapping[str, Any]

_MEGABITS = {
    prefix + unit: scale
    for prefix, scale in {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3, "t": 1e6}.items()
    for unit in ("bps", "bit", "bits", "bit/s", "b/s")
}
_MILLISECONDS = {"s": 1e3, "ms": 1.0, "us": 1e-3, "μs": 1e-3, "ns": 1e-6}
_KILOMETRES = {"km": 1.0, "m": 1e-3, "mi": 1.609344}
_MEASURES = (
    (("capacity", "bandwidth", "bw"), _MEGABITS),
    (("delay", "latency"), _MILLISECONDS),
    (("length", "dist", "distance", "weight", "cost"), _KILOMETRES),
)
_SPELLINGS = [
    {name + plain_key(unit): scale for name in names for unit, scale in {"": 1.0, **units}.items()}
    for names, units in _MEASURES
]
_WITH_UNIT = re.compile(r"(.{0,40}[0-9])\s?([^\W\d][a-z/]{0,7})", re.I)
_SPEED_LABEL = re.compile(r"[a-zA-Z -]{0,40}?([0-9]+(?:\.[0-9]+)?) ?([KMG]b(?:ps|it/s|/s))")
_CARRIER_LABEL = re.compile(r"(OC|STM)-?([0-9]{1,3})c?")
_CARRIER_MEGABITS = {"OC": 51.84, "STM": 155.52}


def normalize_keys(attributes: Attributes) -> dict[str, Any]:
    """Keys without case or punctuation; attributes without a value are left out."""
    return {plain_key(key): value for key, value in attributes.items() if value not in (None, "")}


def required_name(attributes: Attributes, key: str) -> str:
    with naming(key):
        if key not in attributes:
            raise InputError("is missing")
        return as_name(attributes[key])


def add_node(graph: RawGraph, key: str, attributes: Attributes) -> None:
    known = normalize_keys(attributes)
    unnamed = "" if "" in (attributes.get("label"), attributes.get("name")) else key
    with naming("label"):
        label = as_name(known.get("label", known.get("name", unnamed)))
    graph.add_node(key, label, _point(graph, known))


def _point(graph: RawGraph, known: dict[str, Any]) -> Point | None:
    if isinstance(graphics := known.get("graphics"), dict):
        known = normalize_keys(graphics) | known
    if isinstance(position := known.get("pos"), list) and len(position) >= 2:
        known = {"x": position[0], "y": position[1]} | known
    for keys in (("longitude", "latitude"), ("lon", "lat"), ("lng", "lat"), ("x", "y")):
        if all(str(known.get(key)).casefold() not in ("none", "nan") for key in keys):
            graph.geographic |= keys != ("x", "y")
            with naming(" and ".join(keys)):
                return as_number(known[keys[0]]), as_number(known[keys[1]])
    return None


def is_measure(key: str) -> bool:
    return any(plain_key(key) in spellings for spellings in _SPELLINGS)


def measures(attributes: Attributes, mark: str | None = ".?") -> Measures:
    """A unit may follow the value (`10 Gbps`) or the key (`delay_us`)."""
    known = normalize_keys(attributes)
    stated = {key for key, value in known.items() if not is_not_given(value)}
    values: list[float | None] = []
    for spellings, (_, units) in zip(_SPELLINGS, _MEASURES, strict=True):
        key = next((key for key in spellings if key in stated), None) if stated else None
        with naming(key):
            values.append(None if key is None else _amount(known[key], spellings[key], units, mark))
    capacity, delay, length = values
    return Measures(capacity or _zoo_speed(known), delay, length)


def _amount(value: Any, scale: float, units: dict[str, float], mark: str | None) -> float:
    if isinstance(value, str) and (found := _WITH_UNIT.fullmatch(value.strip())):
        value, unit = found[1], found[2].casefold()
        if unit not in units or "B" in found[2]:  # a capital B may be bytes
            raise InputError(f"unknown unit {quoted(found[2])}")
        scale = units[unit]
    return float(f"{as_number(value, mark) * scale:.15g}")


def _zoo_speed(known: dict[str, Any]) -> float | None:
    """The Zoo gives bits a second, or only a label; one like `100-155 Mbit/s` states nothing."""
    if "linkspeedraw" in known:
        with naming("LinkSpeedRaw"):
            return as_number(known["linkspeedraw"]) / 1e6
    label = str(known.get("linklabel", ""))[:80].strip()
    if speed := _SPEED_LABEL.fullmatch(label):
        return float(speed[1]) * _MEGABITS[speed[2].casefold()]
    if carrier := _CARRIER_LABEL.fullmatch(label):
        return round(_CARRIER_MEGABITS[carrier[1]] * int(carrier[2]), 2)
    return None
