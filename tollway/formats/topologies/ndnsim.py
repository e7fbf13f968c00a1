"""ndnSIM's annotated topologies: a section `router`, then a section `link`."""

import re

from tollway.errors import InputError, quoted
from tollway.formats.files import naming
from tollway.formats.numerals import as_number
from tollway.formats.topologies.attributes import add_node, measures
from tollway.formats.topologies.raw_graph import RawGraph, content_lines, require_fields

SIGNATURE = re.compile(r"\A(?:\s*+#[^\n]*+)*+\s*+router[ \t]*\n", re.I)
_NODE_COLUMNS = ("id", "comment", "y", "x", "partition")
_LINK_COLUMNS = ("source", "target", "bandwidth", "metric", "delay", "queue", "error model")
_BYTES_A_SECOND = re.compile(r"([0-9.]{1,30})([kKMG]?)B(?:ps|/s)")


def read_ndnsim(text: str) -> RawGraph:
    """As in ns-3, a rate without a unit is in bits a second, and a time in seconds."""
    graph = RawGraph("ndnSIM", default_units={"capacity": "bps", "delay": "s"})
    in_links = False
    for place, line in list(content_lines(text))[1:]:
        fields = re.split(r"\s#", line)[0].split()
        columns = _LINK_COLUMNS if in_links else _NODE_COLUMNS
        row = dict(zip(columns, fields, strict=False))
        with naming(place):
            if len(fields) > len(columns):
                raise InputError(f"expected at most {', '.join(columns)}, not {quoted(line)}")
            if in_links:
                require_fields(fields, "source", "target")
                _add_link(graph, row)
            elif line.lower() == "link":
                in_links = True
            else:
                add_node(graph, fields[0], row)
    if not in_links:
        raise InputError("has no section `link`; it may be cut short")
    return graph


def _add_link(graph: RawGraph, row: dict[str, str]) -> None:
    if in_bytes := _BYTES_A_SECOND.fullmatch(row.get("bandwidth", "")):
        row["bandwidth"] = f"{8 * as_number(in_bytes[1])}{in_bytes[2]}bps"
    metric = row.pop("metric", None)
    stated = measures(graph, row)
    if metric:
        graph.use("metric", "length", "any unit")
        with naming("metric"):
            stated = stated._replace(length=as_number(metric))
    graph.add_edge(row["source"], row["target"], stated, directed=True)
