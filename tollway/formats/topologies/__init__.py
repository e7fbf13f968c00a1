"""Read other tools' topology files. The content tells the format, not the name."""

import re
from pathlib import Path

from tollway.errors import InputError
from tollway.formats.documents import read_text
from tollway.formats.files import naming
from tollway.formats.scenarios import looks_like_scenario
from tollway.formats.topologies import (
    brite,
    containerlab,
    dot,
    gml,
    gtitm,
    inet,
    miniedit,
    ndnsim,
    repetita,
    sndlib,
)
from tollway.formats.topologies.edge_list import read_edge_list
from tollway.formats.topologies.node_link import read_node_link, topohub_file
from tollway.formats.topologies.normalize import Topology, normalize
from tollway.formats.topologies.raw_graph import RawGraph, UnknownFormatError
from tollway.formats.topologies.xml_formats import read_xml
from tollway.formats.yaml_json import looks_like_json, parse_json, without_comments

__all__ = ["Topology", "parse_topology", "read_source", "read_topology"]

_KNOWN_FORMATS = (
    "GML, GraphML, GEXF, Graphviz DOT, node-link JSON, MiniEdit, containerlab, ndnSIM, REPETITA, "
    "SNDlib, GT-ITM, BRITE, Inet, Rocketfuel and edge lists"
)
_TOPOHUB = "topohub:"
_READERS = (
    (re.compile(r"\A\s*<[?!a-zA-Z]"), read_xml),
    (dot.SIGNATURE, dot.read_dot),
    (gtitm.GB_SIGNATURE, gtitm.read_gb),
    (sndlib.SIGNATURE, sndlib.read_sndlib),
    (gml.SIGNATURE, gml.read_gml),
    (gtitm.ALT_SIGNATURE, gtitm.read_alt),
    (brite.SIGNATURE, brite.read_brite),
    (repetita.SIGNATURE, repetita.read_repetita),
    (ndnsim.SIGNATURE, ndnsim.read_ndnsim),
    (containerlab.SIGNATURE, containerlab.read_containerlab),
)


def read_topology(source: str | Path) -> Topology:
    """Read a file, or a network of TopoHub such as `topohub:sndlib/germany50`."""
    text = read_source(source)
    if looks_like_scenario(text):
        raise InputError(f"{source}: is a scenario already, not a topology")
    return parse_topology(text, source)


def read_source(source: str | Path) -> str:
    if str(source).startswith(_TOPOHUB):
        with naming(source):
            source = topohub_file(str(source).removeprefix(_TOPOHUB))
    return read_text(source)


def parse_topology(text: str, source: str | Path) -> Topology:
    with naming(source):
        try:
            return normalize(_raw_graph(text.replace("\xa0", " "), Path(source).name))
        except UnknownFormatError as error:
            raise InputError(
                f"is in no known format: {error}. Tollway reads {_KNOWN_FORMATS}"
            ) from None


def _raw_graph(text: str, file_name: str) -> RawGraph:
    if looks_like_json(text):
        tree = parse_json(without_comments(text))
        if miniedit.is_miniedit(tree):
            return miniedit.read_miniedit(tree)
        if isinstance(tree, dict) and "topology" in tree and "nodes" not in tree:
            return containerlab.read_containerlab(text)
        return read_node_link(tree)
    start = text[: 2**16]
    for signature, read in _READERS:
        if signature.search(start):
            return read(text)
    return inet.read_inet(text) or read_edge_list(text, file_name)
