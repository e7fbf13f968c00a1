"""Scenarios on real topologies."""

from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean

from tollway.errors import InputError, unknown
from tollway.formats.topologies import Topology
from tollway.formats.topologies.summary import components
from tollway.topology.populate import Draws, Plain, datacenter_count, populate
from tollway.topology.scenario import Scenario
from tollway.topology.settings import ScenarioSettings


def scenario_on(
    topology: Topology,
    *,
    seed: int = 0,
    settings: ScenarioSettings | None = None,
    datacenters: Sequence[str] = (),
    costs_from_length: bool = False,
) -> Scenario:
    """Add data centres, functions and costs. `datacenters` names their switches, else drawn."""
    draws = Draws(settings or ScenarioSettings(), seed)
    for name in datacenters:
        if name not in topology.switches:
            raise InputError(f"datacenter: {unknown('switch', name, topology.switches)}")
    switches: list[Plain] = [
        {"name": name, "x": point[0], "y": point[1]} if point else {"name": name}
        for name, point in topology.switches.items()
    ]
    links: list[Plain] = []
    for ends, measures in topology.links.items():
        stated = {"ends": ends, "capacity": measures.capacity, "delay": measures.delay}
        links.append({key: value for key, value in stated.items() if value is not None})
    if costs_from_length:
        for link, cost in zip(links, _costs_from_length(topology, draws.settings), strict=True):
            link["cost"] = cost
    demands = [
        {"source": source, "destination": destination, "value": value}
        for (source, destination), value in topology.demands.items()
    ]
    return populate(
        switches, links, datacenters or _draw_datacenter_switches(topology, draws), draws, demands
    )


def with_demands(topology: Topology, matrix: Topology) -> Topology:
    """Take the demands from another file that has the same names."""
    if not matrix.demands:
        raise InputError("holds no demands")
    for name in (name for ends in matrix.demands for name in ends):
        if name not in topology.switches:
            raise InputError(f"demands: {unknown('switch', name, topology.switches)}")
    return replace(topology, demands=matrix.demands)


def without_capacities(topology: Topology) -> Topology:
    links = {ends: measures._replace(capacity=None) for ends, measures in topology.links.items()}
    return replace(topology, links=links)


def _draw_datacenter_switches(topology: Topology, draws: Draws) -> list[str]:
    """The largest part comes first: a data centre on a lone switch would serve nobody."""
    count = datacenter_count(len(topology.switches), draws.settings)
    chosen: list[str] = []
    for part in components(topology.switches, topology.links):
        if len(chosen) < count:
            chosen += draws.datacenter_switches(part, count - len(chosen))
    return chosen


def _costs_from_length(topology: Topology, settings: ScenarioSettings) -> list[float]:
    """Proportional to length, with the same mean as drawn costs. An unknown length is average."""
    lengths = [measures.length for measures in topology.links.values()]
    mean = fmean([length for length in lengths if length is not None] or [0])
    if not mean:
        raise InputError("has no lengths or coordinates to take link costs from")
    middle = fmean(settings.link_cost)
    return [float(f"{middle * (1 if length is None else length / mean):.4g}") for length in lengths]
