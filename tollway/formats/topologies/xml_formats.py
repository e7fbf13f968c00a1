"""GraphML and SNDlib's XML."""

from typing import Any
from xml.etree.ElementTree import Element, ParseError, TreeBuilder

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser

from tollway.errors import InputError, quoted
from tollway.formats.files import naming
from tollway.formats.numerals import as_number
from tollway.formats.topologies.attributes import add_node, measures, required_name
from tollway.formats.topologies.raw_graph import Measures, RawGraph
from tollway.formats.yaml_json import MAX_DEPTH, TOO_DEEP

MAX_ELEMENTS = 1_000_000
_MOST_DEFAULTS = 100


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
    if root.tag == "network":
        return _read_sndlib(root)
    raise InputError(f"is XML, but starts with {quoted(root.tag)}: neither GraphML nor SNDlib")


def _read_graphml(root: Element) -> RawGraph:
    graphs = root.findall("graph")
    if len(graphs) != 1:
        raise InputError(f"expected one <graph>, found {len(graphs)}")
    if root.find(".//hyperedge") is not None:
        raise InputError("<hyperedge> is not read; use a node with a link to each end")
    graph = RawGraph("GraphML")
    names = {key.get("id", ""): key.get("attr.name", key.get("id", "")) for key in root.iter("key")}
    defaults = _defaults(root, "node", names)
    for number, node in enumerate(root.iter("node"), 1):
        with naming(f"node {number}"):
            key = required_name(node.attrib, "id")
            add_node(graph, key, _drawing(node) | defaults | _data(node, names))
    defaults = _defaults(root, "edge", names)
    usually = "true" if graphs[0].get("edgedefault") == "directed" else "false"
    for number, edge in enumerate(root.iter("edge"), 1):
        with naming(f"edge {number}"):
            source, target = (required_name(edge.attrib, end) for end in ("source", "target"))
            directed = edge.get("directed", usually) == "true"
            graph.add_edge(source, target, measures(defaults | _data(edge, names)), directed)
    return graph


def _defaults(root: Element, kind: str, names: dict[str, str]) -> dict[str, Any]:
    defaults = {
        names[key.get("id", "")]: default.strip()
        for key in root.iter("key")
        if key.get("for", "all") in (kind, "all") and (default := key.findtext("default"))
    }
    if len(defaults) > _MOST_DEFAULTS:
        raise InputError(f"more keys with a default than the limit of {_MOST_DEFAULTS}")
    return defaults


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


def _read_sndlib(root: Element) -> RawGraph:
    graph = RawGraph("SNDlib XML")
    graph.geographic = root.find(".//nodes[@coordinatesType='geographical']") is not None
    for number, node in enumerate(root.iterfind("networkStructure/nodes/node"), 1):
        with naming(f"node {number}"):
            point = None
            if node.find("coordinates") is not None:
                point = _number(node, "coordinates/x"), _number(node, "coordinates/y")
            graph.add_node(required_name(node.attrib, "id"), point=point)
    for number, link in enumerate(root.iterfind("networkStructure/links/link"), 1):
        with naming(f"link {number}"):
            stated = link.find("preInstalledModule") is not None
            capacity = _number(link, "preInstalledModule/capacity") if stated else None
            graph.add_edge(*_ends(link), Measures(capacity), directed=True)
    for number, demand in enumerate(root.iterfind("demands/demand"), 1):
        with naming(f"demand {number}"):
            graph.add_demand(*_ends(demand), _number(demand, "demandValue"))
    return graph


def _ends(element: Element) -> tuple[str, str]:
    return element.findtext("source", "").strip(), element.findtext("target", "").strip()


def _number(element: Element, path: str) -> float:
    with naming(path):
        return as_number(element.findtext(path, ""))
