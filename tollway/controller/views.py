"""The present state, and a request's way, as JSON."""

from collections.abc import Iterator
from operator import itemgetter
from typing import get_args

from tollway.admission.engine import Engine
from tollway.controller.dataplane import Dataplane, Difference, TraceHop
from tollway.controller.records import RUNNING_STATES, Json
from tollway.controller.transactions import TransactionManager
from tollway.errors import quoted
from tollway.topology.clock import format_time
from tollway.topology.health import Health, link_name
from tollway.topology.inventory import Inventory
from tollway.topology.units import to_megabits


def describe_state(transactions: TransactionManager, slot_seconds: float) -> Json:
    committed, health, dataplane = (
        transactions.committed,
        transactions.health,
        transactions.dataplane,
    )
    engine, totals, ledger = committed.engine, committed.totals, committed.engine.ledger
    links, billing = list(_links(engine, health, dataplane)), {}
    if (clock := committed.clock) and (terms := engine.scenario.billing):
        ledger = ledger.at(clock.position(now := transactions.now()))
        times = {"time": now, "slot_end_time": clock.start_of(ledger.slot + 1)}
        billing = {"currency": terms.currency} | {key: format_time(times[key]) for key in times}
    return {
        "slot": ledger.slot,
        "profit": ledger.profit,
        "earned": ledger.earned,
        "idle_cost": ledger.accounts.idle_cost,
        "active": len(ledger.running),
        "interrupted": int(ledger.running.interrupted.sum()),
        "scheduled": len(ledger.scheduled),
        "at_risk": sum(bool(each.cause) for each in ledger.scheduled.values()),
        "admitted": totals.admitted,
        "refused": totals.decided - totals.admitted,
        "migrations": totals.migrations,
        "last_event": totals.events,
        "topology_version": totals.topologies,
        "dataplane": dataplane.name,
        "dataplane_kind": "dry-run" if dataplane.name == "dry-run" else "openflow",
        "openflow_port": getattr(dataplane, "address", (None, None))[1],
        "algorithm": engine.algorithm_name,
        "policy": engine.policy_name,
        "slot_seconds": slot_seconds,
        **billing,
        "datacenters": list(_datacenters(engine)),
        "links": links,
        "access_links": list(_access_links(engine)),
        "failed_links": [link["ends"] for link in links if not link["up"]],
        "switches": list(_switches(health, dataplane)),
        "unknown_switches": [
            {"dpid": hex(switch.dpid), "address": switch.address}
            for switch in dataplane.unknown_switches()
        ],
        "function_hosts": list(_function_hosts(committed.inventory, health, dataplane)),
        "instances": describe_instances(transactions),
        "failed_hosts": [
            {"name": name, "problem": cause}
            for name, cause in health.hosts.items()
            if name in committed.inventory.hosts
        ],
    }


def _datacenters(engine: Engine) -> Iterator[Json]:
    ledger, network = engine.ledger, engine.ledger.network
    prices, shares = engine.datacenter_prices(), ledger.shares.round(9)
    needs = [each.resources or {} for each in network.scenario.functions]
    for index, datacenter in enumerate(network.scenario.datacenters):
        offered = [(name, network.function_index[name]) for name in datacenter.functions]
        counts = (ledger.live[:, index] + ledger.idle[:, index]).tolist()
        yield {
            "name": datacenter.name,
            "capacity": datacenter.capacity,
            "used": float(f"{ledger.used[index] * network.size_unit:.15g}"),
            "price": None if prices is None else prices.item(index),
            "drained": datacenter.name in engine.availability.drained_names,
            "live": {name: ledger.live.item(function, index) for name, function in offered},
            "idle": {name: ledger.idle.item(function, index) for name, function in offered},
            "shares": {name: shares.item(function, index) for name, function in offered},
            "resources": {
                name: {"capacity": limit, "used": _total(name, needs, counts)}
                for name, limit in (datacenter.resources or {}).items()
            },
        }


def _total(resource: str, needs: list[dict[str, float]], counts: list[int]) -> float:
    total = sum(each.get(resource, 0) * count for each, count in zip(needs, counts, strict=True))
    return float(f"{total:.15g}")


def _access_links(engine: Engine) -> Iterator[Json]:
    network, first = engine.ledger.network, len(engine.ledger.arc_load)
    reserved = (engine.ledger.channel_load[first:] * to_megabits(1)).round(6).reshape(-1, 2)
    for index, ends in enumerate(network.access_links):
        yield {
            "ends": ends,
            "kind": "datacenter" if first + 2 * index in network.datacenter_channel else "host",
            "capacity": to_megabits(network.access_capacity.item(2 * index)),
            "reserved": reserved[index].tolist(),
        }


def _links(engine: Engine, health: Health, dataplane: Dataplane) -> Iterator[Json]:
    ledger, loads, prices = (
        engine.ledger,
        dataplane.link_loads(),
        engine.link_prices(),
    )
    reserved = (ledger.arc_reserved * to_megabits(1)).round(6).reshape(-1, 2).tolist()
    for index, link in enumerate(ledger.network.scenario.links):
        name = link_name(*link.ends)
        dead = (f"switch {quoted(end)} is dead" for end in name if end in health.dead_switches)
        problem, load = health.links.get(name) or next(dead, None), loads.get(name)
        yield {
            "ends": link.ends,
            "up": problem is None,
            "problem": problem,
            "capacity": link.capacity,
            "reserved": reserved[index],
            "measured": load and list(load if name == link.ends else load[::-1]),
            "price": None if prices is None else prices[2 * index : 2 * index + 2].tolist(),
        }


def _switches(health: Health, dataplane: Dataplane) -> Iterator[Json]:
    for name, status in dataplane.switches().items():
        dead, disconnected = health.dead_switches.get(name), health.disconnected_switches.get(name)
        yield {
            "name": name,
            "ready": status.ready,
            "problem": dead or status.problem or disconnected,
            "health": "dead" if dead else "disconnected" if disconnected else "up",
            "limitations": status.limitations,
            "repairs": {kind: status.repairs.get(kind, 0) for kind in get_args(Difference)},
            "wrong_vlan_frames": {str(port): n for port, n in status.wrong_vlan_frames.items()},
        }


def _function_hosts(inventory: Inventory, health: Health, dataplane: Dataplane) -> Iterator[Json]:
    statuses = dataplane.function_status()
    for name, attachment in inventory.attachments.items():
        down, unmanaged = health.functions.get(name), health.unmanaged_functions.get(name)
        if attachment.switch in health.dead_switches:
            down = f"switch {quoted(attachment.switch)} is dead"
        yield {
            "datacenter": attachment.datacenter,
            "function": attachment.function,
            "mode": attachment.mode,
            "health": "down" if down else "unmanaged" if unmanaged else "up",
            "problem": down or unmanaged,
            "counters": dict(statuses[name].counters) if name in statuses else {},
        }


def describe_instances(transactions: TransactionManager) -> list[Json]:
    """An instance keeps an ended or moved request for its last packets, but counts as idle."""
    shown = []
    for place, status in transactions.dataplane.function_status().items():
        for each in sorted((each for each in status.processes if each.number), key=itemgetter(0)):
            intent = transactions.intents.get(each.request or "")
            is_live = intent and place in zip(intent.datacenters, intent.functions, strict=False)
            shown.append(
                {"datacenter": place[0], "function": place[1]}
                | {"state": "live" if is_live else "idle", **each._asdict()}
                | {"request": each.request if is_live else None}
            )
    return shown


def describe_trace(transactions: TransactionManager, request_id: str) -> Json:
    shown = transactions.reader.get(request_id).as_it_is()
    hops = transactions.dataplane.trace(request_id) if shown["state"] == "active" else []
    return summarize_trace(shown, hops)


def summarize_trace(shown: Json, hops: list[TraceHop]) -> Json:
    stop = next((hop for hop in hops if hop.problem), None)
    return {
        "id": shown["id"],
        "state": shown["state"],
        "hops": [hop._asdict() for hop in hops],
        "stops_at": stop and stop._asdict(),
        "summary": _verdict(shown, hops, stop),
    }


def _verdict(shown: Json, hops: list[TraceHop], stop: TraceHop | None) -> str:
    if shown["state"] not in RUNNING_STATES:
        return f"No packets pass: the request is {shown['state']}."
    if shown["state"] == "interrupted":
        return f"No packets pass: the request is interrupted, because {shown['cause']}."
    if stop:
        packets = "Packets" if stop.direction == "forward" else "Replies"
        return f"{packets} stop at {stop.kind} {stop.name}: {stop.problem}."
    if not hops:
        return "No switches carry this request, so there is nothing to trace."
    source = hops[0]
    destination = next((hop for hop in hops if hop.direction == "reply"), None)
    if source.packets is None or (destination and destination.packets is None):
        return "No fault was found on the way, but the switch of a host did not give its counts."
    if not source.packets:
        return f"No fault was found on the way, but the source {_idleness(source)}."
    if destination and not destination.packets:
        idleness = _idleness(destination)
        return f"Packets go out to the destination, but no reply comes back: it {idleness}."
    return "Packets pass every hop."


def _idleness(host: TraceHop) -> str:
    if host.unmatched:
        return f"sent only packets outside the request's match ({host.unmatched:,} in the trace)"
    return "sent nothing from its own addresses during the trace"
