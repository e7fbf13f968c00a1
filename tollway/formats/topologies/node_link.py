"""NetworkX's node-link JSON, from a file or from TopoHub, and its graph objects."""

import json
from collections.abc import Mapping
from importlib.util import find_spec
from math import isfinite
from pathlib import Path
from typing import Any

from tollway.errors import InputError, quoted, unknown
from tollway.formats.documents import as_mapping
from tollway.formats.files import naming
from tollway.formats.numerals import as_number
from tollway.formats.topologies.attributes import (
    add_node,
    measures,
    normalize_keys,
    read_default_units,
    records,
    required_name,
)
from tollway.formats.topologies.raw_graph import RawGraph, UnknownFormatError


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


def read_node_link(tree: Any) -> RawGraph:
    top = normalize_keys(tree) if isinstance(tree, dict) else {}
    if "nodes" not in top or ("edges" in top) == ("links" in top):
        raise UnknownFormatError("as node-link JSON it needs `nodes`, and `edges` or `links`")
    about = top["graph"] if isinstance(top.get("graph"), dict) else {}
    graph = RawGraph("node-link JSON", multigraph=top.get("multigraph") is True)
    read_default_units(graph, about)
    for index, (place, node) in enumerate(records(top, "nodes")):
        with naming(place):  # D3 leaves ids out, and refers to nodes by position
            add_node(graph, _key({"id": index} | normalize_keys(node), "id"), node)
    # Only in a multigraph is an edge the other way round a second link.
    directed = top.get("directed") is True or not graph.multigraph
    for place, edge in records(top, "edges" if "edges" in top else "links"):
        with naming(place):
            source, target = (_key(normalize_keys(edge), end) for end in ("source", "target"))
            graph.add_edge(source, target, measures(graph, edge), directed)
    with naming("graph.demands"):
        for source, row in as_mapping(about.get("demands") or {}).items():
            graph.use("graph.demands", "demand", "any unit")
            for target, value in as_mapping(row).items():
                graph.add_demand(source, target, as_number(value))
    return graph


def read_networkx(network: Any) -> RawGraph:
    """A graph object of NetworkX. Its attributes mean what they do in a file."""
    graph = RawGraph("NetworkX", multigraph=network.is_multigraph())
    read_default_units(graph, _plain(network.graph))
    for node, attributes in network.nodes(data=True):
        with naming(f"node {quoted(node)}"):
            add_node(graph, str(node), _plain(attributes))
    for source, target, attributes in network.edges(data=True):
        with naming(f"edge {quoted((source, target))}"):
            stated = measures(graph, _plain(attributes))
            graph.add_edge(str(source), str(target), stated, network.is_directed())
    return graph


def _plain(value: Any) -> Any:
    """NumPy's values and tuples as JSON has them. NaN and infinity mean that none is stated."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return None if isinstance(value, float) and not isfinite(value) else value


def _key(record: dict[str, Any], key: str) -> str:
    """NetworkX's grids have pairs as ids."""
    value = record.get(key)
    return json.dumps(value) if isinstance(value, list) else required_name(record, key)
