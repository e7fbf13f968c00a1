"""Which field of a request a column's header, or a JSON key, stands for."""

import re
from collections.abc import Collection, Sequence
from difflib import get_close_matches

from tollway.errors import InputError, quoted
from tollway.formats.text import plain_key

NO_FUNCTION = "[]"
"""The `function` cell of a plain request. An empty cell is more likely a mistake."""
REQUIRED = ("source", "destination", "function", "bandwidth", "duration")
PORTS = ("source_port", "destination_port")
ADDRESSES = ("source_ip", "destination_ip", "family")
MATCH_PARTS = ("protocol", *PORTS, *ADDRESSES)
DETAILS = ("customer", "config", "attributes")
NUMBERS = (
    "bandwidth",
    "duration",
    "payment",
    "slot",
    "max_delay",
    "reply_bandwidth",
    "start_slot",
    *PORTS,
)
FIELDS = tuple(dict.fromkeys((*REQUIRED, "id", *NUMBERS, "match", *MATCH_PARTS, "apart", *DETAILS)))
ATTRIBUTE = "attributes."
"""Begins the field of a column that the user has named as an attribute."""
MAX_COLUMNS = 1_000

_NAMES = {plain_key(field): field for field in FIELDS}
_OTHER_NAMES = {
    "src": "source", "dst": "destination", "dest": "destination", "bw": "bandwidth",
    "functions": "function", "chain": "function", "vnf": "function", "requestid": "id",
    "arrival": "slot", "arrivalslot": "slot", "srcport": "source_port",
    "dstport": "destination_port", **{plain_key(f"match{part}"): part for part in MATCH_PARTS},
}  # fmt: skip
_UNITS = {
    "bandwidth": ("mbps", "mbits", "mbs", "mbit"),
    "reply_bandwidth": ("mbps", "mbits", "mbs", "mbit"),
    "duration": ("slots", "slot"),
    "max_delay": ("ms", "milliseconds"),
}
_MARKS = {"reply_bandwidth": "^rep", "start_slot": "^st.*sl"}
"""Without these, a header is no typo of the field: `start` and `last_slot` are other columns."""
_FOREIGN_UNITS = re.compile(r"[kgt]?b(?:ps|its?|s)|[uμn]?s|sec|seconds|min|minutes|h|hours")
_WITH_UNIT = re.compile(r"(.+?)[\s_]*(?:[(\[](.*)[)\]]|[\s_]([^\s_]+))")


def field_named(header: str) -> tuple[str | None, str]:
    """The field, if any, and the unit that the header gives for it."""
    header = header.strip()[:200]
    if field := _field(header):
        return field, ""
    if (found := _WITH_UNIT.fullmatch(header)) and (field := _field(found[1])):
        unit = plain_key(found[2] or found[3] or "")
        is_unit = field in _UNITS and (unit in _UNITS[field] or _FOREIGN_UNITS.fullmatch(unit))
        if found[2] is not None or is_unit:
            return field, unit
    return None, ""


def _field(header: str) -> str | None:
    key = plain_key(header)
    return _NAMES.get(key) or _OTHER_NAMES.get(key)


def is_header(cells: Sequence[object]) -> bool:
    names = (field_named(cell)[0] for cell in cells[:MAX_COLUMNS] if isinstance(cell, str))
    return len(set(REQUIRED).intersection(names)) >= 3


def assign(
    headers: Sequence[str], what: str, attributes: Collection[str] = ()
) -> tuple[dict[int, str], list[str]]:
    """The field at each position that has one, and the headers that are left over."""
    if len(headers) > MAX_COLUMNS:
        raise InputError(f"more {what}s than the limit of {MAX_COLUMNS:,}")
    proper = {_NAMES.get(plain_key(header)) for header in headers}
    fields: dict[int, str] = {}
    extra = []
    for position, header in enumerate(headers):
        if header.strip() in attributes:
            fields[position] = ATTRIBUTE + header.strip()
            continue
        field, unit = field_named(header)
        if field is None or (field in proper and plain_key(header) in _OTHER_NAMES):
            extra.append(header)
            continue
        if unit and unit not in _UNITS.get(field, [unit]):
            wanted = {"duration": "slots", "max_delay": "ms"}.get(field, "Mbps")
            raise InputError(f"the {what} {quoted(header)} should be in {wanted}")
        fields[position] = field
    _refuse_typos(extra, set(fields.values()), what)
    if missing := [field for field in REQUIRED if field not in fields.values()]:
        raise InputError(f"the {what} {quoted(missing[0])} is missing from {quoted(list(headers))}")
    return fields, [header for header in extra if header.strip()]


def _refuse_typos(extra: list[str], present: set[str], what: str) -> None:
    """An extra column is harmless, unless it was meant to be one that is absent."""
    # These decide nothing, or look like common headers such as `customer_no` and `part`.
    harmless = present.union(ADDRESSES, DETAILS, ["apart"])
    absent = {key: field for key, field in _NAMES.items() if field not in harmless}
    for header in extra:
        for key in get_close_matches(plain_key(header), absent, n=1, cutoff=0.75):
            if re.search(_MARKS.get(absent[key], ""), plain_key(header)):
                raise InputError(f"unknown {what} {quoted(header)}; did you mean {absent[key]!r}?")
