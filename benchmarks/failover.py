"""The longest gap in a request's stream when a part fails, beside a bare fast-failover group."""

import os
import time
from contextlib import ExitStack
from itertools import islice, pairwise
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import networkx

from benchmarks.report import table
from benchmarks.service import SCENARIO, bodies
from tests.controller.running import Controller
from tests.testbed.support import free_port, wait_until
from tollway.formats.scenarios import save_scenario
from tollway.testbed.launch import start_testbed
from tollway.testbed.probes import UdpStream
from tollway.topology.inventory import Inventory

REQUESTS, TRIALS = 2000, 5
INVENTORY = Inventory(SCENARIO)
GRAPH = networkx.Graph(list(INVENTORY.links))
BRIDGES = {frozenset(link) for link in networkx.bridges(GRAPH)}


def outage(bed, source, destination, port, fail):
    """The longest gap from the failure until a second after packets flow again."""
    with UdpStream(bed.host(source), bed.host(destination), port, wait=0) as stream:
        wait_until(lambda: stream.counts.delivered > 300)
        start = time.monotonic()
        fail()
        sent = stream.counts.sent
        wait_until(lambda: max(stream.counts.arrivals.copy()) > sent + 100)
        time.sleep(1)
    times = sorted(stream.counts.arrivals.values())
    return max(later - earlier for earlier, later in pairwise(times) if later > start)


class Trials:
    """Each trial fails another part, on the way of a firewall request that can go round it."""

    def __init__(self, api, bed):
        self.api, self.bed, self.used = api, bed, set()

    def settle(self):
        def is_whole():
            state = self.api.read("state")
            switches_are_ready = all(switch["ready"] for switch in state["switches"])
            return switches_are_ready and not (state["failed_links"] or state["interrupted"])

        wait_until(is_whole, seconds=120)
        time.sleep(2)  # Until the old paths have drained.

    def victims(self, parts_of):
        """Requests as they are routed now, each with a part that has not failed yet."""
        for listed in self.api.read("requests", state="active", limit=REQUESTS)["requests"]:
            if listed["function"] == "firewall":
                request = self.api.read(f"requests/{listed['id']}")
                if parts := [each for each in parts_of(request) if each not in self.used]:
                    self.used |= {parts[0], parts[0][::-1]}
                    yield request, parts[0]

    def run(self, victims, fail, restore, settle):
        gaps = []
        for request, part in islice(victims, TRIALS):
            ends, port = (request["source"], request["destination"]), request["match"]
            gaps.append(outage(self.bed, *ends, port["destination_port"], lambda: fail(*part)))  # noqa: B023
            restore(*part)
            settle()
        return gaps


def links_of(request):
    links = pairwise(request["path"])
    return [link for link in links if GRAPH.has_edge(*link) and frozenset(link) not in BRIDGES]


def transit_switches_of(request):
    needed = {request["source"], request["destination"], *networkx.articulation_points(GRAPH)}
    needed |= {datacenter.switch for datacenter in SCENARIO.datacenters}
    return [(name,) for name in request["path"] if name in GRAPH and name not in needed]


def functions_of(request):
    return [(each["datacenter"], each["function"]) for each in request["placements"]]


def bare_outage(bed, link, fail):
    """One rule on each switch of the link and of its detour, and no controller."""
    near, far = link
    way = networkx.shortest_path(networkx.restricted_view(GRAPH, [], [link]), near, far)
    ports = [INVENTORY.port_towards[near, neighbour] for neighbour in (far, way[1])]
    buckets = (f"bucket=watch_port:{port},output:{port}" for port in ports)
    bed.ofctl("mod-group", near, "--may-create", ",".join(["group_id=1,type=ff", *buckets]))
    actions = {here: INVENTORY.port_towards[here, there] for here, there in pairwise(way)}
    host = INVENTORY.hosts[far]
    actions |= {near: "group:1", far: f"set_field:{host.mac}->eth_dst,{host.port}"}
    for switch, action in actions.items():
        bed.ofctl("add-flow", switch, f"ip,nw_dst={host.ip},actions={action}")
    gap = outage(bed, near, far, 5000, lambda: fail(*link))
    bed.restore(*link)
    wait_for_bfd(bed)
    return gap


def wait_for_bfd(bed):
    time.sleep(0.5)
    wait_until(lambda: "Forwarding: false" not in bed.switch_side.run("ovs-appctl", "bfd/show"))
    time.sleep(1)


def row(failure, gaps, bare=None):
    cells = [failure, *(f"{of(gaps) * 1000:,.0f} ms" for of in (median, max))]
    if not bare:
        return [*cells, "", ""]
    return [*cells, f"{median(bare) * 1000:,.0f} ms", f"{median(gaps) / median(bare):.1f}×"]


def measure(controller, bed):
    trials = Trials(controller.api, bed)
    trials.settle()
    wait_until(bed.agent_connected)
    controller.api.decide(bodies(REQUESTS, 1, SCENARIO))
    trials.settle()
    live = controller.api.read("state")["active"]
    print(f"{len(GRAPH)} switches, {len(INVENTORY.links)} links, {live:,} live requests")
    cut, silent, switch, function = (
        trials.run(trials.victims(parts_of), fail, restore, trials.settle)
        for parts_of, fail, restore in (
            (links_of, bed.cut, bed.restore),
            (links_of, bed.silence, bed.restore),
            (transit_switches_of, bed.stop_switch, bed.start_switch),
            (functions_of, bed.stop_function, bed.start_function),
        )
    )
    victims = list(islice(trials.victims(links_of), TRIALS))
    controller.process.kill()
    alone = trials.run(victims, bed.cut, bed.restore, lambda: wait_for_bfd(bed))
    for name in GRAPH:
        bed.ofctl("del-flows", name)
    bare_cut, bare_silent = (
        [bare_outage(bed, link, fail) for _, link in victims] for fail in (bed.cut, bed.silence)
    )
    return [
        row("link down", cut, bare_cut),
        row("link down, controller dead", alone, bare_cut),
        row("silent link", silent, bare_silent),
        row("switch dead", switch),
        row("function host down", function),
    ]


def main():
    with ExitStack() as stack:
        folder, port = Path(stack.enter_context(TemporaryDirectory())), free_port()
        save_scenario(SCENARIO, folder / "network.yaml")
        options = "--state", "state.db", "--openflow", port
        controller = stack.enter_context(Controller(folder, *options, scenario="network.yaml"))
        bed = stack.enter_context(start_testbed(SCENARIO, ("127.0.0.1", port), bfd_ms=None))
        rows = measure(controller, bed)
    table(["failure", "median outage", f"worst of {TRIALS}", "bare group", "ratio"], rows)
    print(f"\nLoad average: {os.getloadavg()[1]:.1f}")


if __name__ == "__main__":
    main()
