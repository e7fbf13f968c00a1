"""GML. NetworkX's reader refuses repeated labels and parallel links, so most of the Zoo."""

import re
from collections.abc import Iterator
from contextlib import suppress
from html import unescape
from itertools import islice
from typing import Any

from tollway.errors import InputError, quoted
from tollway.formats.text import line_at
from tollway.formats.topologies.attributes import (
    add_node,
    measures,
    normalize_keys,
    read_default_units,
    required_name,
)
from tollway.formats.topologies.raw_graph import RawGraph
from tollway.formats.yaml_json import MAX_DEPTH, MAX_VALUES, TOO_DEEP, TOO_MANY

SIGNATURE = re.compile(r"(?:^[ \t]{0,40}|\" )graph\s{0,40}\[", re.M | re.I)

_TOKEN = re.compile(r'#[^\n]*|"[^"]*"|[\[\]]|[^\s\[\]]+')
_TOKEN_WITH_INNER_QUOTES = re.compile(_TOKEN.pattern.replace('"[^"]*"', '"[^\n]{0,999}"'))
_KEY = re.compile(r"[^\W\d][\w.:-]*")
_KEYWORDS = ("graph", "node", "edge", "id", "source", "target", "label", "name", "pos")
_ENTITY = re.compile(r"&#?\w{1,10};")
Entries = list[tuple[str, Any, int]]
"""Each key, its text or nested entries, and its offset in the file."""


def read_gml(text: str) -> RawGraph:
    graphs = [value for key, value, _ in _parse(text) if key == "graph"]
    if len(graphs) != 1 or not isinstance(graphs[0], list):
        raise InputError(f"expected one `graph [ … ]`, found {len(graphs)}")
    about = normalize_keys(_as_dict(graphs[0]))
    graph = RawGraph("GML", multigraph=about.get("multigraph") == "1")
    read_default_units(graph, about)
    directed = about.get("directed") == "1"
    for kind in ("node", "edge"):
        for _, entries, offset in (entry for entry in graphs[0] if entry[0] == kind):
            try:
                _add(graph, kind, entries, directed)
            except InputError as error:
                raise InputError(f"line {line_at(text, offset)}: {kind}: {error}") from None
    return graph


def _add(graph: RawGraph, kind: str, entries: Entries | str, directed: bool) -> None:
    if isinstance(entries, str):
        raise InputError(f"expected [ … ], not {quoted(entries)}")
    keys = [key for key, _, _ in entries]
    if any(keys.count(key) > 1 for key in ("source", "target")):
        raise InputError("has more than two ends")
    attributes = _as_dict(entries)
    if kind == "node":
        positions = [value for key, value, _ in entries if key == "pos"]  # as NetworkX writes it
        add_node(graph, required_name(attributes, "id"), attributes | {"pos": positions})
    else:
        source, target = (
            required_name(normalize_keys(attributes), end) for end in ("source", "target")
        )
        graph.add_edge(source, target, measures(graph, attributes), directed)


def _as_dict(entries: Entries) -> dict[str, Any]:
    return {
        key: value if isinstance(value, str) else _as_dict(value)
        for key, value, _ in reversed(entries)
        if key not in ("node", "edge")
    }


def _parse(text: str) -> Entries:
    """Some writers leave quotes inside a string; it then runs to the last quote of its line."""
    if len(text) > MAX_VALUES and next(islice(_TOKEN.finditer(text), MAX_VALUES, None), None):
        raise InputError(TOO_MANY)
    try:
        return _entries(_tokens(text, _TOKEN), text, 0)
    except InputError:
        with suppress(InputError):
            return _entries(_tokens(text, _TOKEN_WITH_INNER_QUOTES), text, 0)
        raise


def _tokens(text: str, pattern: re.Pattern[str]) -> Iterator[re.Match[str]]:
    return (token for token in pattern.finditer(text) if not token[0].startswith("#"))


def _entries(tokens: Iterator[re.Match[str]], text: str, depth: int) -> Entries:
    if depth > MAX_DEPTH:
        raise InputError(TOO_DEEP)
    entries: Entries = []
    for key in tokens:
        if key[0] == "]" and depth:
            return entries
        value = next(tokens, None)
        if not _KEY.fullmatch(key[0]):
            line = line_at(text, key.start())
            raise InputError(f"line {line}: expected a key, not {quoted(key[0])}")
        if value is None or value[0] == "]":
            raise InputError(f"line {line_at(text, key.start())}: {quoted(key[0])} has no value")
        content = _entries(tokens, text, depth + 1) if value[0] == "[" else _unquoted(value[0])
        name = key[0].casefold() if key[0].casefold() in _KEYWORDS else key[0]
        entries.append((name, content, key.start()))
    if depth:
        raise InputError("ends before its last `]`; it may be cut short")
    return entries


def _unquoted(token: str) -> str:
    if not token.startswith('"'):
        return token
    return _ENTITY.sub(lambda entity: unescape(entity[0]), token[1:-1])
