"""SNDlib's native text format."""

import re

from tollway.errors import InputError, quoted
from tollway.formats.files import naming
from tollway.formats.numerals import as_number, is_number
from tollway.formats.topologies.raw_graph import Measures, RawGraph, content_lines

SIGNATURE = re.compile(r"^[ \t]{0,8}(?:\?SNDlib native format|NODES[ \t]*\([ \t]*$)", re.M)
_SHAPES = {
    "NODES": "name ( longitude latitude )",
    "LINKS": "id ( from to ) capacity …",
    "DEMANDS": "id ( from to ) routing_unit value …",
}
_UNREAD_OF_LINK = (
    "pre_installed_capacity_cost", "routing_cost", "setup_cost", "module_capacity", "module_cost",
)  # fmt: skip
_UNREAD_OF_DEMAND = ("routing_unit", "max_path_length")


def read_sndlib(text: str) -> RawGraph:
    graph = RawGraph("SNDlib")
    block, depth = "", 0
    for place, line in content_lines(text, comments=("#", "?")):
        fields = re.findall(r"[()]|[^\s()]+", line.partition("#")[0])
        with naming(place):
            if depth == 0:
                if fields[1:2] != ["("]:
                    raise InputError(f"expected a block such as `NODES (`, not {quoted(line)}")
                block = fields[0].upper()
                if block in _SHAPES and fields[2:] not in ([], [")"]):
                    raise InputError(f"each entry of {block} needs a line of its own")
                depth = int(fields[-1] != ")")
            elif fields == [")"]:
                depth -= 1
            elif block in _SHAPES:
                _add(graph, block, fields)
            elif block != "META":  # whose values are free text
                depth += fields.count("(") - fields.count(")")
    if depth:
        raise InputError(f"the block {quoted(block)} is not closed; the file may be cut short")
    points = [node.point for node in graph.nodes.values() if node.point]
    graph.geographic = all(abs(x) <= 180 and abs(y) <= 90 for x, y in points)
    return graph


def _add(graph: RawGraph, block: str, fields: list[str]) -> None:
    match block, fields:
        case "NODES", [name] | [name, "(", ")"]:
            graph.add_node(name)
        case "NODES", [name, "(", x, y, ")"]:
            graph.add_node(name, point=(as_number(x), as_number(y)))
            graph.use("longitude and latitude", "position", "degrees if they can be")
        case "LINKS", [_, "(", source, target, ")", capacity, *rest]:
            graph.use("pre_installed_capacity", "capacity", "Mbps assumed")
            _ignore(graph, "links", _UNREAD_OF_LINK, [each for each in rest if each not in "()"])
            graph.add_edge(source, target, Measures(as_number(capacity)), directed=True)
        case "DEMANDS", [_, "(", source, target, ")", routing_unit, value, *rest]:
            graph.use("demand_value", "demand", "any unit")
            _ignore(graph, "demands", _UNREAD_OF_DEMAND, [routing_unit, *rest])
            graph.add_demand(source, target, as_number(value))
        case _:
            raise InputError(f"expected `{_SHAPES[block]}`, not {quoted(' '.join(fields))}")


def _ignore(graph: RawGraph, owner: str, names: tuple[str, ...], cells: list[str]) -> None:
    for name, cell in zip(names, cells, strict=False):
        if is_number(cell):
            graph.ignore(owner, name)
