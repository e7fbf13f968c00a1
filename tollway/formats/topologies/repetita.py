"""REPETITA's `.graph` and `.demands` files. Rates are in kbps and delays in microseconds."""

import re
from collections import Counter

from tollway.errors import InputError, quoted
from tollway.formats.files import naming
from tollway.formats.numerals import as_number
from tollway.formats.topologies.attributes import add_node, measures, record_ignored
from tollway.formats.topologies.raw_graph import RawGraph, content_lines

SIGNATURE = re.compile(r"^[ \t]{0,8}(?:NODES|DEMANDS)[ \t]+[0-9]+\s+label[ \t]", re.M | re.I)
_SECTION = re.compile(r"(NODES|EDGES|DEMANDS)\s+([0-9]{1,9})", re.I)
_REQUIRED = {"NODES": ("label",), "EDGES": ("src", "dest"), "DEMANDS": ("src", "dest", "bw")}


def read_repetita(text: str) -> RawGraph:
    """Each section has a count and a header. Links and demands name nodes by position, from 0."""
    graph = RawGraph("REPETITA", default_units={"capacity": "kbps", "delay": "μs"})
    promised: dict[str, int] = {}
    found: Counter[str] = Counter()
    section, header = "", list[str]()
    for place, line in content_lines(text):
        with naming(place):
            if heading := _SECTION.fullmatch(line):
                section, header = heading[1].upper(), []
                promised[section] = int(heading[2])
            elif not section:
                raise InputError(f"expected `NODES n` or `DEMANDS n`, not {quoted(line)}")
            elif not header:
                header = line.lower().split()
                if not set(header).issuperset(_REQUIRED[section]):
                    raise InputError(f"expected a header with {', '.join(_REQUIRED[section])}")
            elif len(fields := line.split()) != len(header):
                raise InputError(f"expected {', '.join(header)}, not {quoted(line)}")
            else:
                graph.ends_are_positions = "NODES" not in promised
                _add(graph, section, dict(zip(header, fields, strict=True)))
                found[section] += 1
    if "NODES" in promised and "EDGES" not in promised:
        raise InputError("has no EDGES section; it may be cut short")
    for section, count in promised.items():
        graph.compare_count(section.lower(), str(count), found[section])
    return graph


def _add(graph: RawGraph, section: str, row: dict[str, str]) -> None:
    if section == "NODES":
        add_node(graph, str(len(graph.nodes)), row)
        return
    ends = row.pop("src"), row.pop("dest")
    row.pop("label", None)
    if section == "EDGES":
        graph.add_edge(*ends, measures(graph, row), directed=True)
        return
    for end in ends if graph.ends_are_positions else ():
        if not re.fullmatch("[0-9]{1,9}", end):
            raise InputError(f"expected a node's position, not {quoted(end)}")
        graph.mention_node(end)
    graph.use("bw", "demand", "kbps")
    record_ignored(graph, "demands", row, ["bw"])
    graph.add_demand(*ends, as_number(row["bw"]) / 1e3)
