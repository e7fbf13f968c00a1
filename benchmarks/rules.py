"""Installing rules on 50 real switches, beside the framework's `send_msg` and `ovs-ofctl`."""

import gc
import math
import random
import time
from contextlib import closing
from pathlib import Path
from statistics import median, quantiles
from tempfile import TemporaryDirectory

from tollway.controller.openflow.transport.listener import Listener

from tests.testbed.support import wait_until
from tollway.admission.flow import Flow
from tollway.admission.requests import Match
from tollway.controller.dataplane import FlowIntent
from tollway.controller.openflow import codec, queries
from tollway.controller.openflow.dataplane import OpenFlowDataplane
from tollway.controller.openflow.desired_state import DesiredState
from tollway.controller.openflow.transport.framework import load_framework
from tollway.testbed.launch import start_testbed
from tollway.topology.addressing import Wiring
from tollway.topology.generate import generate
from tollway.topology.network import Network

NODES = 56
"""Six of them are data centres."""
REQUESTS = 2000
ROUNDS = 5


def draw_steerings(network, count):
    draws = random.Random(1)
    intents = {}
    for number in range(count):
        source, destination = draws.sample(range(len(network.switch_names)), 2)
        function = draws.randrange(len(network.function_names))
        site = draws.randrange(len(network.datacenter_names))
        route = network.cheapest_route(source, [site], destination)
        flow = Flow(f"r{number}", source, destination, (function,), (site,), route, 15, math.inf, 1)
        intents[flow.id] = FlowIntent(flow, Match(destination_port=10_000 + number))
    return intents


def seconds(job):
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def time_apply(fabric, network):
    """The data plane's share of a POST: rules, meters and function hosts, until all confirm."""

    def apply(changes):
        return seconds(lambda: fabric.apply(changes, network.preinstalled, lambda notes: None))

    def clear():
        apply(dict.fromkeys(intents))
        wait_until(lambda: not fabric.differences())
        time.sleep(0.5)  # The agent is still releasing instances.

    intents = draw_steerings(network, REQUESTS)
    batches = []
    for _ in range(ROUNDS):
        batches.append(apply(intents))
        clear()
    singles = [apply({name: intents[name]}) for name in list(intents)[:300]]
    clear()
    return median(batches), median(singles), quantiles(singles, n=100)[-1]


class Contest:
    """A bare controller that gives three installers the same rules for the same switches."""

    def __init__(self, testbed, address, switch_names):
        self.testbed, self.names = testbed, switch_names
        self.sessions, self.datapaths = {}, {}
        self.listener = Listener(address, None, "os-ken", self, most=1000)
        framework = load_framework("os-ken")
        event = framework.ofp_event.EventOFPBarrierReply

        @framework.handler.set_ev_cls(event, framework.handler.MAIN_DISPATCHER)
        def remember(answer):
            self.datapaths[answer.msg.datapath.id - 1] = answer.msg.datapath
            self.answered.put(None)

        self.answered = framework.controller.hub.Queue()
        self.listener.application.register_handler(event, remember)
        self.listener.start()
        wait_until(lambda: len(self.sessions) == len(switch_names))

    def connected(self, datapath_id, session, ports):
        if datapath_id <= len(self.names):
            self.sessions[datapath_id - 1] = session

    def port_changed(self, datapath_id, port, is_up):
        pass

    def close(self):
        self.listener.stop()

    def send(self, entries, pack):
        for switch, table in sorted(entries.items(), key=lambda item: -len(item[1])):
            self.sessions[switch].request(b"".join([pack(*entry) for entry in table]), 60)
        self.wait(entries)

    def wait(self, switches):
        for _ in switches:
            self.answered.get()

    def send_objects(self, objects):
        for switch, messages in objects.items():
            for message in messages:
                self.datapaths[switch].send_msg(message)
            self.datapaths[switch].send_barrier()
        self.wait(objects)

    def as_objects(self, switch, table):
        datapath = self.datapaths[switch]
        packed = (codec.add(*entry) for entry in table)
        parse = datapath.ofproto_parser.OFPFlowMod.parser
        return [parse(datapath, codec.VERSION, data[1], len(data), 0, data) for data in packed]

    def time_bundles(self, folder, switches):
        """All at once, and timed inside the testbed so that entering it does not count."""
        bridges = (self.testbed.bridge(self.names[switch]) for switch in switches)
        command = "ovs-ofctl -O OpenFlow13 --no-names --bundle add-flows"
        jobs = (f"{command} {bridge} {folder}/{bridge} &" for bridge in bridges)
        script = " ".join(["date +%s.%N;", *jobs, "wait; date +%s.%N"])
        start, end = map(float, self.testbed.switch_side.run("sh", "-c", script).split())
        return end - start

    def held(self, switches):
        replies = [
            self.sessions[each].request(queries.ask_for_entries(groups=False), 60)
            for each in switches
        ]
        self.wait(switches)
        return [queries.read_entries(reply.wait()).entries for reply in replies]

    def run(self, entries, rounds):
        """Median seconds for us, for `send_msg` and for `ovs-ofctl`. Meters go in beforehand."""
        meters, rules = (
            {
                switch: [entry for entry in table if (entry[0][0] == codec.METERS) == wanted]
                for switch, table in entries.items()
            }
            for wanted in (True, False)
        )
        self.send(meters, codec.add)
        self.send(rules, codec.add)
        expected = self.held(rules)
        # Making these is not counted against the framework.
        objects = {switch: self.as_objects(switch, rules[switch]) for switch in rules}
        assert list(map(len, expected)) == list(map(len, entries.values()))
        times = [], [], []
        with TemporaryDirectory() as folder:
            for switch in rules:
                name = self.names[switch]
                text = "\n".join(self.testbed.flows(name))
                Path(folder, self.testbed.bridge(name)).write_text(text)
            installers = (
                lambda: seconds(lambda: self.send(rules, codec.add)),
                lambda: seconds(lambda: self.send_objects(objects)),
                lambda: self.time_bundles(folder, rules),
            )
            for _ in range(rounds):
                for taken, install in zip(times, installers, strict=True):
                    self.send(rules, lambda key, _: codec.delete(key))
                    time.sleep(0.1)
                    taken.append(install())
                    assert self.held(rules) == expected
        for part in (rules, meters):
            self.send(part, lambda key, _: codec.delete(key))
        return sum(map(len, rules.values())), *map(median, times)


def main():
    scenario = generate(NODES, seed=1)
    network = Network(scenario)
    fabric = OpenFlowDataplane(scenario, ("127.0.0.1", 0))
    fabric.start({}, {}, network.preinstalled, lambda down: None)
    gc.freeze()  # As `tollway serve` does.
    with start_testbed(scenario, fabric.address) as testbed:
        wait_until(lambda: not fabric.differences() and testbed.agent_connected())
        batch, single, slowest = time_apply(fabric, network)
        fabric.stop()
        tables = DesiredState(Wiring(scenario))
        tables.prepare(draw_steerings(network, REQUESTS))
        entries = {switch: list(table.items()) for switch, table in enumerate(tables.intended)}
        with closing(Contest(testbed, fabric.address, network.switch_names)) as contest:
            together = {key: body for table in tables.intended for key, body in table.items()}
            contests = {
                "over all switches": contest.run(entries, ROUNDS),
                "on one switch": contest.run({0: list(together.items())}, rounds=1),
            }

    def row(job, time, peer="", peer_time=None, least=None, most=None):
        ratio = f"{peer_time / time:.1f}×" if peer_time else ""
        peer = f"{peer}: {peer_time * 1000:,.0f} ms" if peer_time else ""
        target = f"{least}×" if least else f"{most * 1000:g} ms" if most else ""
        is_met = peer_time / time >= least if least else most and time <= most
        verdict = ("yes" if is_met else "no") if target else ""
        print(f"| {job} | {time * 1000:,.1f} ms | {peer} | {ratio} | {target} | {verdict} |")

    print(f"| {len(scenario.switches)} switches | Tollway | peer | ratio | target | met |")
    print("|---|---|---|---|---|---|")
    for place, (count, ours, framework, bundles) in contests.items():
        installing = f"{count:,} rules {place}, to the barrier"
        # Open vSwitch takes 50 messages from a connection, then tends all its other switches.
        # The rows for one switch show that limit; the targets are for the whole network.
        targets = (10, 1) if place == "over all switches" else (None, None)
        row(installing, ours, "os-ken `send_msg`", framework, least=targets[0])
        row(installing, ours, "`ovs-ofctl --bundle`", bundles, least=targets[1])
    row(f"steering {REQUESTS:,} requests, with meters and functions", batch, most=0.5)
    row("steering one request, median", single, most=0.006)
    row("steering one request, 99th percentile", slowest)


if __name__ == "__main__":
    main()
