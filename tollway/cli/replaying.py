"""Feeding a workload to a running controller, slot by slot."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from tollway.admission.requests import NONE, Requests
from tollway.client import Client
from tollway.controller.limits import MAX_BATCH
from tollway.controller.records import Json
from tollway.topology.scenario import Scenario


def replay_slots(
    client: Client, requests: Requests, prefix: str = ""
) -> Iterator[tuple[int, list[Any]]]:
    """Yields each slot that has arrivals, with its decisions, before the next tick."""
    scenario, order = client.scenario(), np.argsort(requests.slot, kind="stable")
    slots, starts = np.unique(requests.slot[order], return_index=True)
    present = 0
    for slot, rows in zip(slots.tolist(), np.split(order, starts[1:]), strict=False):
        for _ in range(slot - present):
            client.tick()
        present, decisions = slot, []
        for start in range(0, len(rows), MAX_BATCH):
            batch = requests[rows[start : start + MAX_BATCH]]
            decisions += client.post(as_bodies(batch, scenario, prefix))
        yield slot, decisions


def as_bodies(requests: Requests, scenario: Scenario, prefix: str = "") -> list[Json]:
    """Requests as the REST API takes them."""
    columns = (
        requests.id, requests.source, requests.destination, requests.chain, requests.bandwidth,
        requests.duration, requests.payment, requests.max_delay, requests.match,
    )  # fmt: skip
    bodies = []
    for row in zip(*(column.tolist() for column in columns), strict=True):
        name, source, destination, chain, bandwidth, duration, payment, max_delay, match = row
        functions = [scenario.functions[each].name for each in chain if each != NONE]
        body = {
            "id": prefix + name,
            "source": scenario.switches[source].name,
            "destination": scenario.switches[destination].name,
            "function": functions if len(functions) > 1 else functions[0],
            "bandwidth": bandwidth,
            "duration": duration,
        }
        if math.isfinite(payment):
            body["payment"] = payment
        if math.isfinite(max_delay):
            body["max_delay"] = max_delay
        if match:
            body["match"] = match.model_dump()
        bodies.append(body)
    return bodies
