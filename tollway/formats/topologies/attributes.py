"""What the attributes of nodes and edges mean, in the formats that name them freely.

Whatever is used, and every number that is not, is recorded in the graph for the user to check.
"""

import re
from collections.abc import Container, Iterator, Mapping
from functools import lru_cache
from typing import Any

from tollway.errors import InputError, quoted
from tollway.formats.documents import as_mapping
from tollway.formats.files import naming
from tollway.formats.numerals import as_number, is_not_given, is_number
from tollway.formats.text import as_name, plain_key
from tollway.formats.topologies.raw_graph import Measures, Point, RawGraph
from tollway.formats.yaml_json import is_nothing

Attributes = Mapping[str, Any]

_UNITS = {
    "capacity": {
        prefix + unit: scale
        for prefix, scale in {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3, "t": 1e6}.items()
        for unit in ("bps", "bit", "bits", "bit/s", "b/s")
    },
    "delay": {"s": 1e3, "ms": 1.0, "us": 1e-3, "μs": 1e-3, "ns": 1e-6},
    "length": {"km": 1.0, "m": 1e-3, "mi": 1.609344},
}
"""For each measure, what a unit is worth in Mbps, ms or km."""
_USUAL_UNIT = {"capacity": "Mbps assumed", "delay": "ms assumed", "length": "any unit"}
_NAMES = {
    "capacity": ("capacity", "bandwidth", "bw", "linkfwdcap", "linkcapacity", "linkbandwidth"),
    "delay": ("delay", "latency", "linkdelay", "linklatency", "propagationdelay"),
    "length": ("length", "dist", "distance", "weight", "cost"),
}
_SPELLINGS = {
    measure: {name + plain_key(unit): unit for name in names for unit in ("", *_UNITS[measure])}
    for measure, names in _NAMES.items()
}
"""For each measure, its keys in order of preference, with the unit that each key gives."""
_TYPE_KEYS = ("type", "kind", "role", "nodetype", "devicetype")
_HOST_TYPES = ("host", "endhost", "server", "client", "pc")
_MOST_DEFAULTS = 100
_STRUCTURE = ("id", "key", "source", "target")
_WITH_UNIT = re.compile(r"(.{0,40}[0-9])\s?([^\W\d][a-z/]{0,7})", re.I)
_SPEED_LABEL = re.compile(r"[a-zA-Z -]{0,40}?([0-9]+(?:\.[0-9]+)?) ?([KMG]b(?:ps|it/s|/s))")
_CARRIER_LABEL = re.compile(r"(OC|STM)-?([0-9]{1,3})c?")
_CARRIER_MEGABITS = {"OC": 51.84, "STM": 155.52}

_plain_key = lru_cache(maxsize=1024)(plain_key)


def normalize_keys(attributes: Attributes) -> dict[str, Any]:
    """Keys without case or punctuation; attributes without a value are left out."""
    return {_plain_key(key): value for key, value in attributes.items() if value not in (None, "")}


def _as_written(attributes: Attributes) -> dict[str, str]:
    return {_plain_key(key): key for key, value in attributes.items() if value not in (None, "")}


def required_name(attributes: Attributes, key: str) -> str:
    with naming(key):
        if key not in attributes:
            raise InputError("is missing")
        return as_name(attributes[key])


def records(tree: Attributes, key: str) -> Iterator[tuple[str, dict[str, Any]]]:
    """The place and the content of each item in a list of a JSON or YAML file."""
    items = [] if is_nothing(tree.get(key)) else tree[key]
    if not isinstance(items, list):
        raise InputError(f"{key}: should be a list")
    for index, item in enumerate(items):
        with naming(place := f"{key}[{index}]"):
            record = as_mapping(item)
        yield place, record


def limited_defaults(defaults: dict[str, Any]) -> dict[str, Any]:
    """Each is copied to every node or edge, so a small file could otherwise fill the memory."""
    if len(defaults) > _MOST_DEFAULTS:
        raise InputError(f"more keys with a default than the limit of {_MOST_DEFAULTS}")
    return defaults


def record_ignored(graph: RawGraph, owner: str, given: Attributes, used: Container[str]) -> None:
    """Record the attributes that hold numbers, other than those whose plain keys are `used`."""
    for key, value in given.items():
        if _plain_key(key) not in used and (owner, key) not in graph.ignored and _has_number(value):
            graph.ignore(owner, key)


def _has_number(value: Any) -> bool:
    if isinstance(value, dict | list):
        return any(map(_has_number, value.values() if isinstance(value, dict) else value))
    with_unit = isinstance(value, str) and _WITH_UNIT.fullmatch(value.strip())
    return is_number(with_unit[1] if with_unit else value)


def add_node(graph: RawGraph, key: str, attributes: Attributes) -> None:
    known, written = normalize_keys(attributes), _as_written(attributes)
    label_key = next((each for each in ("label", "name") if each in known), None)
    unnamed = "" if "" in (attributes.get("label"), attributes.get("name")) else key
    with naming("label"):
        label = as_name(known[label_key] if label_key else unnamed)
    if label_key:
        graph.use(written[label_key], "name")
    point, point_keys = _point(graph, known)
    if point:
        unit = "degrees" if "lat" in point_keys[-1] else "any unit"
        graph.use(" and ".join(written[each] for each in point_keys), "position", unit)
    if any(_plain_key(str(known.get(each))) in _HOST_TYPES for each in _TYPE_KEYS):
        graph.marked_as_hosts.append(key)
    record_ignored(graph, "nodes", attributes, ("id", label_key or "", *point_keys))
    graph.add_node(key, label, point)


def _point(graph: RawGraph, known: dict[str, Any]) -> tuple[Point | None, tuple[str, ...]]:
    """The position, and the keys that give it."""
    pairs = (("longitude", "latitude"), ("lon", "lat"), ("lng", "lat"), ("x", "y"))
    candidates: list[tuple[tuple[str, ...], list[Any]]] = [
        (keys, [known.get(key) for key in keys]) for keys in pairs
    ]
    if isinstance(graphics := known.get("graphics"), dict):
        candidates.append((("graphics",), [normalize_keys(graphics).get(key) for key in "xy"]))
    if isinstance(position := known.get("pos"), list) and len(position) >= 2:
        candidates.append((("pos",), position[:2]))
    for keys, (x, y) in candidates:
        if all(str(value).casefold() not in ("none", "nan") for value in (x, y)):
            graph.geographic |= keys in pairs[:3]
            with naming(" and ".join(keys)):
                return (as_number(x), as_number(y)), keys
    return None, ()


def is_measure(key: str) -> bool:
    return any(_plain_key(key) in spellings for spellings in _SPELLINGS.values())


def read_default_units(graph: RawGraph, attributes: Attributes) -> None:
    """A graph may state the units of its links, as FNSS does with `capacity_unit`."""
    known = normalize_keys(attributes)
    for measure, names in _NAMES.items():
        for key in (f"{name}unit" for name in names):
            if key in known and measure != "length":
                graph.default_units[measure] = str(known[key])


def measures(
    graph: RawGraph, attributes: Attributes, mark: str | None = ".?", label: str = "linklabel"
) -> Measures:
    """A unit may follow the value (`10 Gbps`) or the key (`delay_us`).

    A capacity or a delay may be nested in a group. Failing all else, the attribute `label`
    may give the capacity.
    """
    known, written = normalize_keys(attributes), _as_written(attributes)
    stated = {key for key, value in known.items() if not is_not_given(value)}
    used = list(_STRUCTURE)
    if any(isinstance(value, dict) for value in attributes.values()):
        nested = list(_leaves(attributes))
        for spellings in (_SPELLINGS["capacity"], _SPELLINGS["delay"]):
            for path, key, value in nested:
                if key in spellings and stated.isdisjoint(spellings) and not is_not_given(value):
                    known[key], written[key] = value, path
                    stated.add(key)
                    used.append(_plain_key(path))
        if used[len(_STRUCTURE) :]:
            attributes = {path: value for path, _, value in nested}
    values: dict[str, float | None] = {}
    for measure, spellings in _SPELLINGS.items():
        if keys := stated.intersection(spellings):
            key = next(key for key in spellings if key in keys)
            unit = spellings[key] or graph.default_units.get(measure, "")
            with naming(written[key]):
                values[measure], unit = _amount(known[key], measure, unit, mark)
            graph.use(written[key], measure, unit)
            used.append(key)
    if not values.get("capacity") and "linkspeedraw" in known:
        with naming("LinkSpeedRaw"):
            values["capacity"] = as_number(known["linkspeedraw"]) / 1e6
        graph.use(written["linkspeedraw"], "capacity", "bit/s")
        used += ["linkspeedraw", label]
    elif not values.get("capacity") and (speed := _labelled_speed(str(known.get(label, "")))):
        values["capacity"] = speed
        graph.use(written[label], "capacity", "the speed that it names")
        used.append(label)
    elif label in known and _labelled_speed(str(known[label])):
        graph.ignore("links", written[label])
    record_ignored(graph, "links", attributes, used)
    return Measures(**values)


def _leaves(attributes: Attributes, prefix: str = "") -> Iterator[tuple[str, str, Any]]:
    """The path, such as `limits.bw`, the plain key and the value of all that is not a group."""
    for key, value in attributes.items():
        if isinstance(value, dict):
            yield from _leaves(value, f"{prefix}{key}.")
        elif value not in (None, ""):
            yield f"{prefix}{key}", _plain_key(key), value


def _amount(value: Any, measure: str, unit: str, mark: str | None) -> tuple[float, str]:
    """The value in Tollway's unit, and the unit that it was taken to have."""
    if isinstance(value, str) and (found := _WITH_UNIT.fullmatch(value.strip())):
        value, unit = found[1], found[2]
    scale = _UNITS[measure].get(unit.casefold()) if unit else 1.0
    if scale is None or "B" in unit:  # a capital B may be bytes
        raise InputError(f"unknown unit {quoted(unit)}")
    if measure == "capacity" and unit.startswith(("mb", "gb", "tb")):
        unit = unit.capitalize()
    return float(f"{as_number(value, mark) * scale:.15g}"), unit or _USUAL_UNIT[measure]


def _labelled_speed(label: str) -> float | None:
    """A label like `100-155 Mbit/s` states nothing."""
    label = label[:80].strip()
    if speed := _SPEED_LABEL.fullmatch(label):
        return float(speed[1]) * _UNITS["capacity"][speed[2].casefold()]
    if carrier := _CARRIER_LABEL.fullmatch(label):
        return round(_CARRIER_MEGABITS[carrier[1]] * int(carrier[2]), 2)
    return None
