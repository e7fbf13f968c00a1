"""Prometheus metrics: what the service counts as it works, and its present state."""

from collections.abc import Callable, Iterable, Iterator

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from tollway.controller.records import Json

_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)
_Samples = Iterable[tuple[list[str], float | None]]


class Metrics:
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self.decisions = Counter(
            "tollway_decisions", "Decisions: admitted, or the reason for a refusal.",
            ["outcome"], registry=registry,
        )  # fmt: skip
        self.events = Counter("tollway_events", "Events.", ["event"], registry=registry)
        self.failures = Counter(
            "tollway_failures", "Changes that failed and were undone.", ["cause"], registry=registry
        )
        self.batch_size = Histogram(
            "tollway_batch_requests", "Requests decided together.",
            buckets=(1, 2, 5, 10, 30, 100, 300, 1_000, 3_000, 10_000), registry=registry,
        )  # fmt: skip
        self.seconds = Histogram(
            "tollway_change_seconds", "From a change's turn until it is confirmed and durable.",
            ["change"], buckets=_SECONDS, registry=registry,
        )  # fmt: skip


class Gauges(Collector):
    def __init__(self, state: Callable[[], Json], waiting: Callable[[], int]) -> None:
        self._state, self._waiting = state, waiting

    def collect(self) -> Iterator[Metric]:
        state = self._state()
        ready = sum(switch["ready"] for switch in state["switches"])
        dead = sum(switch["health"] == "dead" for switch in state["switches"])
        for name, meaning, value in (
            ("slot", "The present slot.", state["slot"]),
            ("profit", "The profit booked so far.", state["profit"]),
            ("earned", "The profit of the slots served so far.", state["earned"]),
            ("idle_cost", "What idle instances have cost so far.", state["idle_cost"]),
            ("active_requests", "Admitted requests that have not ended.", state["active"]),
            ("interrupted_requests", "Active requests without a route.", state["interrupted"]),
            ("scheduled_requests", "Bookings that have yet to start.", state["scheduled"]),
            ("at_risk_requests", "Bookings for which a fault has left no way.", state["at_risk"]),
            ("waiting_requests", "The length of the queue.", self._waiting()),
            ("failed_links", "Links that are down.", len(state["failed_links"])),
            ("failed_hosts", "Hosts that cannot be reached.", len(state["failed_hosts"])),
            ("ready_switches", "Switches that hold their rules.", ready),
            ("unready_switches", "Switches that do not.", len(state["switches"]) - ready),
            ("dead_switches", "Switches that forward nothing.", dead),
            ("unknown_switches", "Connected, not in the scenario.", len(state["unknown_switches"])),
        ):
            yield GaugeMetricFamily(f"tollway_{name}", meaning, value)
        yield from _datacenters(state["datacenters"])
        yield from _links(state["links"])
        yield from _access_links(state["access_links"])
        yield _repairs(state["switches"])
        yield _wrong_vlan_frames(state["switches"])
        yield from _function_hosts(state["function_hosts"])
        yield from _instances(state["instances"])


def _gauge(name: str, meaning: str, labels: list[str], samples: _Samples) -> Metric:
    family = GaugeMetricFamily(f"tollway_{name}", meaning, labels=labels)
    for values, sample in samples:
        if sample is not None:
            family.add_metric(values, sample)
    return family


def _datacenters(datacenters: list[Json]) -> Iterator[Metric]:
    for key, name, meaning in (
        ("capacity", "capacity_ghz", "A data centre's capacity."),
        ("used", "used_ghz", "What its live and idle instances take."),
        ("price", "price", "The policy's price for one GHz and one slot."),
        ("drained", "drained", "1 while it is drained."),
    ):
        samples = (([each["name"]], each[key]) for each in datacenters)
        yield _gauge(f"datacenter_{name}", meaning, ["datacenter"], samples)
    counts = (
        ([each["name"], function, state], count)
        for each in datacenters
        for state in ("live", "idle")
        for function, count in each[state].items()
    )
    labels = ["datacenter", "function", "state"]
    yield _gauge("instances", "Live and idle instances.", labels, counts)
    shares = (
        ([each["name"], name], n) for each in datacenters for name, n in each["shares"].items()
    )
    yield _gauge(
        "instance_shares", "The part of the live instances that requests take.", labels[:2], shares
    )
    for key, meaning in (
        ("capacity", "How much of a resource a data centre has."),
        ("used", "What its live and idle instances take of it."),
    ):
        amounts = (
            ([each["name"], name], resource[key])
            for each in datacenters
            for name, resource in each["resources"].items()
        )
        yield _gauge(f"datacenter_resource_{key}", meaning, ["datacenter", "resource"], amounts)


def _links(links: list[Json]) -> Iterator[Metric]:
    for key, name, meaning in (
        ("up", "up", "1 while the link carries packets."),
        ("capacity", "capacity_mbps", "A link's capacity in one direction."),
        ("reserved", "reserved_mbps", "The bandwidth of the requests that cross it."),
        ("measured", "measured_mbps", "What the switches have counted lately."),
        ("price", "price", "The policy's price for one Mbps and one slot."),
    ):
        yield _gauge(f"link_{name}", meaning, ["from", "to"], _both_ways(links, key))


def _access_links(links: list[Json]) -> Iterator[Metric]:
    for key, meaning in (
        ("capacity", "Of a data centre's link or a host's port, in one direction."),
        ("reserved", "The bandwidth of the requests that cross it."),
    ):
        samples = (
            ([*ends, link["kind"]], value)
            for link in links
            for ends, value in _both_ways([link], key)
        )
        yield _gauge(f"access_link_{key}_mbps", meaning, ["from", "to", "kind"], samples)


def _both_ways(links: list[Json], key: str) -> _Samples:
    return (
        (list(ends), link[key][way] if isinstance(link[key], list) else link[key])
        for link in links
        for way, ends in enumerate((link["ends"], link["ends"][::-1]))
    )


def _repairs(switches: list[Json]) -> Metric:
    meaning = "The missing, changed and stray rules, groups and meters that were put right."
    family = CounterMetricFamily("tollway_switch_repairs", meaning, labels=["switch", "found"])
    for switch in switches:
        for found, count in switch["repairs"].items():
            family.add_metric([switch["name"], found], count)
    return family


def _wrong_vlan_frames(switches: list[Json]) -> Metric:
    meaning = "The frames that a port dropped because none of its hosts has their VLAN."
    family = CounterMetricFamily("tollway_wrong_vlan_frames", meaning, labels=["switch", "port"])
    for switch in switches:
        for port, count in switch["wrong_vlan_frames"].items():
            family.add_metric([switch["name"], port], count)
    return family


def _instances(instances: list[Json]) -> Iterator[Metric]:
    labels = ["datacenter", "function", "number", "state", "request"]
    rows = [
        ([str(each[key] or "") for key in labels], each | {"up": each["pid"] is not None})
        for each in instances
    ]
    for key, name, meaning in (
        ("up", "up", "1 while the process of an instance is ready."),
        ("cpu", "cpu_cores", "The CPU that it used in the last second."),
        ("cpu_limit", "cpu_limit_cores", "The most CPU that it may use."),
        ("memory_bytes", "memory_bytes", "The memory that it uses."),
        ("memory_limit_bytes", "memory_limit_bytes", "The most memory that it may use."),
        ("restarts", "restarts", "How often it was started again after a failure."),
    ):
        samples = ((values, each[key]) for values, each in rows)
        yield _gauge(f"instance_{name}", meaning, labels, samples)


def _function_hosts(hosts: list[Json]) -> Iterator[Metric]:
    labels = ["datacenter", "function"]
    for name, meaning, healthy in (
        ("up", "1 while a function host passes packets.", ("up", "unmanaged")),
        ("managed", "1 while it can also take new requests.", ("up",)),
    ):
        samples = (([each[key] for key in labels], each["health"] in healthy) for each in hosts)
        yield _gauge(f"function_host_{name}", meaning, labels, samples)
    family = CounterMetricFamily(
        "tollway_function_host_counts",
        "A function host's own counters, such as packets, drops and alerts.",
        labels=[*labels, "counter"],
    )
    for each in hosts:
        for counter, value in each["counters"].items():
            family.add_metric([each["datacenter"], each["function"], counter], value)
    yield family
