"""What `tollway check` says about a scenario or a topology."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tollway.formats.scenarios import looks_like_scenario, parse_scenario
from tollway.formats.topologies import Topology, parse_topology, read_source
from tollway.formats.topologies.normalize import counted
from tollway.formats.topologies.raw_graph import Measures
from tollway.topology.graph_models import component_labels


class Summary(NamedTuple):
    format: str
    switches: int
    links: int
    components: int
    notes: list[str]

    def __str__(self) -> str:
        counts = {"switch": self.switches, "link": self.links, "component": self.components}
        return ", ".join([self.format, *(counted(count, noun) for noun, count in counts.items())])


def inspect_file(source: str | Path) -> Summary:
    text = read_source(source)
    if not looks_like_scenario(text):
        return summarise(parse_topology(text, source))
    scenario = parse_scenario(text, source)
    switches = dict.fromkeys(switch.name for switch in scenario.switches)
    links = {link.ends: Measures() for link in scenario.links}
    return summarise(Topology("scenario", switches, links, demands={}, notes=[]))


def summarise(topology: Topology) -> Summary:
    parts = components(topology.switches, topology.links)
    notes = list(topology.notes)
    if len(parts) > 1:
        notes.append(
            f"warning: not connected; the largest of its {len(parts):,} parts has "
            f"{counted(len(parts[0]), 'switch')}. A request that cannot reach a data centre and "
            "its destination is refused as unreachable"
        )
    return Summary(topology.format, len(topology.switches), len(topology.links), len(parts), notes)


def components(switches: Iterable[str], links: Iterable[tuple[str, str]]) -> list[list[str]]:
    """The connected parts of a network, the largest first."""
    index = {name: number for number, name in enumerate(switches)}
    pairs = np.array([index[end] for ends in links for end in ends], np.int64).reshape(-1, 2)
    parts: dict[int, list[str]] = {}
    for name, label in zip(index, component_labels(len(index), pairs).tolist(), strict=True):
        parts.setdefault(label, []).append(name)
    return sorted(parts.values(), key=len, reverse=True)
