"""A way round each link, for the moment between its failure and the requests' new routes."""

from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple
from zlib import crc32

import networkx as nx

from tollway.controller.dataplane import Segment
from tollway.topology.health import Health
from tollway.topology.identifiers import MAX_VLAN
from tollway.topology.inventory import Inventory

Arc = tuple[str, str]
"""A link in one direction."""


class Detour(NamedTuple):
    switches: Segment
    vlan: int
    """No other detour has it on any of the same arcs."""


def plan_detours(
    inventory: Inventory, health: Health, installed: Mapping[Arc, Detour]
) -> dict[Arc, Detour]:
    """For each arc, the way between its ends with the fewest working links, if there is one.

    The same network and health give the same detours, so that a restart changes none. The
    exception is a disconnected switch: it keeps the `installed` detours and can get no new one.
    """
    working = nx.Graph()
    working.add_nodes_from(sorted(inventory.switches))
    working.add_edges_from(sorted(inventory.links.keys() - health.links.keys()))
    working.remove_edges_from(list(working.edges(health.dead_switches)))
    disconnected = health.disconnected_switches.keys()
    reachable = working.copy() if disconnected else working
    reachable.remove_edges_from(list(reachable.edges(disconnected)))

    detours: dict[Arc, Detour] = {}
    wanted: dict[Arc, Segment] = {}
    for link in sorted(inventory.links):
        way = _way_round(working, link)
        for arc, step in ((link, 1), (link[::-1], -1)):
            old = installed.get(arc)
            is_usable = old and all(working.has_edge(*hop) for hop in pairwise(old.switches))
            if old and is_usable and not disconnected.isdisjoint((*way, *old.switches)):
                detours[arc] = old
            elif chosen := way if disconnected.isdisjoint(way) else _way_round(reachable, link):
                wanted[arc] = chosen[::step]

    taken = {(hop, each.vlan) for each in detours.values() for hop in pairwise(each.switches)}
    for arc, way in wanted.items():
        # An id that follows from the way stays the same when other detours come and go.
        first = crc32(repr(way).encode())
        for vlan in ((first + turn) % MAX_VLAN + 1 for turn in range(MAX_VLAN)):
            if taken.isdisjoint(uses := {(hop, vlan) for hop in pairwise(way)}):
                taken |= uses
                detours[arc] = Detour(way, vlan)
                break
    return detours


def _way_round(graph: "nx.Graph[str]", link: Arc) -> Segment:
    """Empty if there is none."""
    has_link = graph.has_edge(*link)
    view = nx.restricted_view(graph, (), [link]) if has_link else graph
    try:
        return tuple(nx.bidirectional_shortest_path(view, *link))
    except nx.NetworkXNoPath:
        return ()
