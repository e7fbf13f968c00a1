"""Scenarios on real topologies."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import isclose
from os import PathLike
from pathlib import Path
from statistics import fmean
from typing import Any, Literal, NamedTuple

import numpy as np

from tollway.errors import InputError, quoted, unknown
from tollway.formats.files import naming
from tollway.formats.text import log
from tollway.formats.topologies import Topology, read_topology
from tollway.formats.topologies.node_link import read_networkx
from tollway.formats.topologies.normalize import (
    Ends,
    counted,
    kilometres_between,
    listed,
    normalize,
)
from tollway.formats.topologies.raw_graph import components
from tollway.formats.topologies.summary import summarise
from tollway.topology import link_costs
from tollway.topology.populate import Draws, Plain, datacenter_count, populate
from tollway.topology.scenario import Scenario
from tollway.topology.settings import ScenarioSettings

_UNPROFITABLE_SHARE_TO_WARN = 0.25
_FIBRE_KM_PER_MS = 200


class LoadedTopology(NamedTuple):
    """What `import_topology` reads from files. A sweep reads it once, and imports it many times."""

    name: str
    topology: Topology
    notes: list[str]


def import_topology(
    source: str | Path | Any,
    *,
    seed: int = 0,
    settings: ScenarioSettings | None = None,
    datacenters: Sequence[str] = (),
    costs: Literal["drawn", "length"] = "drawn",
    delays: Literal["drawn", "distance"] = "drawn",
    scale_costs: bool = False,
    demands: str | Path | None = None,
    ignore_capacities: bool = False,
    on_note: Callable[[str], object] | None = None,
) -> Scenario:
    """A scenario on a topology file, a `topohub:` key or a NetworkX graph, as `tollway import`.

    `on_note` gets each line that the command prints about the input. Without it, warnings are
    logged.

    >>> import networkx
    >>> scenario = import_topology(networkx.cycle_graph(4), datacenters=["2"])
    >>> len(scenario.links), scenario.datacenters[0].switch
    (4, '2')
    """
    if costs not in ("drawn", "length"):
        raise InputError(f"costs: should be 'drawn' or 'length', not {quoted(costs)}")
    if delays not in ("drawn", "distance"):
        raise InputError(f"delays: should be 'drawn' or 'distance', not {quoted(delays)}")
    loaded = source if isinstance(source, LoadedTopology) else load_topology(source, demands)
    name, topology, notes = loaded.name, loaded.topology, list(loaded.notes)
    with naming(name):
        if delays == "distance":
            is_drawn = settings is not None and settings.link_delay is not None
            topology, remark = _with_delays_from_distance(topology, is_drawn)
            notes += [f"{name}: {remark}"] * bool(remark)
        scenario = scenario_on(
            without_capacities(topology) if ignore_capacities else topology,
            seed=seed,
            settings=settings,
            datacenters=[datacenters] if isinstance(datacenters, str) else [*map(str, datacenters)],
            costs_from_length=costs == "length",
        )
    scenario, remark = _review_link_costs(scenario, scale_costs)
    for note in notes + [f"{name}: {remark}"] * bool(remark):
        (on_note or (log.warning if ": warning: " in note else log.info))(note)
    return scenario


def load_topology(source: Any, demands: str | Path | None = None) -> LoadedTopology:
    name, topology = _load(source)
    notes = [f"{name}: {note}" for note in summarise(topology).notes]
    if topology.demands and not topology.links:
        raise InputError(f"{name}: holds only demands; import a topology, with it as --demands")
    if demands:
        matrix = read_topology(demands)
        notes += [f"{demands}: {note}" for note in (*matrix.attribute_notes, *matrix.notes)]
        with naming(demands):
            topology = with_demands(topology, matrix)
    return LoadedTopology(name, topology, notes)


def _load(source: Any) -> tuple[str, Topology]:
    if isinstance(source, str | PathLike):
        return str(source), read_topology(str(source))
    if not hasattr(source, "is_multigraph"):
        raise InputError(f"expected a path or a NetworkX graph, not {quoted(source)}")
    with naming("graph"):
        return "graph", normalize(read_networkx(source))


def _review_link_costs(scenario: Scenario, scale: bool) -> tuple[Scenario, str]:
    """The scenario, with its link costs scaled if that is asked for, and what to tell the user."""
    factors = link_costs.break_even_factors(scenario)
    if not len(factors):
        return scenario, ""
    share = link_costs.UNPROFITABLE_SHARE_WHEN_SCALED
    factor = min(float(f"{np.quantile(factors, share):.2g}"), 1)
    if scale and factor == 1:
        return scenario, "link costs suit this network as they are"
    if scale:
        scaled = link_costs.with_scaled_link_costs(scenario, factor)
        return scaled, f"multiplied the link costs by {factor:g}"
    if (unprofitable := (factors <= 1).mean()) < _UNPROFITABLE_SHARE_TO_WARN:
        return scenario, ""
    return scenario, (
        f"warning: about {unprofitable:.0%} of ordinary requests will be unprofitable, because the "
        f"link costs suit shorter routes. --scale-costs multiplies them by {factor:g}, "
        f"which leaves about {share:.0%}"
    )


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
        {
            "name": name,
            "dpid": topology.dpids.get(name),
            **dict(zip("xy", point or (), strict=False)),
        }
        for name, point in topology.switches.items()
    ]
    links: list[Plain] = []
    for ends, measures in topology.links.items():
        stated: Plain = {"ends": ends, "capacity": measures.capacity, "delay": measures.delay}
        stated["ports"] = topology.ports.get(ends)
        links.append({key: value for key, value in stated.items() if value is not None})
    if costs_from_length:
        for link, cost in zip(links, _costs_from_length(topology, draws.settings), strict=True):
            link["cost"] = cost
    demands = [
        {"source": source, "destination": destination, "value": value}
        for (source, destination), value in topology.demands.items()
    ]
    datacenters = datacenters or _draw_datacenter_switches(topology, draws)
    return populate(switches, links, datacenters, draws, demands, topology.hosts)


def with_demands(topology: Topology, matrix: Topology) -> Topology:
    """Take the demands from another file that has the same names, or positions for names."""
    if not matrix.demands:
        raise InputError("holds no demands")
    names = {
        str(position) if matrix.ends_are_positions else name: name
        for position, name in enumerate(topology.switches)
    }
    for end in (end for ends in matrix.demands for end in ends):
        if end not in names:
            beyond = f"there is no switch number {end}; the topology has {len(names):,}, from 0"
            cause = beyond if matrix.ends_are_positions else unknown("switch", end, names)
            raise InputError(f"demands: {cause}")
    demands = {(names[near], names[far]): value for (near, far), value in matrix.demands.items()}
    return replace(topology, demands=demands)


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


def _with_delays_from_distance(topology: Topology, rest_is_drawn: bool) -> tuple[Topology, str]:
    """Links that state no delay get that of light in fibre, and the user may get a warning."""
    spans = _kilometres(topology)
    lacking = [ends for ends, measures in topology.links.items() if measures.delay is None]
    if lacking and not spans:
        raise InputError(
            "has no longitudes and latitudes to take delays from; --link-delay draws delays"
        )
    links = dict(topology.links)
    mean = fmean(spans.values() or [0])
    for ends in lacking:
        if ends in spans or not rest_is_drawn:
            delay = spans.get(ends, mean) / _FIBRE_KM_PER_MS
            links[ends] = links[ends]._replace(delay=float(f"{delay:.4g}"))
    remark = ""
    if unplaced := [" – ".join(ends) for ends in lacking if ends not in spans]:
        given = "drew a delay for" if rest_is_drawn else "gave the mean delay to"
        count = counted(len(unplaced), "link")
        remark = f"warning: {given} {count} with an end that has no coordinates: {listed(unplaced)}"
    return replace(topology, links=links), remark


def _kilometres(topology: Topology) -> dict[Ends, float]:
    """The great circle of each link whose ends are known to be places on the earth."""
    points = {name: point for name, point in topology.switches.items() if point}
    if any(abs(east) > 360 or abs(north) > 90 for east, north in points.values()):
        return {}
    spans = {
        (near, far): kilometres_between(points[near], points[far])
        for near, far in topology.links
        if near in points and far in points
    }
    # TopoHub does not call its positions degrees, but its lengths are their distances in km.
    stated = sum(topology.links[ends].length or 0 for ends in spans)
    return (
        spans if topology.geographic or isclose(stated, sum(spans.values()), rel_tol=0.02) else {}
    )
