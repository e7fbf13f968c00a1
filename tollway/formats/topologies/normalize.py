"""Make a simple graph with unique names from what a file states, and say what was done."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from math import asin, cos, dist, radians, sin, sqrt

from tollway.errors import InputError
from tollway.formats.text import loosened
from tollway.formats.topologies.raw_graph import Edge, Measures, Point, RawGraph
from tollway.topology.scenario import MAX_LINKS, MAX_NAME

_NO_LABEL = ("", "None", "?")
_EARTH_DIAMETER_KM = 12_742
Ends = tuple[str, str]


@dataclass(frozen=True)
class Topology:
    """A network without data centres or costs."""

    format: str
    switches: dict[str, Point | None]
    links: dict[Ends, Measures]
    demands: dict[Ends, float]
    notes: list[str]


def normalize(graph: RawGraph) -> Topology:
    if not graph.nodes:
        raise InputError("has no nodes")
    notes = list(graph.notes)
    names = _unique_names(graph, notes)
    links = _merged_links(graph, notes)
    if not any(each.length for each in links.values()):
        links = {ends: each._replace(length=_span(graph, ends)) for ends, each in links.items()}
    demands: dict[Ends, float] = defaultdict(float)
    for source, target, value in graph.demands:
        if value and source != target:
            demands[names[source], names[target]] += value
    return Topology(
        graph.format,
        {names[key]: node.point for key, node in graph.nodes.items()},
        {(names[source], names[target]): each for (source, target), each in links.items()},
        dict(demands),
        notes,
    )


def counted(count: int, noun: str) -> str:
    plural = noun + ("es" if noun.endswith("ch") else "s")
    return f"{count:,} {noun if count == 1 else plural}"


def _unique_names(graph: RawGraph, notes: list[str]) -> dict[str, str]:
    labels = {key: _readable(node.label) for key, node in graph.nodes.items()}
    stated = set(labels.values())
    taken: set[str] = set()
    last_number: dict[str, int] = {}
    names: dict[str, str] = {}
    renamed = []
    for key, label in labels.items():
        name = stem = _readable(f"node-{key}") if label in _NO_LABEL else label
        while name in taken or (name != label and name in stated):
            last_number[stem] = last_number.get(stem, 1) + 1
            name = f"{stem}-{last_number[stem]}"
        if name != label:
            renamed.append(name)
        taken.add(name)
        names[key] = name
    if renamed:
        shown = ", ".join(renamed[:3]) + (", …" if len(renamed) > 3 else "")
        notes.append(
            f"named {counted(len(renamed), 'node')} with no label or a repeated one: {shown}"
        )
    return names


def _readable(label: str) -> str:
    """One printable line, short enough to take a number."""
    words = loosened(label)
    return "".join(filter(str.isprintable, words))[: MAX_NAME - 8].strip()


def _merged_links(graph: RawGraph, notes: list[str]) -> dict[Ends, Measures]:
    groups: dict[frozenset[str], list[Edge]] = defaultdict(list)
    for edge in graph.edges:
        if edge.source != edge.target:
            groups[frozenset(edge[:2])].append(edge)
    if len(groups) > MAX_LINKS:
        raise InputError(f"more links than the limit of {MAX_LINKS:,}")
    kept = sum(map(len, groups.values()))
    paired = sum(
        len({edge.source for edge in group if edge.directed}) == 2 for group in groups.values()
    )
    if loops := len(graph.edges) - kept:
        notes.append(f"dropped {counted(loops, 'self loop')}")
    if paired:
        notes.append(f"joined the two directions of {counted(paired, 'link')}")
    if parallel := kept - len(groups) - paired:
        notes.append(f"merged {counted(parallel, 'parallel link')}")
    return {(group[0].source, group[0].target): _merged(group) for group in groups.values()}


def _merged(edges: list[Edge]) -> Measures:
    """Parallel capacities add up. Of two directions the smaller holds."""
    if len(edges) == 1:
        return edges[0].measures
    capacities = [
        sum(
            edge.measures.capacity or 0 for edge in edges if edge.source == end or not edge.directed
        )
        for end in edges[0][:2]
    ]
    return Measures(
        _least(capacity or None for capacity in capacities),
        _least(edge.measures.delay for edge in edges),
        _least(edge.measures.length for edge in edges),
    )


def _least(values: Iterable[float | None]) -> float | None:
    return min((value for value in values if value is not None), default=None)


def _span(graph: RawGraph, ends: Ends) -> float | None:
    start, end = (graph.nodes[key].point for key in ends)
    if start is None or end is None:
        return None
    if not graph.geographic:
        return dist(start, end)
    (start_east, start_north), (end_east, end_north) = map(radians, start), map(radians, end)
    across = cos(start_north) * cos(end_north) * sin((end_east - start_east) / 2) ** 2
    haversine = sin((end_north - start_north) / 2) ** 2 + across
    return _EARTH_DIAMETER_KM * asin(sqrt(min(max(haversine, 0), 1)))
