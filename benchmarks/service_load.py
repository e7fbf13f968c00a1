"""Reads and single POSTs beside a batch of 20,000, and with 50,000 live requests, in a dry run."""

import json
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPConnection
from itertools import count
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from benchmarks.report import table
from benchmarks.service import bodies, post_each
from tests.controller.running import Controller
from tollway.controller.limits import MAX_BATCH
from tollway.formats.scenarios import save_scenario
from tollway.topology.generate import generate
from tollway.topology.settings import ScenarioSettings

SCENARIO = generate(56, seed=1, settings=ScenarioSettings(capacity=(60_000, 80_000)))
FEW, MANY, ROUNDS = 500, 50_000, 100
READS = "/v1/state", "/v1/requests/0-r1", "/v1/requests?state=active&order=newest", "/metrics"


class Caller:
    def __init__(self, port):
        self.port, self._seeds = port, count()

    def bodies(self, how_many):
        return bodies(how_many, next(self._seeds), SCENARIO)

    def read(self, path):
        with closing(HTTPConnection("127.0.0.1", self.port)) as connection:
            start = time.perf_counter()
            connection.request("GET", path)
            answer = connection.getresponse()
            answer.read()
            assert answer.status == 200
            return time.perf_counter() - start

    def at_rest(self):
        """Each read follows a change, so that nothing is answered from an earlier read's work."""
        times = {"POST": [], **{path: [] for path in READS}}
        for number, body in enumerate(self.bodies(ROUNDS)):
            times["POST"] += post_each(self.port, [body])
            path = READS[number % len(READS)]
            times[path].append(self.read(path))
        return times

    def during_a_batch(self):
        batch, single = json.dumps(self.bodies(MAX_BATCH)).encode(), self.bodies(1)
        times = {path: [] for path in READS}
        with ThreadPoolExecutor() as pool:
            posting = pool.submit(post_each, self.port, [batch])
            time.sleep(0.5)
            waiting = pool.submit(post_each, self.port, single)
            while not posting.done():
                for path in READS:
                    times[path].append(self.read(path))
                    time.sleep(0.02)
        return {"POST": waiting.result(), **times}, posting.result()[0]


def main():
    with TemporaryDirectory() as folder:
        save_scenario(SCENARIO, Path(folder, "network.yaml"))
        options = "--dry-run", "--state", "state.db"
        with Controller(folder, *options, scenario="network.yaml") as controller:
            caller = Caller(controller.api.base_url.port)
            post_each(caller.port, [caller.bodies(FEW)])
            few, (during, batch_seconds) = caller.at_rest(), caller.during_a_batch()
            while (missing := MANY - controller.api.read("state")["active"]) > 0:
                post_each(caller.port, [caller.bodies(min(missing, MAX_BATCH))])
            many = caller.at_rest()
    rows = (
        (
            f"`{call}`",
            *(f"{median(times[call]) * 1000:,.1f}" for times in (few, many)),
            f"{median(many[call]) / median(few[call]):.1f}×",
            f"{median(during[call]) * 1000:,.0f} / {max(during[call]) * 1000:,.0f}",
        )
        for call in few
    )
    beside = f"beside a batch of {MAX_BATCH:,}, median / worst"
    table(("median ms", f"{FEW} live", f"{MANY:,} live", "ratio", beside), rows)
    print(f"\nThe batch took {batch_seconds:.1f} s.")


if __name__ == "__main__":
    main()
