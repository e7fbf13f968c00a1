"""What the service counts and times for Prometheus as it works."""

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector

_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)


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
