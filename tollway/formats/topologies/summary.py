"""What `tollway check` and `tollway import` say about a scenario or a topology."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from tollway.errors import quoted
from tollway.formats.scenarios import looks_like_scenario, parse_scenario
from tollway.formats.topologies import Topology, parse_topology, read_source
from tollway.formats.topologies.normalize import Ends, counted, kilometres_between, listed
from tollway.formats.topologies.raw_graph import Measures, components

_PLAUSIBLE = {"capacity": (0.001, 9_999_999, "Mbps"), "delay": (0, 700, "ms")}
"""From a kilobit to ten terabits a second; at most a geostationary satellite's round trip."""
_LIGHT_KM_PER_MS = 299.79
_LEEWAY = 10
"""Coordinates are rough and delays are rounded, but a wrong unit is off by a thousand."""


class Summary(NamedTuple):
    format: str
    switches: int
    links: int
    components: int
    notes: list[str]
    hosts: int
    demands: int

    def __str__(self) -> str:
        counts = {"switch": self.switches, "link": self.links, "component": self.components}
        extras = {"host": self.hosts, "demand": self.demands}
        counts |= {noun: count for noun, count in extras.items() if count}
        return ", ".join([self.format, *(counted(count, noun) for noun, count in counts.items())])


def inspect_file(source: str | Path) -> Summary:
    text = read_source(source)
    if not looks_like_scenario(text):
        return summarise(parse_topology(text, source))
    scenario = parse_scenario(text, source)
    switches = dict.fromkeys(switch.name for switch in scenario.switches)
    links = {link.ends: Measures(link.capacity or None, link.delay) for link in scenario.links}
    demands = {(each.source, each.destination): each.value for each in scenario.demands}
    hosts = list(scenario.hosts or ())
    return summarise(Topology("scenario", switches, links, demands, notes=[], hosts=hosts))


def summarise(topology: Topology) -> Summary:
    parts = components(topology.switches, topology.links)
    warnings = [*_implausible_values(topology), *_similar_names(topology)]
    notes = [*topology.attribute_notes, *topology.notes, *(f"warning: {each}" for each in warnings)]
    if topology.demands and not topology.links:
        notes.append("holds only demands, for `tollway import TOPOLOGY --demands`")
    elif len(parts) > 1:
        notes.append(
            f"warning: not connected; the largest of its {len(parts):,} parts has "
            f"{counted(len(parts[0]), 'switch')}. A request that cannot reach a data centre and "
            "its destination is refused as unreachable"
        )
    sizes = len(topology.switches), len(topology.links), len(parts)
    return Summary(topology.format, *sizes, notes, len(topology.hosts), len(topology.demands))


def _implausible_values(topology: Topology) -> Iterator[str]:
    for measure, (low, high, unit) in _PLAUSIBLE.items():
        values = {ends: getattr(each, measure) for ends, each in topology.links.items()}
        if odd := [ends for ends, value in values.items() if value and not low <= value <= high]:
            value = f"{values[odd[0]]:,.10g} {unit}"
            yield f"{_links(odd)} has a {measure} of {value}, which no network has; check the unit"
    if not topology.geographic:
        return
    points = {name: point for name, point in topology.switches.items() if point}
    if outside := [quoted(name) for name, (x, y) in points.items() if abs(x) > 360 or abs(y) > 90]:
        yield f"the longitude and latitude of {listed(outside)} are not on the globe"
    elif fast := [
        (near, far)
        for (near, far), each in topology.links.items()
        if each.delay and near in points and far in points
        if kilometres_between(points[near], points[far]) > _LEEWAY * _LIGHT_KM_PER_MS * each.delay
    ]:
        delay = topology.links[fast[0]].delay
        yield f"{_links(fast)} has a delay of {delay:g} ms, far faster than light; check the unit"


def _links(ends: list[Ends]) -> str:
    others = f", like {len(ends) - 1:,} more," if ends[1:] else ""
    return f"the link from {quoted(ends[0][0])} to {quoted(ends[0][1])}{others}"


def _similar_names(topology: Topology) -> Iterator[str]:
    spellings = defaultdict(list)
    for name in topology.switches:
        spellings[name.casefold()].append(quoted(name))
    if groups := [" and ".join(names[:3]) for names in spellings.values() if names[1:]]:
        yield f"these differ only in case, and are separate switches: {listed(groups)}"
