"""The Inet generator's output: two counts, then `id x y` for each node and `from to length`."""

import re

from tollway.formats.files import naming
from tollway.formats.numerals import as_number
from tollway.formats.topologies.raw_graph import (
    LENGTH_COLUMN,
    POSITION_COLUMNS,
    Measures,
    RawGraph,
    content_lines,
    require_fields,
)

_START = re.compile(r"(?:\s*+#[^\n]*+)*+\s*+([0-9]{1,9})[ \t]+([0-9]{1,9})\s*\n")


def read_inet(text: str) -> RawGraph | None:
    """Nothing marks the format but that its counts fit. None if they do not."""
    if not (counts := _START.match(text)):
        return None
    nodes, links = map(int, counts.groups())
    _, *rows = ((place, line.split()) for place, line in content_lines(text))
    if not nodes or len(rows) != nodes + links or any(len(row) != 3 for _, row in rows[:nodes]):
        return None
    graph = RawGraph("Inet")
    for place, fields in rows[:nodes]:
        with naming(place):
            graph.add_node(fields[0], point=(as_number(fields[1]), as_number(fields[2])))
        graph.use_columns("nodes", fields, 1, *POSITION_COLUMNS)
    for place, fields in rows[nodes:]:
        with naming(place):
            require_fields(fields, "from", "to")
            length = as_number(fields[2]) if fields[2:] else None
            graph.add_edge(fields[0], fields[1], Measures(length=length), directed=True)
        graph.use_columns("links", fields, 2, LENGTH_COLUMN)
    return graph
