"""Installing rules on 50 real switches, beside the framework's `send_msg` and `ovs-ofctl`."""

import gc
import random
import time
from contextlib import closing
from pathlib import Path
from statistics import median, quantiles
from tempfile import TemporaryDirectory

from benchmarks.report import table
from tests.controller.openflow.rig import Rig
from tests.testbed.support import wait_until
from tollway.controller.openflow.protocol import codec, queries
from tollway.controller.openflow.protocol.bundles import bundle_if_many
from tollway.controller.openflow.rules.desired_state import DesiredState
from tollway.controller.openflow.transport.applications import Applications, OtherApps
from tollway.controller.openflow.transport.server import OpenFlowServer
from tollway.testbed.launch import start_testbed
from tollway.topology.generate import generate

NODES = 56
"""Six of them are data centres."""
REQUESTS = 2000
RULES_ON_ONE_SWITCH = 13_000
ROUNDS = 5


def draw_intents(rig, count):
    draws, inventory = random.Random(1), rig.inventory
    intents = {}
    for number in range(count):
        source, destination = draws.sample(list(inventory.hosts), 2)
        datacenter, function = draws.choice(list(inventory.attachments))
        stop, match = f"{function}@{datacenter}", {"destination_port": 10_000 + number}
        intents[f"r{number}"] = rig.intent("", source, stop, destination, 15, **match)
    return intents


def is_rule(entry):
    return not isinstance(entry[0], codec.MeterOrGroup)


def seconds(job):
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def time_admissions(rig, intents):
    """The data plane's share of a POST: rules, meters and function hosts, until all confirm."""

    def admit(changes):
        counts = rig.counts(rig.intents | changes)
        taken = seconds(lambda: rig.fabric.prepare(changes, counts).activate())
        rig.intents |= changes
        return taken

    def clear():
        rig.end_all()
        rig.settle()
        time.sleep(0.5)  # The agent is still releasing instances.

    batches = []
    for _ in range(ROUNDS):
        batches.append(admit(intents))
        clear()
    singles = [admit({name: intents[name]}) for name in list(intents)[:300]]
    clear()
    return median(batches), median(singles), quantiles(singles, n=100)[-1]


class Contest:
    """A bare controller that gives three installers the same rules for the same switches."""

    def __init__(self, testbed, address, inventory):
        self.testbed, self.names = testbed, inventory.switch_with_dpid
        self.datapaths = {}
        applications = Applications("os-ken", OtherApps())
        self.server = OpenFlowServer(address, None, applications)
        self.server.start(self)
        event = applications.framework.ofp_event.EventOFPStateChange
        self.server.application.register_handler(event, self.remember)
        wait_until(lambda: len(self.datapaths) == len(self.names))

    def remember(self, event):
        if event.datapath.has_joined and event.datapath.id in self.names:
            self.datapaths[self.names[event.datapath.id]] = event.datapath

    def __getattr__(self, _name_of_a_peers_method):
        return lambda *_: None

    def close(self):
        self.server.stop()

    def ask(self, questions):
        pending = [self.datapaths[name].session.request(data, 120) for name, data in questions]
        return [each.wait() for each in pending]

    def send(self, entries, pack):
        longest_first = sorted(entries.items(), key=lambda item: -len(item[1]))
        self.ask(
            (name, codec.in_order([pack(*entry) for entry in held], bundle_if_many))
            for name, held in longest_first
        )

    def send_objects(self, objects):
        for name, messages in objects.items():
            for message in messages:
                self.datapaths[name].send_msg(message)
        self.ask((name, b"") for name in objects)

    def as_objects(self, name, entries):
        datapath = self.datapaths[name]
        packed = (codec.add(*entry) for entry in entries)
        parse = datapath.ofproto_parser.OFPFlowMod.parser
        return [parse(datapath, codec.VERSION, data[1], len(data), 0, data) for data in packed]

    def delete_all_rules(self, name):
        datapath = self.datapaths[name]
        numbers = datapath.ofproto
        return datapath.ofproto_parser.OFPFlowMod(
            datapath,
            table_id=numbers.OFPTT_ALL,
            command=numbers.OFPFC_DELETE,
            out_port=numbers.OFPP_ANY,
            out_group=numbers.OFPG_ANY,
        )

    def time_bundles(self, folder, names):
        """All at once, and timed inside the testbed so that entering it does not count."""
        command = "ovs-ofctl -O OpenFlow13 --no-names --bundle add-flows"
        jobs = (f"{command} {each} {folder}/{each} &" for each in map(self.testbed.bridge, names))
        script = " ".join(["date +%s.%N;", *jobs, "wait; date +%s.%N"])
        start, end = map(float, self.testbed.switch_side.run("sh", "-c", script).split())
        return end - start

    def held(self, names):
        replies = self.ask((name, queries.ask_for_rules()) for name in names)
        return [queries.read_entries(each).entries.keys() for each in replies]

    def run(self, entries):
        """Median seconds for us, for `send_msg` and for `ovs-ofctl`. Meters go in beforehand."""
        rules = {name: [each for each in held if is_rule(each)] for name, held in entries.items()}
        others = {
            name: [each for each in held if not is_rule(each)] for name, held in entries.items()
        }
        self.empty(entries)
        self.send(others, codec.add)
        # The framework cannot pack a few of Open vSwitch's extensions, so all leave those out.
        self.send_objects({name: self.as_objects(name, rules[name]) for name in rules})
        expected = self.held(rules)
        for name, keys in zip(rules, expected, strict=True):
            rules[name] = [each for each in rules[name] if each[0] in keys]
        # Making these is not counted against the framework.
        objects = {name: self.as_objects(name, rules[name]) for name in rules}
        times = [], [], []
        with TemporaryDirectory() as folder:
            for name in rules:
                text = "\n".join(self.testbed.flows(name))
                Path(folder, self.testbed.bridge(name)).write_text(text)
            installers = (
                lambda: seconds(lambda: self.send(rules, codec.add)),
                lambda: seconds(lambda: self.send_objects(objects)),
                lambda: self.time_bundles(folder, rules),
            )
            for _ in range(ROUNDS):
                for taken, install in zip(times, installers, strict=True):
                    self.send_objects({name: [self.delete_all_rules(name)] for name in rules})
                    time.sleep(0.1)
                    taken.append(install())
                    assert list(map(len, self.held(rules))) == list(map(len, expected))
        return sum(map(len, expected)), *map(median, times)

    def empty(self, names):
        replies = self.ask((name, queries.ask_for_entries()) for name in names)
        held = (queries.read_entries(each).entries.items() for each in replies)
        self.send(dict(zip(names, held, strict=True)), lambda key, _: codec.delete(key))


def milliseconds(taken):
    return f"{taken * 1000:,.1f} ms"


def main():
    scenario = generate(NODES, seed=1)
    rig = Rig(scenario)
    intents = draw_intents(rig, REQUESTS)
    state = DesiredState(rig.inventory)
    state.restore(rig.inventory, intents, {})
    entries = {name: list(held.items()) for name, held in state.tables.intended.items()}
    together = {key: body for held in entries.values() for key, body in held}.items()
    rules = sorted(filter(is_rule, together))[:RULES_ON_ONE_SWITCH]
    together = [each for each in together if not is_rule(each)] + rules
    gc.freeze()  # As `tollway serve` does.
    with start_testbed(scenario, rig.address) as rig.bed:
        rig.settle()
        admissions = time_admissions(rig, intents)
        rig.fabric.stop()
        with closing(Contest(rig.bed, rig.address, rig.inventory)) as contest:
            contests = {
                "over all switches": contest.run(entries),
                "on one switch": contest.run({next(iter(entries)): together}),
            }
    table(
        ["rules, to the barrier", "Tollway", "os-ken `send_msg`", "`ovs-ofctl --bundle`"],
        (
            [
                f"{count:,} {place}",
                milliseconds(ours),
                *(f"{milliseconds(peer)} ({peer / ours:.1f}×)" for peer in peers),
            ]
            for place, (count, ours, *peers) in contests.items()
        ),
    )
    jobs = f"{REQUESTS:,} requests", "one request, median", "one request, 99th percentile"
    table(
        ["rules, meters and functions for", "time"],
        zip(jobs, map(milliseconds, admissions), strict=True),
    )


if __name__ == "__main__":
    main()
