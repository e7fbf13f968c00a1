"""A network as a file states it, before it is normalized. Every reader fills one in."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tollway.errors import InputError, quoted, unknown
from tollway.formats.numerals import as_number, is_number
from tollway.formats.text import loosened
from tollway.topology.graph_models import component_labels
from tollway.topology.identifiers import MAX_PORT
from tollway.topology.scenario import MAX_LINKS, MAX_NUMBER, MAX_SWITCHES, Host
from tollway.validation import validated

MAX_RECORDS = 5 * MAX_LINKS
MAX_LINE = 2**20
_MOST_RECORDED = 1_000
Point = tuple[float, float]
Ports = tuple[int, int]
POSITION_COLUMNS = (("position", "any unit"),) * 2
LENGTH_COLUMN = ("length", "any unit")


class UnknownFormatError(InputError):
    """The message says why the file is not in the one format that it might have been in."""


class RawNode(NamedTuple):
    label: str
    point: Point | None


class Measures(NamedTuple):
    capacity: float | None = None
    """Mbps."""
    delay: float | None = None
    """Milliseconds."""
    length: float | None = None
    """A length or a routing weight, in the file's own unit."""


class Edge(NamedTuple):
    source: str
    target: str
    measures: Measures
    directed: bool
    """If so, a record the other way round is the same link, not a parallel one."""
    ports: Ports | None


@dataclass
class RawGraph:
    format: str
    nodes: dict[str, RawNode] = field(default_factory=dict)
    edges: list[Edge] = field(default_factory=list)
    demands: list[tuple[str, str, float]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    geographic: bool = False
    """Points are longitude and latitude."""
    multigraph: bool = False
    """The file says that each undirected edge is a link of its own."""
    ends_are_positions: bool = False
    """The file holds only demands, between the nodes of another file, counted from 0."""
    hosts: dict[str, Host] = field(default_factory=dict)
    marked_as_hosts: list[str] = field(default_factory=list)
    """Nodes whose type says so, in a format that gives hosts no ports or addresses."""
    node_with_dpid: dict[int, str] = field(default_factory=dict)
    default_units: dict[str, str] = field(default_factory=dict)
    """By measure: the unit of a number that names none."""
    used: dict[tuple[str, ...], None] = field(default_factory=dict)
    """Each column or attribute that was read, its meaning and its unit."""
    ignored: dict[tuple[str, str], None] = field(default_factory=dict)
    """What was not read: whose it is, such as `links`, and its name."""
    _taken: dict[object, str] = field(default_factory=dict)

    def use(self, name: str, meaning: str, unit: str = "") -> None:
        self.used[name, meaning, unit] = None

    def ignore(self, owner: str, name: str) -> None:
        if len(self.ignored) < _MOST_RECORDED:
            self.ignored[owner, name] = None

    def use_columns(
        self, owner: str, fields: list[str], first: int, *meanings: tuple[str, str]
    ) -> None:
        """Record a row's cells from `first` on: those with `meanings`, then ignored numbers."""
        for position, cell in enumerate(fields[first:], first):
            name = f"column {position + 1}"
            if position - first < len(meanings):
                self.use(f"{name} of the {owner}", *meanings[position - first])
            elif (owner, name) not in self.ignored and is_number(cell):
                self.ignore(owner, name)

    def warn(self, text: str) -> None:
        self.notes.append(f"warning: {text}")

    def mention_node(self, key: str) -> None:
        """Add a node unless it is there."""
        if node_key(key) not in self.nodes:
            self.add_node(key)

    def set_dpid(self, key: str, dpid: int) -> None:
        self._take(f"the datapath id {dpid:#x}", key)
        self.node_with_dpid[dpid] = node_key(key)

    def add_host(self, **stated: object) -> None:
        host = validated(Host, stated, f"host {quoted(stated['name'])}")
        self._take(f"the address {host.ip}", host.name)
        if host.port:
            self._take(f"port {host.port} of {quoted(host.switch)}", host.name)
        self.hosts[host.name] = host

    def _take(self, what: str, taker: str) -> None:
        if what in self._taken:
            raise InputError(f"{quoted(self._taken[what])} and {quoted(taker)} both have {what}")
        self._taken[what] = taker

    def add_node(self, key: str, label: str | None = None, point: Point | None = None) -> None:
        if (key := node_key(key)) in self.nodes:
            raise InputError(f"the node {quoted(key)} is defined twice")
        if len(self.nodes) == MAX_SWITCHES:
            raise InputError(f"more nodes than the limit of {MAX_SWITCHES:,}")
        if point and max(map(abs, point)) > MAX_NUMBER:
            raise InputError(f"a coordinate is beyond the limit of {MAX_NUMBER:g}")
        self.nodes[key] = RawNode(key if label is None else label, point)

    def add_edge(
        self,
        source: str,
        target: str,
        measures: Measures,
        directed: bool,
        ports: Ports | None = None,
    ) -> None:
        source, target = self._known_ends(source, target)
        for (near, far), port in zip(
            ((source, target), (target, source)), ports or (), strict=False
        ):
            self._take(f"port {port} of {quoted(near)}", far)
        for name, value in zip(Measures._fields, measures, strict=True):
            _check_amount(name, value or 0)
        # Files write a capacity of zero where they know none.
        stated = measures._replace(capacity=measures.capacity or None)
        self.edges.append(Edge(source, target, stated, directed, ports))

    def add_demand(self, source: str, target: str, value: float) -> None:
        source, target = self._known_ends(source, target)
        _check_amount("demand", value)
        self.demands.append((source, target, value))

    def compare_count(self, what: str, stated: str, found: int) -> None:
        if stated.lstrip("0") != str(found).lstrip("0"):
            self.warn(f"the header promises {stated} {what}, but the file has {found}")

    def _known_ends(self, source: str, target: str) -> tuple[str, str]:
        if len(self.edges) + len(self.demands) == MAX_RECORDS:
            raise InputError(f"more links and demands than the limit of {MAX_RECORDS:,}")
        ends = node_key(source), node_key(target)
        for end in ends:
            if end not in self.nodes:
                raise InputError(unknown("node", end, self.nodes))
        return ends


def node_key(name: str) -> str:
    """Names that look the same are one node."""
    return name if name.isascii() else loosened(name)


def as_port(value: object) -> int:
    if not (port := as_number(value)).is_integer() or not 1 <= port <= MAX_PORT:
        raise InputError(f"a port is a whole number from 1 to {MAX_PORT:,}, not {quoted(value)}")
    return int(port)


def _check_amount(name: str, value: float) -> None:
    if not 0 <= value <= MAX_NUMBER:
        raise InputError(f"{name}: should be between 0 and {MAX_NUMBER:g}, not {value:g}")


def content_lines(text: str, comments: tuple[str, ...] = ("#",)) -> Iterator[tuple[str, str]]:
    """The place and the trimmed text of each line that is neither blank nor a comment."""
    if text.count("\n") > 2 * MAX_RECORDS:
        raise InputError(f"more lines than the limit of {2 * MAX_RECORDS:,}")
    for number, line in enumerate(text.split("\n"), 1):
        if len(line) > MAX_LINE:
            raise InputError(f"line {number}: longer than the limit of {MAX_LINE:,} characters")
        if (line := line.strip()) and not line.startswith(comments):
            yield f"line {number}", line


def require_fields(fields: list[str], *names: str) -> None:
    if len(fields) < len(names):
        raise InputError(f"expected {', '.join(names)}, not {quoted(' '.join(fields))}")


def components(switches: Iterable[str], links: Iterable[tuple[str, str]]) -> list[list[str]]:
    """The connected parts of a network, the largest first."""
    index = {name: number for number, name in enumerate(switches)}
    pairs = np.array([index[end] for ends in links for end in ends], np.int64).reshape(-1, 2)
    parts: dict[int, list[str]] = {}
    for name, label in zip(index, component_labels(len(index), pairs).tolist(), strict=True):
        parts.setdefault(label, []).append(name)
    return sorted(parts.values(), key=len, reverse=True)
