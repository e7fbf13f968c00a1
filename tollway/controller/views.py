"""The present state as JSON, and as Prometheus gauges."""

from collections.abc import Callable, Iterator

import numpy as np
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from tollway.admission.engine import Engine
from tollway.controller.records import Json
from tollway.controller.transactions import TransactionManager
from tollway.topology.scenario import Scenario


def describe_state(transactions: TransactionManager, slot_seconds: float) -> Json:
    engine, totals = transactions.committed
    ledger, network = engine.ledger, engine.ledger.network
    statuses = transactions.dataplane.switches().items()
    return {
        "slot": ledger.slot,
        "profit": ledger.profit,
        "active": len(ledger.running),
        "interrupted": int(ledger.running.interrupted.sum()) if network.down else 0,
        "admitted": totals.admitted,
        "refused": totals.decided - totals.admitted,
        "migrations": totals.migrations,
        "last_event": totals.events,
        "dataplane": transactions.dataplane.name,
        "openflow_port": getattr(transactions.dataplane, "address", (None, None))[1],
        "algorithm": engine.algorithm_name,
        "policy": engine.policy_name,
        "slot_seconds": slot_seconds,
        "datacenters": list(_datacenters(engine)),
        "failed_links": [
            network.scenario.links[link].ends for link in sorted(transactions.links_down)
        ],
        "switches": [{"name": name, **status._asdict()} for name, status in statuses],
    }


def _datacenters(engine: Engine) -> Iterator[Json]:
    ledger, network = engine.ledger, engine.ledger.network
    prices = engine.policy.datacenter_prices()
    for index, site in enumerate(network.scenario.datacenters):
        offered = [(name, network.function_index[name]) for name in site.functions]
        yield {
            "name": site.name,
            "capacity": site.capacity,
            "used": float(f"{ledger.used[index] * network.size_unit:.15g}"),
            "price": None if prices is None else float(np.asarray(prices)[index]),
            "live": {name: ledger.live.item(function, index) for name, function in offered},
            "idle": {name: ledger.idle.item(function, index) for name, function in offered},
        }


def describe_topology(scenario: Scenario) -> Json:
    """A scenario file's content, with each function's defaults spelled out."""
    described = scenario.model_dump(exclude_none=True, exclude={"demands"})
    for shown, function in zip(described["functions"], scenario.functions, strict=True):
        shown |= {"kind": function.effective_kind, "migratable": function.can_migrate}
    return described


class Gauges(Collector):
    def __init__(self, state: Callable[[], Json], waiting: Callable[[], int]) -> None:
        self._state, self._waiting = state, waiting

    def collect(self) -> Iterator[GaugeMetricFamily]:
        state = self._state()
        ready = sum(switch["ready"] for switch in state["switches"])
        for name, meaning, value in (
            ("slot", "The present slot.", state["slot"]),
            ("profit", "The profit so far.", state["profit"]),
            ("active_requests", "Admitted requests that have not ended.", state["active"]),
            ("interrupted_requests", "Active requests without a route.", state["interrupted"]),
            ("waiting_requests", "The length of the queue.", self._waiting()),
            ("failed_links", "Links that are down.", len(state["failed_links"])),
            ("ready_switches", "Switches that hold their rules.", ready),
            ("unready_switches", "Switches that do not.", len(state["switches"]) - ready),
        ):
            yield GaugeMetricFamily(f"tollway_{name}", meaning, value)
        for key, name, meaning in (
            ("capacity", "capacity_ghz", "A data centre's capacity."),
            ("used", "used_ghz", "What its live and idle instances take."),
            ("price", "price", "The policy's price for one GHz and one slot."),
        ):
            family = GaugeMetricFamily(f"tollway_datacenter_{name}", meaning, labels=["datacenter"])
            for site in state["datacenters"]:
                if site[key] is not None:
                    family.add_metric([site["name"]], site[key])
            yield family
        yield _instances(state["datacenters"])


def _instances(sites: list[Json]) -> GaugeMetricFamily:
    labels = ["datacenter", "function", "state"]
    family = GaugeMetricFamily("tollway_instances", "Live and idle instances.", labels=labels)
    for site in sites:
        for state in ("live", "idle"):
            for function, count in site[state].items():
                family.add_metric([site["name"], function, state], count)
    return family
