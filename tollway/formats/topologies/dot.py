"""Graphviz's DOT language. pydot parses it; the defaults and subgraphs are resolved here."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from importlib import import_module
from itertools import product
from typing import Any

from tollway.errors import InputError, quoted
from tollway.formats.files import naming
from tollway.formats.topologies.attributes import (
    add_node,
    limited_defaults,
    measures,
    read_default_units,
)
from tollway.formats.topologies.raw_graph import MAX_RECORDS, RawGraph

_COMMENT = r"/\*(?s:.*?)\*/|//[^\n]*+|#[^\n]*+"
_STRING = r'"(?:[^"\\]|\\(?s:.))*+"'
SIGNATURE = re.compile(
    rf"\A(?>\s++|{_COMMENT})*+(?:strict\s++)?(?:di)?graph\b\s*+(?:{_STRING}|[\w.-]++)?\s*+\{{", re.I
)
MAX_CHARACTERS = 1_000_000
"""pydot takes about a minute for these, and twice as long for each level of subgraphs."""
_BRACE = re.compile(rf"{_STRING}|{_COMMENT}|([{{}}])")
_NODE = re.compile(rf"{_STRING}|<(?s:.*)>|[^:]*")
"""What comes before a port."""
Statement = dict[str, Any]


def read_dot(text: str) -> RawGraph:
    root = _parse(text)
    statements = _Statements()
    statements.read(root, {"node": {}, "edge": {}})
    graph = RawGraph("Graphviz DOT")
    read_default_units(graph, _attributes(root))
    for name, attributes in statements.nodes.items():
        with naming(f"node {quoted(name)}"):
            add_node(graph, name, _with_plain_label_and_position(attributes))
    directed = root["type"] == "digraph"
    edges = statements.edges
    if root["strict"]:  # a repeated edge only adds attributes to the first
        first: dict[object, tuple[str, str, Statement]] = {}
        for edge in edges:
            first.setdefault(edge[:2] if directed else frozenset(edge[:2]), edge)[2].update(edge[2])
        edges = list(first.values())
    visible = [edge for edge in edges if "invis" not in edge[2].get("style", "")]
    if len(visible) < len(edges):
        graph.notes.append(f"invisible edges left out: {len(edges) - len(visible):,}")
    for source, target, attributes in visible:
        with naming(f"edge {quoted(source)} to {quoted(target)}"):
            graph.add_edge(source, target, measures(graph, attributes, label="label"), directed)
    return graph


def _parse(text: str) -> Statement:
    from pyparsing import ParseBaseException  # slow to import, like pydot

    _check_size(text)
    with warnings.catch_warnings(action="ignore"):  # about pydot's own use of pyparsing
        parser = import_module("pydot.dot_parser").GraphParser.parser
    try:  # pydot's own function would print an error, and pass over whatever follows the graph
        graphs = parser.parse_string(text, parse_all=True)
    except ParseBaseException as error:
        raise InputError(f"line {error.lineno}: not valid DOT: {quoted(error.line)}") from None
    if len(graphs) != 1:
        raise InputError(f"expected one graph, found {len(graphs)}")
    root: Statement = graphs[0].obj_dict
    return root


def _check_size(text: str) -> None:
    size, depth, start = len(text), 0, 0
    for token in _BRACE.finditer(text if size <= MAX_CHARACTERS else ""):
        if token[1] and size <= MAX_CHARACTERS:
            size += (token.end() - start) * (2 ** max(depth - 1, 0) - 1)
            depth, start = depth + (1 if token[1] == "{" else -1), token.end()
    if size > MAX_CHARACTERS:
        raise InputError(
            f"is longer than the limit of {MAX_CHARACTERS:,} characters for DOT, in which each "
            "level of subgraphs counts twice"
        )


@dataclass
class _Statements:
    nodes: dict[str, Statement] = field(default_factory=dict)
    edges: list[tuple[str, str, Statement]] = field(default_factory=list)

    def read(self, graph: Statement, outer: dict[str, Statement]) -> list[str]:
        """Take in a graph or subgraph, and give its nodes. A default holds from its line on."""
        defaults, members = dict(outer), []
        for statement in _in_order(graph):
            attributes = _attributes(statement)
            if statement["type"] == "edge":
                ends = [self._end(end, defaults) for end in statement["points"]]
                if len(self.edges) + len(ends[0]) * len(ends[1]) > MAX_RECORDS:
                    raise InputError(f"more edges than the limit of {MAX_RECORDS:,}")
                shared = limited_defaults(defaults["edge"] | attributes)
                for source, target in product(*ends):
                    self.edges.append((source, target, dict(shared)))
                members += ends[0] + ends[1]
            elif statement["type"] != "node":
                members += self.read(statement, defaults)
            elif (keyword := statement["name"].lower()) in ("node", "edge", "graph"):
                defaults[keyword] = limited_defaults(defaults.get(keyword, {}) | attributes)
            else:
                members += self._end(statement["name"], defaults)
                self.nodes[members[-1]] |= attributes
        return list(dict.fromkeys(members))

    def _end(self, end: str | Statement, defaults: dict[str, Statement]) -> list[str]:
        if not isinstance(end, str):
            return self.read(end, defaults)
        name = _unquoted(_NODE.findall(end)[0])
        self.nodes.setdefault(name, dict(defaults["node"]))
        return [name]


def _in_order(graph: Statement) -> Iterator[Statement]:
    groups = (group for kind in ("nodes", "edges", "subgraphs") for group in graph[kind].values())
    statements = (statement for group in groups for statement in group)
    yield from sorted(statements, key=lambda statement: statement["sequence"])


def _attributes(statement: Statement) -> Statement:
    given = statement["attributes"].items()
    return {_unquoted(key): _unquoted(value or "") for key, value in given}


def _unquoted(token: str) -> str:
    return token[1:-1].replace('\\"', '"').replace("\\\n", "") if token[:1] == '"' else token


def _with_plain_label_and_position(attributes: Statement) -> Statement:
    """A label that is a drawing, with markup or several lines, is no name."""
    plain = dict(attributes)
    if not re.fullmatch(r"[^\\<|{]+", plain.get("label", "")):
        plain.pop("label", None)
    if "pos" in plain:
        plain["pos"] = plain["pos"].strip("!()[]").split(",")
    return plain
