"""Scenario files, in JSON or YAML."""

import json
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from tollway.errors import InputError, quoted
from tollway.formats.documents import MAX_DOCUMENT_BYTES, read_text, typed_for
from tollway.formats.files import MEGABYTE, naming, too_large_to_read, write_atomically
from tollway.formats.numerals import as_number
from tollway.formats.text import Spellings, log
from tollway.formats.yaml_json import MAX_VALUES, parse_tree
from tollway.topology.scenario import MAX_DATACENTERS, MAX_HOSTS, MAX_LINKS, MAX_SWITCHES, Scenario
from tollway.validation import validated

_LONGEST = {
    "switches": MAX_SWITCHES,
    "links": MAX_LINKS,
    "hosts": MAX_HOSTS,
    "datacenters": MAX_DATACENTERS,
}
_KEY = r"""(?:^ {0,16}|[{,]\s{0,40})["']?(?:%s)["']? {0,16}:"""
_SAFE_WITHOUT_QUOTES = re.compile(r"(?!(?:y|n|yes|no|on|off|true|false|null)$)[a-z][\w-]*", re.I)
_UNFIT_FOR_YAML = re.compile("[\x7f-\x9f\u2028\u2029\ufeff\ufffe\uffff]")


def load_scenario(path: str | Path) -> Scenario:
    """Read a scenario, or raise `InputError` with the place and the cause."""
    return parse_scenario(read_text(path), path)


def looks_like_scenario(text: str) -> bool:
    if text.lstrip().startswith("<") or re.search(r'"nodes" ?: ?\[', text):
        return False
    if _has_key(text, "datacenters|prices"):
        return True
    return _has_key(text, "switches") and _has_key(text, "version") and not _is_topology(text)


def _has_key(text: str, keys: str) -> bool:
    return bool(re.search(_KEY % keys, text, re.I | re.M))


def _is_topology(text: str) -> bool:
    """MiniEdit and containerlab may have `switches` and a `version` too."""
    return _has_key(text, "opts|topology")


def parse_scenario(text: str, path: str | Path) -> Scenario:
    with naming(path):
        may_be_part = "version" in text[:200] or _has_key(text, "switches")
        if not looks_like_scenario(text) and (not may_be_part or _is_topology(text)):
            raise InputError("is not a scenario; `tollway import` makes one from a topology file")
        tree = parse_tree(text, _LONGEST)
        if isinstance(tree, dict):
            _check_version(tree.get("version", 1))
        data = typed_for(Scenario, tree)
    with suppress(TypeError):  # a list is something else, which validation will say
        _respell_switches(data)
    scenario = validated(Scenario, data, str(path))
    for warning in scenario.unlimited_resources():
        log.warning("%s: %s", path, warning)
    return scenario


def _respell_switches(data: dict[str, Any]) -> None:
    """Pasted text may spell a switch with another kind of space or accent than its definition."""
    find = Spellings(switch["name"] for switch in data["switches"]).find
    for link in data.get("links", ()):
        if isinstance(link["ends"], list):
            link["ends"] = [find(end) or end for end in link["ends"]]
    for attached in (*data["datacenters"], *data.get("hosts", ())):
        attached["switch"] = find(attached["switch"]) or attached["switch"]


def _check_version(version: object) -> None:
    """Comes before all other checks, since a later version may have other keys."""
    with suppress(InputError):
        if as_number(version) == 1:
            return
    raise InputError(f"version: this Tollway reads version 1, not {quoted(version)}")


def save_scenario(scenario: Scenario, path: str | Path) -> None:
    """Write JSON if the name ends in `.json`, and otherwise YAML."""
    data = scenario.model_dump(mode="json", exclude_none=True)
    if not scenario.demands:
        del data["demands"]
    for switch in data["switches"]:
        if switch.get("dpid", 0) >= 2**32:  # many JSON readers would round so long a number
            switch["dpid"] = hex(switch["dpid"])
    as_json = Path(path).suffix.lower() == ".json"
    text = _as_json(data) if as_json else _as_yaml(data)
    # Each value has one of these marks; the YAML parser also counts keys.
    marks = (",", "[", "{") if as_json else (",", "[", "{", ":", "- ", "\n")
    if sum(map(text.count, marks)) > MAX_VALUES:
        raise too_large_to_read(path, f"{MAX_VALUES:,} values")
    if len(content := text.encode()) > MAX_DOCUMENT_BYTES:
        raise too_large_to_read(path, f"{MAX_DOCUMENT_BYTES // MEGABYTE} MB")
    write_atomically(path, content)


def _as_json(data: dict[str, Any]) -> str:
    """One switch, link or data centre to a line."""
    sections = []
    for key, value in data.items():
        if isinstance(value, list) and value:
            rows = ",\n".join(f"    {json.dumps(row, ensure_ascii=False)}" for row in value)
            sections.append(f'  "{key}": [\n{rows}\n  ]')
        else:
            sections.append(f'  "{key}": {json.dumps(value)}')
    return "{\n" + ",\n".join(sections) + "\n}\n"


def _as_yaml(data: dict[str, Any]) -> str:
    """PyYAML's writer leaves `1e3` and `08` without quotes, which YAML 1.2 reads as numbers."""
    lines = []
    for key, value in data.items():
        if not isinstance(value, list) or not value:
            lines.append(f"{key}: {_inline(value)}")
            continue
        lines.append(f"{key}:")
        for row in value:
            lines += _datacenter_lines(row) if key == "datacenters" else [f"  - {_inline(row)}"]
    return "\n".join(lines) + "\n"


def _datacenter_lines(datacenter: dict[str, Any]) -> list[str]:
    offers = datacenter.pop("functions")
    first, *others = (f"{key}: {_inline(value)}" for key, value in datacenter.items())
    return [
        f"  - {first}",
        *(f"    {line}" for line in others),
        "    functions:" if offers else "    functions: {}",
        *(f"      {_inline(name)}: {_inline(offer)}" for name, offer in offers.items()),
    ]


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        keys = (key if key == "y" else _inline(key) for key in value)
        return "{" + ", ".join(map("{}: {}".format, keys, map(_inline, value.values()))) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_inline, value)) + "]"
    if isinstance(value, float):  # YAML 1.1 wants a point before the exponent
        return repr(value) if "." in repr(value) else repr(value).replace("e", ".0e")
    if isinstance(value, str) and _SAFE_WITHOUT_QUOTES.fullmatch(value):
        return value
    text = json.dumps(value, ensure_ascii=False)
    return _UNFIT_FOR_YAML.sub(lambda found: f"\\u{ord(found[0]):04x}", text)
