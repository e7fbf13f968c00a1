"""BRITE's output. Delays are in milliseconds and bandwidths in Mbps."""

import re

from tollway.errors import InputError
from tollway.formats.files import naming
from tollway.formats.numerals import as_number
from tollway.formats.topologies.raw_graph import (
    POSITION_COLUMNS,
    Measures,
    RawGraph,
    content_lines,
    require_fields,
)

SIGNATURE = re.compile(r"^[ \t]{0,8}Nodes:[ \t]*\(", re.M | re.I)
_SECTION = re.compile(r"(nodes|edges):\s*\(\s*([0-9]{1,9})\s*\)", re.I)
_LINK_COLUMNS = (("length", "any unit"), ("delay", "ms"), ("capacity", "Mbps"))


def read_brite(text: str) -> RawGraph:
    graph = RawGraph("BRITE")
    promised: dict[str, str] = {}
    for place, line in content_lines(text):
        fields = line.split()
        with naming(place):
            if heading := _SECTION.match(line):
                promised[heading[1].lower()] = heading[2]
            elif "edges" in promised:
                require_fields(fields, "id", "from", "to", "length", "delay", "bandwidth")
                length, delay, capacity = map(_stated, fields[3:6])
                graph.use_columns("links", fields, 3, *_LINK_COLUMNS)
                directed = fields[-1] == "D"
                graph.add_edge(fields[1], fields[2], Measures(capacity, delay, length), directed)
            elif "nodes" in promised:
                require_fields(fields, "id", "x", "y")
                graph.add_node(fields[0], point=(as_number(fields[1]), as_number(fields[2])))
                graph.use_columns("nodes", fields, 1, *POSITION_COLUMNS)
    if len(promised) < 2:
        raise InputError(
            "needs the sections `Nodes: ( n )` and `Edges: ( m )`; it may be cut short"
        )
    graph.compare_count("nodes", promised["nodes"], len(graph.nodes))
    graph.compare_count("links", promised["edges"], len(graph.edges))
    return graph


def _stated(field: str) -> float | None:
    """Links between autonomous systems have a delay of -1."""
    return None if (value := as_number(field)) == -1 else value
