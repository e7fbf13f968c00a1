"""NetworkX's node-link JSON, from a file or from TopoHub."""

import json
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from tollway.errors import InputError, quoted, unknown
from tollway.formats.files import naming
from tollway.formats.numerals import as_number
from tollway.formats.topologies.attributes import add_node, measures, normalize_keys, required_name
from tollway.formats.topologies.raw_graph import RawGraph
from tollway.formats.yaml_json import parse_json, without_comments


def topohub_file(key: str) -> Path:
    """Where TopoHub keeps a network such as `sndlib/germany50`."""
    package = find_spec("topohub")
    if package is None or package.origin is None:
        raise InputError("TopoHub is not installed: pip install topohub")
    folder = Path(package.origin).parent / "data"
    files = {
        file.relative_to(folder).as_posix().removesuffix(".json"): file
        for file in sorted(folder.rglob("*.json"))
    }
    if key not in files:
        raise InputError(unknown("TopoHub network", key, files))
    return files[key]


def read_node_link(text: str) -> RawGraph:
    tree = parse_json(without_comments(text))
    graph = normalize_keys(tree) if isinstance(tree, dict) else {}
    if "nodes" not in graph or ("edges" in graph) == ("links" in graph):
        raise InputError("node-link JSON needs `nodes`, and either `edges` or `links`")
    raw_graph = RawGraph("node-link JSON")
    for index, place, node in _records(graph, "nodes"):
        with naming(place):  # D3 leaves ids out, and refers to nodes by position
            add_node(raw_graph, _key({"id": index} | normalize_keys(node), "id"), node)
    directed = graph.get("directed") is True
    for _, place, edge in _records(graph, "edges" if "edges" in graph else "links"):
        with naming(place):
            source, target = (_key(normalize_keys(edge), end) for end in ("source", "target"))
            raw_graph.add_edge(source, target, measures(edge), directed)
    if isinstance(about := graph.get("graph"), dict) and (demands := about.get("demands")):
        with naming("graph.demands"):
            for source, row in _mapping(demands).items():
                for target, value in _mapping(row).items():
                    raw_graph.add_demand(source, target, as_number(value))
    return raw_graph


def _records(graph: dict[str, Any], key: str) -> Iterator[tuple[int, str, dict[str, Any]]]:
    if not isinstance(graph[key], list):
        raise InputError(f"{key}: should be a list")
    for index, record in enumerate(graph[key]):
        with naming(place := f"{key}[{index}]"):
            checked = _mapping(record)
        yield index, place, checked


def _mapping(value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"expected keys and values, not {quoted(value)}")
    return value


def _key(record: dict[str, Any], key: str) -> str:
    """NetworkX's grids have pairs as ids."""
    value = record.get(key)
    return json.dumps(value) if isinstance(value, list) else required_name(record, key)
