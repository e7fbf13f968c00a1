"""A network as a file states it, before it is normalized. Every reader fills one in."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from tollway.errors import InputError, quoted, unknown
from tollway.formats.text import loosened
from tollway.topology.scenario import MAX_LINKS, MAX_NUMBER, MAX_SWITCHES

MAX_RECORDS = 5 * MAX_LINKS
MAX_LINE = 2**20
Point = tuple[float, float]


class Node(NamedTuple):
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


@dataclass
class RawGraph:
    format: str
    nodes: dict[str, Node] = field(default_factory=dict)
    edges: list[Edge] = field(default_factory=list)
    demands: list[tuple[str, str, float]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    geographic: bool = False
    """Points are longitude and latitude."""

    def add_node(self, key: str, label: str | None = None, point: Point | None = None) -> None:
        if (key := node_key(key)) in self.nodes:
            raise InputError(f"the node {quoted(key)} is defined twice")
        if len(self.nodes) == MAX_SWITCHES:
            raise InputError(f"more nodes than the limit of {MAX_SWITCHES:,}")
        if point and max(map(abs, point)) > MAX_NUMBER:
            raise InputError(f"a coordinate is beyond the limit of {MAX_NUMBER:g}")
        self.nodes[key] = Node(key if label is None else label, point)

    def add_edge(self, source: str, target: str, measures: Measures, directed: bool) -> None:
        source, target = self._known_ends(source, target)
        for name, value in zip(Measures._fields, measures, strict=True):
            _check_amount(name, value or 0)
        # Files write a capacity of zero where they know none.
        stated = measures._replace(capacity=measures.capacity or None)
        self.edges.append(Edge(source, target, stated, directed))

    def add_demand(self, source: str, target: str, value: float) -> None:
        source, target = self._known_ends(source, target)
        _check_amount("demand", value)
        self.demands.append((source, target, value))

    def compare_count(self, what: str, stated: str, found: int) -> None:
        if stated.lstrip("0") != str(found).lstrip("0"):
            self.notes.append(f"the header promises {stated} {what}, but the file has {found}")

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
