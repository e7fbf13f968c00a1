"""Moves that no policy chose: an operator's migration, and the way round a failed link."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from tollway.admission.actions import Migrate
from tollway.admission.events import RequestChange
from tollway.admission.flow import Flow
from tollway.admission.ledger import Ledger
from tollway.admission.running import INTERRUPTED
from tollway.admission.solvers.routed.paths import find_route
from tollway.errors import TollwayError, quoted
from tollway.topology.arrays import Floats, Ints
from tollway.topology.network import Network, Route
from tollway.topology.units import bandwidth_units


class MoveRefused(TollwayError):
    """A request cannot move as asked. The message says why."""


def plan_move(ledger: Ledger, row: int, position: int, site: int) -> Migrate:
    """Move one function of one request, whether or not that pays."""
    network, flow = ledger.network, next(ledger.running[np.array([row])].flows(ledger.network))
    function, target = flow.functions[position], quoted(network.datacenter_names[site])
    name = quoted(network.function_names[function])
    if flow.datacenters[position] == site:
        raise MoveRefused(f"{name} already runs in {target}")
    if obstacle := _obstacle(ledger, function, site):
        raise MoveRefused(f"{name} cannot move to {target}: {obstacle}")
    arc_free = ledger.arc_free
    if flow.route and network.limits_bandwidth:
        np.add.at(arc_free, network.arcs(flow.route), bandwidth_units(np.array(flow.bandwidth)))
    route = find_route(network, arc_free, flow, _with_site(flow, position, site))
    if route is None:
        bound = f" within {flow.max_delay:g} ms" if flow.max_delay < np.inf else ""
        raise MoveRefused(f"no route through {target} carries {flow.bandwidth:g} Mbps{bound}")
    return _one_move(ledger, row, position, site, route)


def mend(ledger: Ledger, network: Network, transfer: Floats) -> tuple[Ledger, list[RequestChange]]:
    """Carry the ledger over to `network`, in which other links are down.

    A request that has lost its route, now or earlier, gets another through the same data centres;
    failing that, one of its functions moves, at the `transfer` costs of the intact network;
    failing that, it is interrupted. Every other request stays exactly as it is.
    """
    running, was_interrupted = ledger.running.pinned(ledger.network), ledger.running.interrupted
    routes = running.route.tolist()
    failed = set(np.flatnonzero(~network.arc_up).tolist())
    segments = set(chain.from_iterable(routes)) if network.down - ledger.network.down else set()
    cut = {segment for segment in segments if not failed.isdisjoint(network.arcs((segment,)))}
    lost = np.flatnonzero(was_interrupted | ~np.array(list(map(cut.isdisjoint, routes)), np.bool_))
    flows = dict(zip(lost.tolist(), running[lost].flows(network), strict=True))
    ledger = replace(ledger, network=network, running=running)
    ledger = ledger.reroute(lost, dict.fromkeys(range(len(lost)), INTERRUPTED))

    detours = dict(_detours(ledger, flows))
    rows: Ints = np.array(list(detours), np.int64)
    ledger = ledger.reroute(rows, dict(enumerate(detours.values())))
    changes = [RequestChange("reroute", ledger.running[rows])]
    for row in np.setdiff1d(lost, rows).tolist():
        if move := _cheapest_escape(ledger, row, flows[row], transfer):
            ledger = ledger.migrate(move, transfer)
            moved = ledger.running[move.row]
            changes.append(RequestChange("migrate", moved, move.new, move.position))
    stranded = ledger.running[ledger.running.interrupted & ~was_interrupted]
    return ledger, [*changes, RequestChange("interrupt", stranded)]


def _detours(ledger: Ledger, flows: dict[int, Flow]) -> Iterator[tuple[int, Route]]:
    network, arc_free = ledger.network, ledger.arc_free
    for row, flow in flows.items():
        if route := find_route(network, arc_free, flow, flow.datacenters):
            if network.limits_bandwidth:
                bits = bandwidth_units(np.array(flow.bandwidth))
                np.subtract.at(arc_free, network.arcs(route), bits)
            yield row, route


def _cheapest_escape(ledger: Ledger, row: int, flow: Flow, transfer: Floats) -> Migrate | None:
    network, options = ledger.network, []
    reachable = np.isfinite(network.access_cost[[flow.source, flow.destination]]).all(axis=0)
    for position, (function, origin) in enumerate(
        zip(flow.functions, flow.datacenters, strict=True)
    ):
        for site in np.flatnonzero(reachable).tolist():
            if site == origin or _obstacle(ledger, function, site):
                continue
            sites = _with_site(flow, position, site)
            if route := find_route(network, ledger.arc_free, flow, sites):
                running = network.processing_cost[flow.functions, sites].sum()
                running += flow.bandwidth * network.route_cost(route, sites)
                once = network.scenario.prices.migration * flow.bandwidth * transfer[origin, site]
                once += network.instantiation_cost[function, site] * (
                    not ledger.idle[function, site]
                )
                options.append(((flow.end - ledger.slot) * running + once, position, site, route))
    return _one_move(ledger, row, *min(options)[1:]) if options else None


def _obstacle(ledger: Ledger, function: int, site: int) -> str | None:
    network = ledger.network
    if not network.migratable[function]:
        return "it is not migratable"
    if np.isinf(network.processing_cost[function, site]):
        return "it does not run there"
    if not ledger.idle[function, site] and network.size[function] > ledger.free[site]:
        return (
            f"no instance is idle there, and {ledger.free[site] * network.size_unit:g} of the "
            f"{network.size_ghz[function]:g} GHz that a new one needs are free"
        )
    return None


def _with_site(flow: Flow, position: int, site: int) -> list[int]:
    return [*flow.datacenters[:position], site, *flow.datacenters[position + 1 :]]


def _one_move(ledger: Ledger, row: int, position: int, site: int, route: Route) -> Migrate:
    new = not ledger.idle[ledger.running.requests.chain[row, position], site]
    rows, positions, sites = np.array([[row], [position], [site]])
    return Migrate(rows, positions, sites, np.array([new]), {0: route})
