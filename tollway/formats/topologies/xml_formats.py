"""GraphML, GEXF and SNDlib's XML."""

from collections.abc import Callable
from typing import Any
from xml.etree.ElementTree import Element, ParseError, TreeBuilder

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser

from tollway.errors import InputError, quoted
from tollway.formats.files import naming
from tollway.formats.numerals import as_number
from tollway.formats.topologies.attributes import (
    add_node,
    limited_defaults,
    measures,
    read_default_units,
    record_ignored,
    required_name,
)
from tollway.formats.topologies.raw_graph import Measures, RawGraph, UnknownFormatError
from tollway.formats.yaml_json import MAX_DEPTH, TOO_DEEP

MAX_ELEMENTS = 1_000_000


class _BoundedBuilder(TreeBuilder):
    """Counts as it builds, and drops namespaces, which files leave out or vary."""

    depth = 0
    elements = 0

    def start(self, tag: str, attributes: dict[str, str], /) -> Element:
        self.depth += 1
        self.elements += 1
        if self.depth > MAX_DEPTH:
            raise InputError(TOO_DEEP)
        if self.elements > MAX_ELEMENTS:
            raise InputError(f"holds more than the limit of {MAX_ELEMENTS:,} elements")
        return super().start(tag.rpartition("}")[2], attributes)

    def end(self, tag: str, /) -> Element:
        self.depth -= 1
        return super().end(tag.rpartition("}")[2])


def read_xml(text: str) -> RawGraph:
    if "<!ATTLIST" in text:  # a default is copied into every element, as an entity would be
        raise InputError("declares XML attribute lists, which are not read")
    parser = DefusedXMLParser(target=_BoundedBuilder())
    try:
        parser.feed(text.lstrip())
        root = parser.close()
    except DefusedXmlException:
        raise InputError("declares XML entities, which are not read") from None
    except ParseError as error:
        raise InputError(f"not valid XML: {error}") from None
    if root.tag == "graphml":
        return _read_graphml(root)
    if root.tag == "network" and root.find("networkStructure") is not None:
        return _read_sndlib(root)
    if root.tag == "gexf":
        return _read_gexf(root)
    raise UnknownFormatError(f"it is XML that starts with {quoted(root.tag)}")


def _only_graph(root: Element) -> Element:
    graphs = root.findall("graph")
    if len(graphs) != 1:
        raise InputError(f"expected one <graph>, found {len(graphs)}")
    return graphs[0]


def _read_graphml(root: Element) -> RawGraph:
    content = _only_graph(root)
    if root.find(".//hyperedge") is not None:
        raise InputError("<hyperedge> is not read; use a node with a link to each end")
    graph = RawGraph("GraphML")
    names = {key.get("id", ""): key.get("attr.name", key.get("id", "")) for key in root.iter("key")}
    read_default_units(graph, _data(content, names))
    defaults = _defaults(root, "node", names)
    for number, node in enumerate(root.iter("node"), 1):
        with naming(f"node {number}"):
            key = required_name(node.attrib, "id")
            add_node(graph, key, _drawing(node) | defaults | _data(node, names))
    defaults = _defaults(root, "edge", names)
    usually = "true" if content.get("edgedefault") == "directed" else "false"
    for number, edge in enumerate(root.iter("edge"), 1):
        with naming(f"edge {number}"):
            source, target = (required_name(edge.attrib, end) for end in ("source", "target"))
            directed = edge.get("directed", usually) == "true"
            graph.add_edge(source, target, measures(graph, defaults | _data(edge, names)), directed)
    return graph


def _defaults(root: Element, kind: str, names: dict[str, str]) -> dict[str, Any]:
    defaults = {
        names[key.get("id", "")]: default.strip()
        for key in root.iter("key")
        if key.get("for", "all") in (kind, "all") and (default := key.findtext("default"))
    }
    return limited_defaults(defaults)


def _data(element: Element, names: dict[str, str]) -> dict[str, Any]:
    return {
        names.get(data.get("key", ""), data.get("key", "")): (data.text or "").strip()
        for data in element.findall("data")
    }


def _drawing(node: Element) -> dict[str, Any]:
    """yEd keeps a node's label and position inside its shape."""
    geometry = node.find("data/*/Geometry")
    label = node.findtext("data/*/NodeLabel")
    return {"label": label, **({} if geometry is None else geometry.attrib)}


def _read_gexf(root: Element) -> RawGraph:
    """NetworkX's reader would invent a node for a mistyped end, and merge those with one id."""
    content, graph = _only_graph(root), RawGraph("GEXF")
    if content.get("mode") == "dynamic":
        graph.warn("the graph changes over time; all its nodes and edges are taken together")
    values_of = _gexf_values(content, "node")
    for number, node in enumerate(content.iter("node"), 1):
        with naming(f"node {number}"):
            position = {key: each.get(key) for each in node.findall("position") for key in "xy"}
            attributes = position | values_of(node) | {"label": node.get("label")}
            add_node(graph, required_name(node.attrib, "id"), attributes)
    values_of = _gexf_values(content, "edge")
    for number, edge in enumerate(content.iter("edge"), 1):
        with naming(f"edge {number}"):
            source, target = (required_name(edge.attrib, end) for end in ("source", "target"))
            own = {key: edge.get(key) for key in ("weight", "label")}
            stated = measures(graph, own | values_of(edge), label="label")
            directed = edge.get("type", content.get("defaultedgetype")) == "directed"
            graph.add_edge(source, target, stated, directed)
    return graph


def _gexf_values(content: Element, kind: str) -> Callable[[Element], dict[str, Any]]:
    declared = content.findall(f"attributes[@class='{kind}']/attribute")
    titles = {each.get("id", ""): each.get("title", each.get("id", "")) for each in declared}
    defaults = limited_defaults(
        {
            titles[each.get("id", "")]: text
            for each in declared
            if (text := each.findtext("default"))
        }
    )

    def values_of(element: Element) -> dict[str, Any]:
        values = dict(defaults)
        for each in (*element.findall("attvalues/attvalue"), *element.findall("attvalue")):
            key = each.get("for", each.get("id", ""))
            values[titles.get(key, key)] = each.get("value")
        return values

    return values_of


def _read_sndlib(root: Element) -> RawGraph:
    graph = RawGraph("SNDlib XML")
    graph.geographic = root.find(".//nodes[@coordinatesType='geographical']") is not None
    for number, node in enumerate(root.iterfind("networkStructure/nodes/node"), 1):
        with naming(f"node {number}"):
            point = None
            if node.find("coordinates") is not None:
                point = _number(node, "coordinates/x"), _number(node, "coordinates/y")
                graph.use("coordinates", "position", "degrees" if graph.geographic else "any unit")
            graph.add_node(required_name(node.attrib, "id"), point=point)
    for number, link in enumerate(root.iterfind("networkStructure/links/link"), 1):
        with naming(f"link {number}"):
            stated = link.find("preInstalledModule") is not None
            capacity = _number(link, "preInstalledModule/capacity") if stated else None
            if stated:
                graph.use("preInstalledModule/capacity", "capacity", "Mbps assumed")
            _record_unread(graph, "links", link, "preInstalledModule/capacity")
            graph.add_edge(*_ends(link), Measures(capacity), directed=True)
    for number, demand in enumerate(root.iterfind("demands/demand"), 1):
        with naming(f"demand {number}"):
            graph.use("demandValue", "demand", "any unit")
            _record_unread(graph, "demands", demand, "demandValue")
            graph.add_demand(*_ends(demand), _number(demand, "demandValue"))
    return graph


def _record_unread(graph: RawGraph, owner: str, element: Element, read: str) -> None:
    texts = {
        child.tag if leaf is child else f"{child.tag}/{leaf.tag}": leaf.text
        for child in element
        for leaf in child.iter()
    }
    texts.pop(read, None)
    record_ignored(graph, owner, texts, ("source", "target"))


def _ends(element: Element) -> tuple[str, str]:
    return element.findtext("source", "").strip(), element.findtext("target", "").strip()


def _number(element: Element, path: str) -> float:
    with naming(path):
        return as_number(element.findtext(path, ""))
