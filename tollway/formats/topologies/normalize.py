"""Make a simple graph with unique names from what a file states, and say what was done."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from math import asin, cos, dist, radians, sin, sqrt

from tollway.errors import InputError
from tollway.formats.text import loosened
from tollway.formats.topologies.raw_graph import Edge, Measures, Point, Ports, RawGraph, node_key
from tollway.topology.scenario import MAX_LINKS, MAX_NAME, Host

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
    """What was done to the network, and what is doubtful."""
    attribute_notes: list[str] = field(default_factory=list)
    """Which columns and attributes were used, and which numbers were not."""
    hosts: list[Host] = field(default_factory=list)
    dpids: dict[str, int] = field(default_factory=dict)
    ports: dict[Ends, Ports] = field(default_factory=dict)
    geographic: bool = False
    ends_are_positions: bool = False


def normalize(graph: RawGraph) -> Topology:
    if not graph.nodes:
        raise InputError("has no nodes")
    notes = list(graph.notes)
    names = _unique_names(graph, notes)
    if hosts := [names[node_key(key)] for key in graph.marked_as_hosts]:
        notes.append(
            f"warning: made a switch of {counted(len(hosts), 'node')} that the file calls a host: "
            f"{listed(hosts)}. To change that, edit the scenario's `switches` and `hosts`"
        )
    edges = _merged_edges(graph, notes)
    links = {edge[:2]: edge.measures for edge in edges}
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
        _attribute_notes(graph),
        [
            host.model_copy(update={"switch": names[node_key(host.switch)]})
            for host in graph.hosts.values()
        ],
        {names[key]: dpid for dpid, key in graph.node_with_dpid.items()},
        {(names[edge.source], names[edge.target]): edge.ports for edge in edges if edge.ports},
        graph.geographic,
        graph.ends_are_positions,
    )


def _attribute_notes(graph: RawGraph) -> list[str]:
    used: dict[str, list[str]] = defaultdict(list)
    for name, meaning, unit in graph.used:
        used[meaning].append(_readable(name) + (f" ({unit})" if unit else ""))
    ignored: dict[str, list[str]] = defaultdict(list)
    for owner, name in graph.ignored:
        ignored[owner].append(_readable(name))
    return [
        *(f"used as {meaning}: {listed(names, 50)}" for meaning, names in used.items()),
        *(f"ignored on {owner}: {listed(names, 50)}" for owner, names in ignored.items()),
    ]


def listed(items: list[str], most: int = 3) -> str:
    return ", ".join(items[:most]) + (", …" if len(items) > most else "")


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
        shown = listed(renamed)
        notes.append(
            f"named {counted(len(renamed), 'node')} with no label or a repeated one: {shown}"
        )
    return names


def _readable(label: str) -> str:
    """One printable line, short enough to take a number."""
    words = loosened(label)
    return "".join(filter(str.isprintable, words))[: MAX_NAME - 8].strip()


def _merged_edges(graph: RawGraph, notes: list[str]) -> list[Edge]:
    groups: dict[frozenset[str], list[Edge]] = defaultdict(list)
    for edge in graph.edges:
        if edge.source != edge.target:
            groups[frozenset(edge[:2])].append(edge)
    if len(groups) > MAX_LINKS:
        raise InputError(f"more links than the limit of {MAX_LINKS:,}")
    if not graph.multigraph and all(map(_is_mirrored, groups.values())):
        for group in groups.values():
            group[:] = [edge._replace(directed=True) for edge in group]
    kept = sum(map(len, groups.values()))
    paired = sum(
        len({edge.source for edge in group if edge.directed}) == 2 for group in groups.values()
    )
    if loops := len(graph.edges) - kept:
        notes.append(f"dropped {counted(loops, 'self loop')}")
    if paired:
        notes.append(f"joined the two directions of {counted(paired, 'link')}")
    # A scenario has one pair of ports for two switches, so further cables would carry nothing.
    spare = sum(len(group) - 1 for group in groups.values() if group[0].ports)
    if spare:
        notes.append(f"warning: left out {counted(spare, 'parallel link')}; each first one is kept")
    if parallel := kept - len(groups) - paired - spare:
        notes.append(f"merged {counted(parallel, 'parallel link')}")
    return [
        group[0] if group[0].ports else group[0]._replace(measures=_merged(group))
        for group in groups.values()
    ]


def _is_mirrored(edges: list[Edge]) -> bool:
    """If all links are so, a file lists both directions, whatever it calls itself."""
    return Counter(edge[:3] for edge in edges) == Counter(
        (edge.target, edge.source, edge.measures) for edge in edges
    )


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
    return kilometres_between(start, end) if graph.geographic else dist(start, end)


def kilometres_between(start: Point, end: Point) -> float:
    (start_east, start_north), (end_east, end_north) = map(radians, start), map(radians, end)
    across = cos(start_north) * cos(end_north) * sin((end_east - start_east) / 2) ** 2
    haversine = sin((end_north - start_north) / 2) ** 2 + across
    return _EARTH_DIAMETER_KM * asin(sqrt(min(max(haversine, 0), 1)))
