"""From POST to confirmed and durable, and from a cut link to traffic, on 50 real switches."""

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

import networkx

from tests.controller.running import Controller
from tests.testbed.support import free_port, wait_until
from tollway.cli.replaying import as_bodies
from tollway.formats.scenarios import save_scenario
from tollway.simulation.workload import WorkloadSettings, make_workload
from tollway.testbed.launch import start_testbed
from tollway.testbed.probes import UdpStream
from tollway.topology.generate import generate

SCENARIO = generate(56, seed=1)
"""Six of its nodes are data centres."""
BATCH, ROUNDS, SINGLES, CALLERS, CUTS, FEW = 2000, 5, 500, 32, 5, 200


def bodies(count, seed):
    settings = WorkloadSettings(duration=1)
    requests = make_workload(SCENARIO, requests=count, seed=seed, settings=settings)
    # The price of four slots, so that nearly all are admitted and must be steered.
    paid = {"payment": 100}
    return [body | paid for body in as_bodies(requests, SCENARIO, prefix=f"{seed}-")]


def post_each(port, posts):
    """The seconds that each post takes, on one connection."""
    times = []
    with closing(HTTPConnection("127.0.0.1", port)) as connection:
        for body in [json.dumps(each).encode() for each in posts]:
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


def measure_outages(api, bed):
    """Cut a link under a request's traffic. The peer is one rule changed with `ovs-ofctl`."""
    outages, by_hand = [], []
    for decision in api.read("requests", state="active", search="firewall")["requests"]:
        path = api.read(f"requests/{decision['id']}")["path"]
        link = path[:2]
        if decision["function"] != "firewall" or link[1].startswith("dc") or not _has_detour(link):
            continue
        ends = bed.host(path[0]), bed.host(path[-1])
        with UdpStream(*ends, decision["match"]["destination_port"]) as stream:
            time.sleep(0.3)
            bed.cut(*link)
            time.sleep(1)
        assert max(stream.counts.arrivals) > stream.counts.sent - 100, "traffic did not return"
        outages.append(stream.counts.longest_gap)
        bed.restore(*link)
        wait_until(lambda: not api.read("state")["failed_links"])
        time.sleep(0.5)
        start = time.perf_counter()
        bed.ofctl("add-flow", path[0], "table=200,actions=drop")
        by_hand.append(time.perf_counter() - start)
        if len(outages) == CUTS:
            break
    return median(outages), max(outages), median(by_hand)


def _has_detour(ends):
    graph = networkx.Graph([link.ends for link in SCENARIO.links])
    graph.remove_edge(*ends)
    return networkx.has_path(graph, *ends)


def report(ours, peer, outages, state, stopping):
    def row(job, seconds, name, other, most=None):
        target = f"{most * 1000:,.0f} ms | {'yes' if seconds <= most else 'no'}" if most else " | "
        times = f"{seconds * 1000:,.1f} ms | {name}: {other * 1000:,.1f} ms"
        print(f"| {job} | {times} | {seconds / other:.1f}× the time | {target} |")

    bare = "bare FastAPI and SQLite"
    print(f"| {len(SCENARIO.switches)} switches | Tollway | peer | ratio | target | met |")
    print("|---|---|---|---|---|---|")
    row(f"{BATCH:,} requests, to confirmed and durable", ours[0], bare, peer[0], most=1)
    row("one request, median", ours[1], bare, peer[1], most=0.015)
    row("one request, 99th percentile", ours[2], bare, peer[2])
    rates = f"{ours[3]:,.0f} a second | {bare}: {peer[3]:,.0f} a second"
    print(f"| {CALLERS} callers | {rates} | {ours[3] / peer[3]:.2f}× the rate | | |")
    for live, (usual, worst, by_hand) in outages.items():
        cut = f"link down to traffic restored, {live:,} live"
        row(f"{cut}, median", usual, "one `ovs-ofctl add-flow`", by_hand, most=0.1)
        row(f"{cut}, worst of {CUTS}", worst, "the same", by_hand, most=0.1)
    row("SIGTERM to exit, with an event stream open", stopping, bare, peer[4], most=2)
    print(f"\n{state['admitted']:,} requests were admitted, and {state['refused']:,} refused.")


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
        outages = {api.read("state")["active"]: measure_outages(api, bed)}
        empty_the_network()
        api.decide(bodies(FEW, ROUNDS + 2))
        outages[api.read("state")["active"]] = measure_outages(api, bed)
        state = api.read("state")
        with api.stream("GET", "/v1/events"):
            report(ours, peer, outages, state, time_to_stop(controller.process))


if __name__ == "__main__":
    main()
