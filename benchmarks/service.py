"""From POST to confirmed and durable, on 50 real switches."""

import json
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from http.client import HTTPConnection
from pathlib import Path
from statistics import median, quantiles
from tempfile import TemporaryDirectory

from benchmarks.report import table
from tests.controller.running import Controller
from tests.testbed.support import free_port, wait_until
from tollway.formats.requests.writing import as_bodies
from tollway.formats.scenarios import save_scenario
from tollway.simulation.workload import WorkloadSettings, make_workload
from tollway.testbed.launch import start_testbed
from tollway.topology.generate import generate

SCENARIO = generate(56, seed=1)
"""Six of its nodes are data centres."""
BATCH, ROUNDS, SINGLES, CALLERS = 2000, 5, 500, 32


def bodies(count, seed, scenario=SCENARIO):
    settings = WorkloadSettings(duration=1)
    requests = make_workload(scenario, requests=count, seed=seed, settings=settings)
    # The price of four slots, so that nearly all are admitted and must be steered.
    paid = {"payment": 100}
    return [body | paid for body in as_bodies(requests, scenario, prefix=f"{seed}-")]


def post_each(port, posts):
    """The seconds that each post takes, on one connection."""
    times = []
    encoded = [each if isinstance(each, bytes) else json.dumps(each).encode() for each in posts]
    with closing(HTTPConnection("127.0.0.1", port)) as connection:
        for body in encoded:
            start = time.perf_counter()
            connection.request("POST", "/v1/requests", body)
            answer = connection.getresponse()
            text = answer.read()
            times.append(time.perf_counter() - start)
            assert answer.status in (200, 201), text
    return times


def measure(port, empty_the_network):
    batches = []
    for seed in range(ROUNDS):
        batches += post_each(port, [bodies(BATCH, seed)])
        empty_the_network()
    singles = post_each(port, bodies(SINGLES, ROUNDS))
    empty_the_network()
    crowd = bodies(BATCH, ROUNDS + 1)
    with ThreadPoolExecutor(CALLERS) as pool:
        start = time.perf_counter()
        list(pool.map(lambda caller: post_each(port, crowd[caller::CALLERS]), range(CALLERS)))
        rate = len(crowd) / (time.perf_counter() - start)
    return median(batches), median(singles), quantiles(singles, n=100)[-1], rate


def measure_peer(folder):
    port = free_port()

    def is_listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    command = [sys.executable, "-m", "benchmarks.bare_service", folder / "peer.db", str(port)]
    with subprocess.Popen(command) as peer:
        try:
            wait_until(is_listening)
            return *measure(port, lambda: None), time_to_stop(peer)
        finally:
            peer.kill()


def time_to_stop(process):
    start = time.perf_counter()
    process.terminate()
    process.wait()
    return time.perf_counter() - start


def rows(ours, peer):
    def times(job, index):
        shown = (f"{figures[index] * 1000:,.1f} ms" for figures in (ours, peer))
        return job, *shown, f"{ours[index] / peer[index]:.1f}× the time"

    yield times(f"{BATCH:,} requests in one call", 0)
    yield times("one request, median", 1)
    yield times("one request, 99th percentile", 2)
    rates = (f"{figures[3]:,.0f} a second" for figures in (ours, peer))
    yield f"{CALLERS} callers", *rates, f"{ours[3] / peer[3]:.2f}× the rate"
    yield times("SIGTERM to exit", 4)


def main():
    with ExitStack() as stack:
        folder, address = (
            Path(stack.enter_context(TemporaryDirectory())),
            ("127.0.0.1", free_port()),
        )
        save_scenario(SCENARIO, folder / "network.yaml")
        peer = measure_peer(folder)
        options = "--state", "state.db", "--openflow", address[1]
        controller = stack.enter_context(Controller(folder, *options, scenario="network.yaml"))
        api = controller.api
        bed = stack.enter_context(start_testbed(SCENARIO, address))
        wait_until(lambda: all(switch["ready"] for switch in api.read("state")["switches"]))
        wait_until(bed.agent_connected)

        def empty_the_network():
            api.tick()
            time.sleep(1.5)  # until the old rules are gone

        ours = measure(api.base_url.port, empty_the_network)
        state = api.read("state")
        with api.stream("GET", "/v1/events"):
            ours = *ours, time_to_stop(controller.process)
    header = f"{len(SCENARIO.switches)} switches", "Tollway", "FastAPI and SQLite", "ratio"
    table(header, rows(ours, peer))
    print(f"\n{state['admitted']:,} requests were admitted, and {state['refused']:,} refused.")


if __name__ == "__main__":
    main()
