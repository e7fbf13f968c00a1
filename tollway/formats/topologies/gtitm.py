"""GT-ITM's `.alt` text, also as researchers edit it, and its Stanford GraphBase `.gb`."""

import csv
import re

from tollway.errors import InputError, quoted
from tollway.formats.files import naming
from tollway.formats.numerals import as_number
from tollway.formats.topologies.raw_graph import (
    LENGTH_COLUMN,
    POSITION_COLUMNS,
    Measures,
    Point,
    RawGraph,
    content_lines,
    require_fields,
)

ALT_SIGNATURE = re.compile(r"^[# \t]{0,8}VERTICES[ \t]*(?:\(|:|$)", re.M | re.I)
GB_SIGNATURE = re.compile(r"^[ \t]{0,8}\* GraphBase graph", re.M)

_SECTION = re.compile(r"[#\s]{0,8}(GRAPH|VERTICES|EDGES)\s*(?:\(|:|$)", re.I)
_COUNTS = re.compile(r"[#\s]{0,8}([0-9]{1,9})\s+([0-9]{1,9})\b")
Rows = list[tuple[str, list[str]]]


def read_alt(text: str) -> RawGraph:
    graph = RawGraph("GT-ITM")
    section, counts = "GRAPH", None
    for place, line in content_lines(text, comments=()):
        fields = line.partition("#")[0].split()
        with naming(place):
            if heading := _SECTION.match(line):
                section = heading[1].upper()
            elif section == "GRAPH":
                counts = counts or _COUNTS.match(line)
            elif fields and section == "VERTICES":
                graph.add_node(fields[0], fields[min(1, len(fields) - 1)], _point(graph, fields))
            elif fields:
                require_fields(fields, "from", "to")
                graph.add_edge(fields[0], fields[1], _length(graph, fields), directed=True)
    if section != "EDGES":
        raise InputError("has no EDGES section; it may be cut short")
    if counts:
        graph.compare_count("nodes", counts[1], len(graph.nodes))
        if int(counts[2]) != len(graph.edges):  # the header counts each link twice
            graph.compare_count("links", str(int(counts[2]) // 2), len(graph.edges))
    return graph


def _point(graph: RawGraph, fields: list[str]) -> Point | None:
    graph.use_columns("nodes", fields, 2, *POSITION_COLUMNS * (len(fields) >= 4))
    return (as_number(fields[2]), as_number(fields[3])) if len(fields) >= 4 else None


def _length(graph: RawGraph, fields: list[str]) -> Measures:
    graph.use_columns("links", fields, 2, LENGTH_COLUMN)
    return Measures(length=as_number(fields[2]) if fields[2:] else None)


def read_gb(text: str) -> RawGraph:
    tables = _tables(text)
    if not tables["GraphBase"] or not tables["Vertices"]:
        raise InputError("has no graph line or no vertices; it may be cut short")
    place, header = tables["GraphBase"][0]
    with naming(place):
        require_fields(header, "id", "vertices", "arcs")
        if not 0 <= (count := as_number(header[1])) <= len(tables["Vertices"]):
            raise InputError(f"promises {header[1]} vertices, but {len(tables['Vertices'])} follow")
    graph = RawGraph("GT-ITM GraphBase")
    vertices = tables["Vertices"][: int(count)]  # the rest is padding
    for index, (place, fields) in enumerate(vertices):
        with naming(place):
            require_fields(fields, "name", "first arc")
            graph.add_node(f"V{index}", fields[0], _point(graph, fields))
    unused = {f"A{index}": row for index, row in enumerate(tables["Arcs"])}
    for index, (place, fields) in enumerate(vertices):
        arc = fields[1]
        while arc != "0":
            if arc not in unused:
                raise InputError(f"{place}: the arc {quoted(arc)} is missing or used twice")
            place, fields = unused.pop(arc)
            with naming(place):
                require_fields(fields, "tip", "next arc")
                graph.add_edge(f"V{index}", fields[0], _length(graph, fields), directed=True)
            arc = fields[1]
    graph.compare_count("arcs", header[2], len(graph.edges))
    return graph


def _tables(text: str) -> dict[str, Rows]:
    tables: dict[str, Rows] = {"GraphBase": [], "Vertices": [], "Arcs": []}
    rows: Rows = []
    pending: list[str] = []
    for place, line in content_lines(text):
        if line.startswith("*"):
            rows = tables.get(line[1:].strip().partition(" ")[0], [])
        elif line.endswith(("\\", ",")):  # a long row continues on the next line
            pending.append(line.removesuffix("\\"))
        else:
            try:
                rows.append((place, next(csv.reader(["".join([*pending, line])]))))
            except csv.Error as error:
                raise InputError(f"{place}: {error}") from None
            pending = []
    return tables
