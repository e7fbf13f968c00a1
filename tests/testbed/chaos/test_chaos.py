"""Failures of every kind, mixed with controller kills, edits and migrations.

`TOLLWAY_CHAOS_SEEDS="1 2 3"` runs other seeds. Under odd ones the hosts are declared, with IPv6.
"""

import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy
from functools import partial
from itertools import pairwise
from random import Random

import pytest

from tests.controller.running import Controller
from tests.support import make_scenario
from tests.testbed.chaos.invariants import SETTLE_SECONDS, TEN_SECONDS, Invariants
from tests.testbed.chaos.traffic import MarkedTraffic
from tests.testbed.chaos.ways import Faults, Network
from tests.testbed.support import free_port, wait_until
from tollway.formats.scenarios import save_scenario
from tollway.testbed.functions import word_filter
from tollway.testbed.launch import start_testbed
from tollway.testbed.layout import interface_name
from tollway.topology.scenario import Scenario

SEEDS = list(map(int, os.environ.get("TOLLWAY_CHAOS_SEEDS", "1").split()))
SWITCHES = ["s1", "s2", "s3", "s4", "s5"]
LINKS = [*pairwise(SWITCHES), ("s5", "s1"), ("s2", "s5")]
CHAINS = ["firewall", "nat", "proxy", "firewall>nat", "wire>firewall", "nat>wire", "proxy>firewall"]
FIRST_CHAINS = ["filter", "filter>nat", ""]
"""So every run has instances that are processes, and a request for no function."""
TAMPERINGS = [
    ("del-flows", "table=2,udp"),
    ("del-groups",),
    ("del-meters",),
    ("add-flow", "table=2,priority=5000,udp,actions=drop"),
    ("mod-flows", "table=5,ip,actions=drop"),
]
REQUESTS = 10
# A stall of Open vSwitch for three intervals is a failure of every link, so leave it room.
BFD_MS = 200


def chaos_scenario(has_hosts):
    """Links and data centres are too small to keep every request after most failures."""
    links = [(*ends, {"capacity": 50, "delay": 1}) for ends in LINKS]
    functions = dict.fromkeys(("firewall", "nat", "proxy", "wire", "filter"), 4.0)
    data = make_scenario(links, ["s2", "s4"], functions, capacity=48).model_dump()
    command = [sys.executable, "-I", "-S", word_filter.__file__, "{config}"]
    data["functions"][-1]["program"] = {"mode": "wire", "command": command, "per_instance": True}
    for datacenter in data["datacenters"]:
        datacenter["functions"]["wire"]["attach"] = {"mode": "wire", "ports": [30, 31]}
    if has_hosts:
        data["hosts"] = [
            {"name": f"host-{switch}", "switch": switch, "ip": f"172.{20 + number}.5.9"}
            | {"ipv6": f"2001:db8:{number}::9"}
            for number, switch in enumerate(SWITCHES)
        ]
    return Scenario.model_validate(data)


class Chaos(Invariants):
    def __init__(self, random, controller, testbed, traffic, folder):
        super().__init__(controller, testbed, traffic)
        self.random, self.folder = random, folder

    # Each failure gives back what undoes it. It avoids the switches in `unobserved`, since nobody
    # can know of a failure there.

    def cut_link(self, unobserved, how="cut"):
        used = [
            ends
            for request in self.requests()
            for ends in pairwise(request["path"])
            if set(ends) in map(set, LINKS)
        ]
        ends = self.random.choice([each for each in used + LINKS if not self.faults.breaks(each)])
        return self._fail(self.faults.links, frozenset(ends), how, "restore", *ends)

    def silence_link(self, unobserved):
        return self.cut_link(unobserved, "silence")

    def narrow_link(self, unobserved):
        """It still passes small packets, but must not be used."""
        choices = [each for each in LINKS if not self.faults.breaks(each)]
        ends = self.random.choice([each for each in choices if unobserved.isdisjoint(each)])
        device = interface_name(**self.bed._find_link(*ends)["ends"][0])

        def set_mtu(mtu, record):
            self.note("MTU", mtu, *ends)
            record(frozenset(ends))
            self.bed.switch_side.run("ip", "link", "set", device, "mtu", mtu)

        set_mtu(1450, self.faults.links.add)
        return partial(set_mtu, 1500, self.faults.links.discard)

    def stop_switch(self, unobserved):
        near = {end for ends in LINKS if unobserved & set(ends) for end in ends}
        name = self.random.choice([each for each in SWITCHES if each not in near])
        self.wipes += 1
        return self._fail(self.faults.stopped_switches, name, "stop_switch", "start_switch", name)

    def disconnect_switch(self, unobserved):
        name, away = self.random.choice(SWITCHES), self.faults.disconnected_switches
        return self._fail(away, name, "disconnect_switch", "start_switch", name)

    def stop_host(self, unobserved):
        name = self._working_host(unobserved)
        return self._fail(self.faults.hosts, name, "stop_host", "start_host", name)

    def mute_host(self, unobserved):
        """Its port stays up. That shows only for a host that uses ARP."""
        if "hosts" not in self.original:
            return self.stop_host(unobserved)
        host = self.bed.host(name := self._working_host(unobserved))

        def set_arp(state, record):
            self.note("ARP", state, name)
            record(name)
            host.run("ip", "link", "set", host.interface, "arp", state)

        set_arp("off", self.faults.hosts.add)
        return partial(set_arp, "on", self.faults.hosts.discard)

    def _working_host(self, unobserved):
        seen = [name for name, switch in self.hosts.items() if switch not in unobserved]
        return self.random.choice([name for name in seen if name not in self.faults.hosts])

    def stop_function(self, unobserved):
        places = [
            (datacenter["name"], function)
            for datacenter in self.original["datacenters"]
            for function in datacenter["functions"]
            if datacenter["switch"] not in unobserved
        ]
        place = self.random.choice(places)
        return self._fail(self.faults.functions, place, "stop_function", "start_function", *place)

    def stop_agent(self, unobserved):
        def switch(method, is_stopped):
            self.note(method)
            self.faults.is_agent_stopped = is_stopped
            getattr(self.bed, method)()

        switch("stop_agent", True)
        return partial(switch, "start_agent", False)

    def _fail(self, faulty, part, stop, start, *names):
        def switch(method, record):
            self.note(method, *names)
            record(part)
            getattr(self.bed, method)(*names)

        switch(stop, faulty.add)
        return partial(switch, start, faulty.discard)

    # These need no undoing before the end.

    def admit(self):
        number, chain = len(self.story), self.random.choice(CHAINS)
        chain = FIRST_CHAINS[number] if number < len(FIRST_CHAINS) else chain
        source, destination = self.random.sample(sorted(self.hosts), 2)
        body = {"id": f"r{number}", "source": source, "destination": destination}
        body |= {"function": chain or [], "bandwidth": 10, "duration": 100}
        body |= {"payment": self.random.randint(10_000, 20_000)}
        body |= {"match": {"protocol": "udp", "destination_port": 7000 + number}}
        if "hosts" in self.original and {"nat", "proxy"}.isdisjoint(chain.split(">")):
            body["match"]["family"] = ("ipv6", "ipv4", "both")[number % 3]
        body |= self.random.choice([{}, {}, {"max_delay": 3}])
        answer = self.api.submit(body)
        self.note("admit", body, answer.status_code)
        assert answer.status_code < 300 or self.faults != Faults(), answer.text
        if answer.is_success and answer.json()["admitted"]:
            self.chains[body["id"]] = set(chain.split(">")) - {""}
            self.traffic.add(body)

    def migrate(self):
        """Try each request. Many cannot move, for lack of room or because of their functions."""
        requests = [each for each in self.requests() if each["placements"]]
        self.random.shuffle(requests)
        for request in requests:
            target = "dc2" if request["placements"][0]["datacenter"] == "dc1" else "dc1"
            answer = self.api.migrate(request["id"], target)
            self.note("migrate", request["id"], target, answer.status_code)
            assert answer.status_code in (200, 409) or self.faults != Faults(), answer.text

    def edit(self):
        """Other prices and order, and one link fewer if any can go. An earlier one comes back."""
        scenario = deepcopy(self.original)
        for section in ("switches", "links", "datacenters", "functions"):
            self.random.shuffle(scenario[section])
        for link in scenario["links"]:
            link["cost"] = self.random.choice([0.05, 0.1, 0.3])
        for removed in (*scenario["links"], None):
            links = [link for link in scenario["links"] if link is not removed]
            answer = self.api.put("/v1/topology", json=scenario | {"links": links})
            self.note("edit without", removed and removed["ends"], answer.status_code)
            if answer.status_code != 409:
                break
        assert answer.status_code == 200, answer.text

    def drain(self):
        name = self.random.choice(["dc1", "dc2"])
        self.note("drain, or end the drain of", name)
        method = "DELETE" if name in self.faults.drained else "POST"
        self.api.request(method, f"/v1/datacenters/{name}/drain").raise_for_status()
        self.faults.drained ^= {name}

    def kill_programs(self):
        self.note("kill the proxies")
        for datacenter in ("dc1", "dc2"):
            self.bed.kill_programs(datacenter, "proxy")

    def kill_instances(self):
        """Live and idle ones alike."""
        pids = [str(each["pid"]) for each in self.api.read("instances") if each["pid"]]
        if pids and not self.faults.is_agent_stopped:
            self.note("kill the instances", *pids)
            self.bed.switch_side.run("sh", "-c", f"kill -KILL {' '.join(pids)}", check=False)
            wait_until(
                lambda: all(str(each["pid"]) not in pids for each in self.api.read("instances"))
            )

    def change_settings(self):
        """Each instance starts again with them."""
        for name, chain in self.chains.items():
            if "filter" in chain:
                answer = self.api.amend(
                    name, config={"filter": {"words": [str(self.random.random())]}}
                )
                self.note("new settings for", name, answer.status_code)
                assert answer.status_code in (200, 409) or self.faults != Faults(), answer.text

    def restart_controller(self, meanwhile=lambda: None):
        self.note("kill the controller")
        self.controller.kill()
        meanwhile()
        self.controller.start()

    def restart_controller_idly(self):
        """With the network as it was, a restart moves and interrupts nothing."""
        last_event = self.api.read("state")["last_event"]
        self.restart_controller()
        self.settle()
        assert not self.api.get(f"/v1/events?follow=false&after={last_event}").text

    def change_mac(self):
        """And back again, for the tables to end as they began."""
        if "hosts" in self.original:
            host = self.bed.host(name := self._working_host(self.faults.disconnected_switches))
            own = host.run("ip", "-brief", "link").split("@")[1].split()[2]
            for mac in ("02:aa:00:00:00:01", own):
                self.note("MAC address", mac, name)
                host.run("ip", "link", "set", host.interface, "address", mac)
                self.settle()

    def flush_arp_without_controller(self):
        active = [each for each in self.requests() if each["state"] == "active"]

        def flush():
            self.note("flush all ARP caches")
            for name in self.hosts:
                self.bed.host(name).run("ip", "neighbor", "flush", "all")
            self.settle(lambda: self._undelivered(active))

        self.restart_controller(flush)

    def cut_link_without_controller(self, unobserved):
        ends = self.random.choice([each for each in LINKS if not self.faults.breaks(each)])
        undo = []
        cut = partial(self._fail, self.faults.links, frozenset(ends), "cut", "restore", *ends)
        self.restart_controller(lambda: undo.append(cut()))
        return undo[0]

    def resize(self):
        """And back again. Each change makes Open vSwitch count from zero."""
        for bandwidth in (5, 10):
            for name in self.chains:
                answer = self.api.amend(name, bandwidth=bandwidth)
                self.note("resize", name, bandwidth, answer.status_code)
                assert answer.status_code != 500, answer.text

    def remove_link_and_put_it_back(self):
        """The second edit comes just as the first one's old rules go."""
        scenario = self.api.read("topology")
        for removed in self.random.sample(scenario["links"], len(scenario["links"])):
            links = [link for link in scenario["links"] if link is not removed]
            if self.api.edit(scenario | {"links": links}).is_success:
                self.note("remove and put back", *removed["ends"])
                time.sleep(self.random.uniform(0.2, 0.35))
                self.api.edit(scenario).raise_for_status()
                break

    def _connected_source(self):
        """If possible, a switch at which an active request enters."""
        away = self.faults.stopped_switches | self.faults.disconnected_switches
        sources = [each["path"][0] for each in self.requests() if each["state"] == "active"]
        choices = [each for each in sources if each not in away]
        return self.random.choice(choices or sorted(set(SWITCHES) - away))

    def tamper(self, command, *arguments):
        self.note(command, switch := self._connected_source(), *arguments)
        self.wipes += command == "del-meters"
        self.bed.ofctl(command, switch, *arguments)
        time.sleep(0.1)  # For the flow cache, or the check would pass on cached flows.

    def restart_switch(self, without_controller=False):
        if not self.faults.disconnected_switches:  # Its neighbours could not be heard.
            self.note("restart", switch := self._connected_source())
            self.wipes += 1
            restart = partial(self.bed.restart_switch, switch)
            self.restart_controller(restart) if without_controller else restart()

    def disconnect_in_mid_migration(self):
        """A switch that misses its turn goes on using the old path, which has to stay."""
        switch, away = self._connected_source(), self.faults.disconnected_switches
        delay = self.random.uniform(0, 0.1)
        with ThreadPoolExecutor(1) as pool:
            away.add(switch)
            migrating = pool.submit(self.migrate)
            time.sleep(delay)
            undo = self._fail(away, switch, "disconnect_switch", "start_switch", switch)
            migrating.result()
        end = self.traffic.round + TEN_SECONDS // 5
        self.settle(lambda: iter(["it is too early to tell"] * (self.traffic.round < end)))
        undo()

    def add_second_controller(self):
        self.note("a second controller on", switch := self._connected_source())
        bridge, port = self.bed.bridge(switch), 6700
        beside_switches = "nsenter", f"--net=/proc/{self.bed.sandbox.pid}/ns/net"
        options = {"scenario": "chaos.yaml", "prefix": beside_switches}
        with Controller(self.folder, "--openflow", port, **options) as second:
            create = "--id=@new", "create", "Controller", f'target="tcp:127.0.0.1:{port}"'
            added = self.bed.vsctl(
                "--", *create, "--", "add", "Bridge", bridge, "controller", "@new"
            )
            wait_until(lambda: "another Tollway" in "".join(second.log), seconds=SETTLE_SECONDS)
            self.settle()
            self.bed.vsctl("remove", "Bridge", bridge, "controller", added.strip())

    def tables(self):
        return {
            (switch, line.strip())
            for switch in SWITCHES
            for line in (
                *self.bed.flows(switch),
                *self.bed.ofctl("dump-groups", switch).splitlines()[1:],
                *self.bed.ofctl("dump-meters", switch).splitlines()[1:],
            )
            if "table=2, priority=3,arp" not in line  # A host's next hops are learned for good.
        }

    def run(self):
        """Every failure happens once, in twos, and every other event beside or between them."""
        failures = [
            self.cut_link, self.silence_link, self.stop_switch, self.disconnect_switch,
            self.stop_host, self.stop_function, self.stop_agent, self.cut_link_without_controller,
            self.narrow_link, self.mute_host,
        ]  # fmt: skip
        events = [
            self.admit, self.migrate, self.migrate, self.edit, self.edit, self.drain,
            self.kill_programs, self.restart_controller_idly, self.change_mac,
            self.flush_arp_without_controller, self.resize, self.remove_link_and_put_it_back,
            self.restart_switch, partial(self.restart_switch, without_controller=True),
            self.disconnect_in_mid_migration, self.add_second_controller,
            self.kill_instances, self.kill_instances, self.change_settings,
            *(partial(self.tamper, *each) for each in TAMPERINGS),
        ]  # fmt: skip
        self.random.shuffle(failures)
        self.random.shuffle(events)
        parts = len(failures)
        shares = [events[start::parts] for start in range(parts)]
        while failures:
            pair = sorted([failures.pop(), failures.pop()], key=self._order_in_pair)
            undoings = []
            for fail in pair:
                undoings.append(fail(self.faults.disconnected_switches))
                self.settle()
            self._let_happen(shares.pop())
            for undo in undoings:
                undo()
            self.settle()
            self._let_happen(shares.pop())

    def _let_happen(self, events):
        for event in events:
            event()
            self.settle()

    def _order_in_pair(self, failure):
        return failure != self.disconnect_switch

    def end_all(self):
        self.note("end all")
        for name in self.chains:
            delivered = self.traffic.delivered[name]
            self.api.delete(f"/v1/requests/{name}").raise_for_status()
            (record,) = (each for each in self.api.read("usage") if each["id"] == name)
            self.check_count(name, record)
            assert record["packets"] >= delivered - self.wipes * TEN_SECONDS
        self.api.put("/v1/topology", json=self.original).raise_for_status()


@pytest.mark.mininet
@pytest.mark.timeout(900)
@pytest.mark.parametrize("seed", SEEDS)
def test_requests_deliver_or_truly_have_no_way(seed, tmp_path):
    scenario, port = chaos_scenario(has_hosts=seed % 2), free_port()
    save_scenario(scenario, tmp_path / "chaos.yaml")
    options = ("--state", "chaos.db", "--openflow", port)
    with (
        start_testbed(scenario, ("127.0.0.1", port), "chaos", bfd_ms=BFD_MS) as testbed,
        Controller(tmp_path, *options, scenario="chaos.yaml") as controller,
        MarkedTraffic(testbed) as traffic,
    ):
        chaos = Chaos(Random(seed), controller, testbed, traffic, tmp_path)
        chaos.settle()
        baseline = chaos.tables()
        for _ in range(REQUESTS):
            chaos.admit()
        chaos.settle()
        assert len(chaos.chains) > REQUESTS / 2 and chaos.tables() > baseline
        chaos.run()
        migrations = controller.api.read("state")["migrations"]
        chaos.end_all()
        chaos.settle(lambda: (f"left or lost: {each}" for each in chaos.tables() ^ baseline))
        # Functions are purged only after the last packets have drained.
        chaos.settle(
            lambda: (f"left: {each}" for each in testbed.functions().values() if each["live"])
        )

    assert chaos.states_seen == {"active", "interrupted"} and migrations
    for (name, *_), places in traffic.arrivals().items():
        assert {function for _, function in places} == chaos.chains[name], "a function was skipped"


def test_the_search_for_a_way_finds_one_and_respects_each_limit():
    scenario = chaos_scenario(has_hosts=False).model_dump(exclude_none=True)
    for function in scenario["functions"]:
        function["migratable"] = function["name"] != "proxy"

    def way(faults=None, function="nat", others=(), **fields):
        request = {"source": "s1", "destination": "s3", "bandwidth": 10, "state": "interrupted"}
        request |= {"placements": [{"function": function, "datacenter": "dc1"}], **fields}
        found = Network(scenario, faults or Faults(), [request, *others]).find_way(request)
        return found and found[0]

    cut_off = Faults(links={frozenset(ends) for ends in LINKS if "s2" in ends})
    full = {"state": "active", "path": ["s4", "s3"], "bandwidth": 41, "placements": []}
    assert way() == ("dc1",)
    assert way(cut_off) == way(Faults(stopped_switches={"s2"}), "proxy") == ("dc2",)
    assert not way(cut_off, "proxy")
    assert not way(cut_off, max_delay=2)
    assert not way(cut_off, others=[full])
    assert not way(Faults(functions={("dc1", "nat")}, drained={"dc2"}))
    assert not way(Faults(hosts={"s3"}))
