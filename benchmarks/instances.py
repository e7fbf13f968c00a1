"""Instances that are processes: their limits, their throughput, their start and their memory."""

import socket
import sys
import time
from contextlib import chdir, contextmanager
from itertools import count
from statistics import median
from threading import Thread

from benchmarks.report import table
from tests.controller.running import serving
from tests.support import ROOT, make_scenario
from tests.testbed.support import wait_until
from tollway import load_scenario
from tollway.controller.openflow.dataplane import OpenFlowDataplane
from tollway.testbed.functions.kinds import temporary_node
from tollway.testbed.functions.programs import program_kind
from tollway.testbed.functions.router import Router
from tollway.testbed.launch import start_testbed
from tollway.testbed.probes import UdpStream
from tollway.topology.scenario import CORE_SPEED, Scenario

SECONDS, TRIALS, MANY = 2, 15, 200
SIZES = (0.125, 0.25, 0.5, 1.0)
(HAPROXY,) = (each.program for each in load_scenario(ROOT / "examples/haproxy.yaml").functions)
COSTLY_FILTER = """
import hashlib, select, socket
sides = [socket.socket(socket.AF_PACKET, socket.SOCK_RAW) for _ in range(2)]
for side, name in zip(sides, ("left", "right")):
    side.bind((name, 0x0800))
while True:
    for side in select.select(sides, [], [])[0]:
        frame = side.recv(1 << 16)
        hashlib.sha256(frame * 400).digest()
        sides[side is sides[0]].send(frame)
"""
FILTER = {"mode": "wire", "command": [sys.executable, "-I", "-S", "-c", COSTLY_FILTER]}
ports = count(7000)


@contextmanager
def network(functions):
    """`functions` gives a size and a program for each name."""
    sizes = {name: size for name, (size, _) in functions.items()}
    data = make_scenario([("s1", "s2")], ["s1"], sizes, capacity=1000).model_dump()
    for function in data["functions"]:
        function["program"] = functions[function["name"]][1]
    scenario = Scenario.model_validate(data)
    dataplane = OpenFlowDataplane(scenario, ("127.0.0.1", 0))
    with (
        serving(scenario, dataplane, policy="non-mig-rel") as api,
        start_testbed(scenario, dataplane.address) as api.bed,
    ):
        api.bed.wait_for_agent(60)
        wait_until(lambda: all(each["ready"] for each in api.read("state")["switches"]))
        time.sleep(1)
        yield api


def body(function):
    port = next(ports)
    request = {"id": str(port), "source": "s1", "destination": "s2", "function": function}
    request |= {"bandwidth": 1000, "duration": 10, "payment": 1e6}
    return request | {"match": {"destination_port": port}}


def admit(api, function):
    """The request's port, and the seconds that its admission took."""
    began, request = time.perf_counter(), body(function)
    assert api.decide(request)["admitted"]
    return int(request["id"]), time.perf_counter() - began


def cpu_seconds(api, port):
    """From the scheduler's own account, not from the cgroup's."""
    (pid,) = (each["pid"] for each in api.read("instances") if each["request"] == str(port))
    return int(api.bed.sandbox.path(f"/proc/{pid}/schedstat").read_text().split()[0]) / 1e9


def load(api, rates):
    """Offer each port so many frames a second. Gives the Mbps delivered and the cores used."""
    source, destination = api.bed.host("s1"), api.bed.host("s2")
    received, is_running = dict.fromkeys(rates, 0), True

    def send(port):
        with source.socket(socket.SOCK_DGRAM) as end:
            began, sent = time.monotonic(), 0
            while is_running:
                for _ in range(due := int((time.monotonic() - began) * rates[port]) - sent):
                    end.sendto(bytes(1400), (destination.ip, port))
                sent += due
                time.sleep(0.002)

    def receive(port):
        with destination.socket(socket.SOCK_DGRAM) as end:
            end.bind(("", port))
            end.settimeout(0.5)
            while is_running:
                try:
                    received[port] += len(end.recv(2000))
                except TimeoutError:
                    continue

    def read():
        return {port: (time.monotonic(), received[port], cpu_seconds(api, port)) for port in rates}

    threads = [Thread(target=job, args=[port]) for port in rates for job in (receive, send)]
    for thread in threads:
        thread.start()
    time.sleep(0.5)
    before = read()
    time.sleep(SECONDS)
    after, is_running = read(), False
    for thread in threads:
        thread.join()
    time.sleep(0.5)
    changes = ([b - a for a, b in zip(before[port], after[port], strict=True)] for port in rates)
    return [(8e-6 * size / seconds, cpu / seconds) for seconds, size, cpu in changes]


def limits():
    functions = {str(size): (size, FILTER | {"per_instance": True}) for size in SIZES}
    with network(functions) as api:
        port_of = {size: admit(api, str(size))[0] for size in SIZES}
        ((mbps, cores),) = load(api, {port_of[SIZES[-1]]: 200})
        frames_per_core = mbps / cores / 8e-6 / 1400

        def overload(*sizes):
            rates = {port_of[size]: 3 * frames_per_core * size / CORE_SPEED for size in sizes}
            return load(api, rates)

        def rows():
            for size in SIZES:
                ((mbps, cores),), share = overload(size), size / CORE_SPEED
                yield size, f"{share:.1%}", f"{cores:.1%}", f"{mbps:.1f}", f"{mbps / size:.1f}"

        table(["size, GHz", "share of a core", "used", "Mbps", "Mbps per GHz"], rows())

        def beside(size, other):
            trials = [(overload(size)[0][0], overload(size, other)[0][0]) for _ in range(3)]
            alone, both = map(median, zip(*trials, strict=True))
            return size, other, f"{alone:.2f}", f"{both:.2f}", f"{both / alone:.2f}"

        header = ["size, GHz", "busy neighbour, GHz", "Mbps alone", "Mbps beside it", "ratio"]
        table(header, (beside(size, 2 * size) for size in SIZES[::2]))


def own_start():
    """HAProxy alone, in a namespace that is already set up."""
    kind = program_kind(HAPROXY.model_copy(update={"per_instance": True}))
    with temporary_node() as node:
        (router := Router(node, kind)).start()
        began = time.perf_counter()
        node.spawn(*HAPROXY.command, is_ready=kind(node).is_ready)
        seconds = time.perf_counter() - began
        router.stop()
    return seconds


def admissions_and_memory():
    real = HAPROXY.model_dump() | {"per_instance": True}
    functions = {"pooled": (0.5, HAPROXY.model_dump()), "new": (0.5, real), "idle": (0.5, real)}
    with network(functions) as api:

        def trial(function):
            port, seconds = admit(api, function)
            if function != "new":
                api.delete(f"/v1/requests/{port}").raise_for_status()
            time.sleep(0.4 if function != "idle" else 0.9)  # Until all is quiet again.
            return seconds

        trial("pooled"), trial("idle")
        trials = [(*map(trial, functions), own_start()) for _ in range(TRIALS)]
        pooled, new, idle, alone = (1000 * median(each) for each in zip(*trials, strict=True))
        rows = [
            ("idle", f"{idle:.1f} ms", f"pooled: {pooled:.1f} ms", f"{idle / pooled:.2f}×"),
            ("new", f"{new:.1f} ms", f"its own start: {alone:.1f} ms", f"{new - alone:+.1f} ms"),
        ]
        table(["instance", "admission", "peer", "against the peer"], rows)

    with network({"many": (0.5, real)}) as api:
        before, began = proportional_memory(api.bed), time.perf_counter()
        decisions = api.decide([body("many") | {"bandwidth": 1} for _ in range(MANY)])
        seconds = time.perf_counter() - began
        ends = api.bed.host("s1"), api.bed.host("s2")
        streams = (UdpStream(*ends, int(each["id"]), count=3, wait=5) for each in decisions)
        passing = sum(each.run().delivered == 3 for each in streams)
        instances = api.read("instances")
        in_cgroups = sum(each["memory_bytes"] for each in instances) / len(instances)
        in_all = (proportional_memory(api.bed) - before) / len(instances)
        memory = (f"{each / 1e6:.1f} MB each" for each in (in_cgroups, in_all))
        header = ["instances", "admitted in", "pass packets", "in its cgroup", "in all processes"]
        table(header, [(len(instances), f"{seconds:.1f} s", passing, *memory)])


def proportional_memory(bed):
    files = bed.sandbox.path("/proc").glob("[0-9]*/smaps_rollup")
    return sum(int(each.read_text().partition("Pss:")[2].split()[0]) * 1024 for each in files)


if __name__ == "__main__":
    with chdir(ROOT):
        for part in (limits, admissions_and_memory):
            if sys.argv[1:] in ([], [part.__name__]):
                part()
