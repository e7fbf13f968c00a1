"""The time of a POST with 10,000 bookings, beside the same POST on a controller that has none."""

import random
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from benchmarks.report import table
from benchmarks.service import SCENARIO, bodies, post_each
from tests.controller.running import serving
from tollway.topology.scenario import Scenario

BOOKINGS = int(sys.argv[1]) if sys.argv[1:] else 10_000
SLOTS, POSTS = 8_760, 100
"""The bookings start within a year of hourly slots."""


def with_link_capacities():
    data = SCENARIO.model_dump(exclude_none=True)
    data["links"] = [link | {"capacity": 10_000} for link in data["links"]]
    return Scenario.model_validate(data)


def ahead(posts, draws):
    terms = (
        {"start_slot": draws.randint(1, SLOTS), "duration": draws.randint(1, 48)} for _ in posts
    )
    return [body | each | {"payment": 1e6} for body, each in zip(posts, terms, strict=True)]


def rows(name, scenario, folder):
    draws = random.Random(1)
    with ExitStack() as stack:
        full, empty = (
            stack.enter_context(serving(scenario, state=folder / f"{name}{each}", policy="priced"))
            for each in range(2)
        )
        booked = ahead(bodies(BOOKINGS, 0), draws)
        post_each(full.base_url.port, [booked[at : at + 1000] for at in range(0, BOOKINGS, 1000)])
        assert full.read("state")["scheduled"] == BOOKINGS
        for kind, posts in {
            "a request for 8 slots": [
                each | {"duration": 8, "payment": 1e6} for each in bodies(POSTS, 1)
            ],
            "a booking": ahead(bodies(POSTS, 2), draws),
            "a subscription": [each | {"renew": True, "payment": 1e6} for each in bodies(POSTS, 3)],
        }.items():
            times = {full: [], empty: []}
            for body in posts:
                for api, taken in times.items():
                    started = time.process_time()
                    assert api.decide(body)["admitted"]
                    taken.append(1e3 * (time.process_time() - started))
                    api.delete(f"/v1/requests/{body['id']}")
            ours, peers = map(median, times.values())
            yield name, kind, f"{ours:.1f} ms", f"{peers:.1f} ms", f"{ours / peers:.2f}×"


if __name__ == "__main__":
    networks = {"unlimited": SCENARIO, "limited": with_link_capacities()}
    with TemporaryDirectory() as folder:
        table(
            ["links", "POST of", f"{BOOKINGS:,} bookings", "none", "ratio"],
            (row for each in networks.items() for row in rows(*each, Path(folder))),
        )
