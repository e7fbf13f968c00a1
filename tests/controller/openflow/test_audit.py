"""Rules, groups and meters that go missing, change or appear, in scripted switches."""

import random
import socket
from contextlib import suppress

import pytest
from os_ken.ofproto import ofproto_v1_3 as ofproto

from tests.controller.openflow.rig import Rig
from tests.controller.openflow.scripted import Hardware, Refused, ScriptedSwitch, meter_of
from tests.support import make_scenario
from tests.testbed.support import wait_until
from tollway.controller.dataplane import DataplaneError
from tollway.controller.openflow import reconciler, scheduler
from tollway.controller.openflow.protocol import codec
from tollway.controller.openflow.rules.pipeline import Table
from tollway.topology.inventory import Inventory, complete
from tollway.topology.scenario import Scenario

SQUARE = [("s1", "s2"), ("s2", "s3"), ("s3", "s4"), ("s4", "s1")]
SCENARIO = complete(make_scenario(SQUARE, ["s2", "s4"]))
FOREIGN_MATCH = b"\0\x01\0\x04" + bytes(4)


class FullSwitch(ScriptedSwitch):
    """Takes no new rule in the tables that are `full`, and loses a deleted group's rules."""

    full = ()

    def answer(self, kind, message):
        if kind == codec.Type.GROUP_MOD and message[9] == ofproto.OFPGC_DELETE:
            lose_group(self.hardware, int.from_bytes(message[12:16]))
        if kind == codec.Type.FLOW_MOD and message[24] in self.full and not message[25]:
            raise Refused(ofproto.OFPET_FLOW_MOD_FAILED, ofproto.OFPFMFC_TABLE_FULL)
        return super().answer(kind, message)


def lose_group(hardware, group):
    hardware.groups.pop(group, None)
    used = codec.to_group(group)
    hardware.rules = {key: rule for key, rule in hardware.rules.items() if used not in rule[1]}


def lose_meter(hardware, meter):
    del hardware.meters[meter]
    rules = hardware.rules.items()
    hardware.rules = {key: rule for key, rule in rules if meter_of(rule[1]) != meter}


class Network(Rig):
    def __init__(self):
        super().__init__(SCENARIO)
        self.hardware = {name: Hardware(has_groups=True) for name in self.inventory.switches}
        self.switches = {}
        self.connect(*self.hardware)
        self.settle()

    def connect(self, *names):
        for name in names:
            connection = socket.create_connection(self.address)
            self.switches[name] = FullSwitch(connection, int(name[1]), hardware=self.hardware[name])

    def disconnect(self, name):
        self.switches[name].channel.shutdown()
        wait_until(lambda: name in self.health.disconnected_switches)

    def restart(self):
        super().restart()
        self.connect(*self.hardware)

    def request(self, port, datacenter="dc1"):
        match = {"protocol": "udp", "destination_port": port}
        return self.intent("", "s1", f"firewall@{datacenter}", "s3", **match)

    def entry_rule(self, port):
        wanted = codec.field(codec.Field.UDP_DST, port.to_bytes(2))
        (key,) = (key for key in self.hardware["s1"].rules.copy() if wanted in key[2])
        return key

    def lose_entry_rule(self, port):
        with self.hardware["s1"].lock:
            key = self.entry_rule(port)
            del self.hardware["s1"].rules[key]
        return key

    def repairs(self):
        statuses = self.fabric.switches().items()
        return {name: dict(each.repairs) for name, each in statuses if each.repairs}


@pytest.fixture
def network(monkeypatch):
    monkeypatch.setattr(reconciler, "AUDIT_SECONDS", 0.2)
    monkeypatch.setattr(reconciler, "RETRY_SECONDS", 0.1)
    monkeypatch.setattr(reconciler, "REMOVAL_SECONDS", 0.2)
    monkeypatch.setattr(scheduler, "IN_FLIGHT_SECONDS", 0.05)
    network = Network()
    yield network
    network.fabric.stop()


def without(*, link=None, switch=None):
    data = SCENARIO.model_dump()
    links = [each for each in data["links"] if each["ends"] != link and switch not in each["ends"]]
    switches = [each for each in data["switches"] if each["name"] != switch]
    return Inventory(Scenario.model_validate(data | {"links": links, "switches": switches}))


def test_what_is_missing_changed_or_stray_is_repaired_logged_and_counted(network, caplog):
    network.apply({"r": network.request(1)})
    hardware = network.hardware["s1"]
    with hardware.lock:
        before = dict(hardware.rules)
        del hardware.rules[network.entry_rule(1)]
        exit_rule = next(key for key in before if key[0] == Table.EXIT and key[1])
        hardware.rules[exit_rule] = codec.COOKIE, b""
        # Only on connecting could such a rule be part of an old path.
        hardware.rules[Table.LABEL, 500, FOREIGN_MATCH] = 0, b""
    wait_until(lambda: network.repairs() == {"s1": {"missing": 1, "changed": 1, "stray": 1}})
    assert hardware.rules == before
    (line,) = (each for each in caplog.messages if "is repaired" in each)
    assert "switch 's1'" in line and "has a stray table=3 priority=500" in line
    assert "lacks table=2" in line and "udp_dst=0001" in line


def test_changes_are_never_taken_for_faults(network, monkeypatch):
    monkeypatch.setattr(reconciler, "AUDIT_SECONDS", 0.001)
    for step in range(30):
        network.apply({f"r{step % 7}": network.request(step % 7 + 1, f"dc{step % 2 + 1}")})
        network.apply({f"r{(step + 3) % 7}": None})
    network.settle()
    assert network.repairs() == {}


def test_a_trace_has_a_missing_rule_repaired_at_once(network, monkeypatch):
    monkeypatch.setattr(reconciler, "AUDIT_SECONDS", 1000)
    network.apply({"r": network.request(1)})
    key = network.lose_entry_rule(1)
    assert any(hop.problem for hop in network.fabric.trace("r"))
    wait_until(lambda: key in network.hardware["s1"].rules)


@pytest.mark.parametrize("trouble", ["TABLE_FULL", "has disconnected"])
def test_a_rule_that_cannot_be_put_back_cuts_off_its_own_request(network, trouble):
    network.apply({"r": network.request(1), "spared": network.request(2)})
    switch = network.switches["s1"]
    switch.full, switch.hangs_up_on_change = [Table.CLASSIFY], trouble != "TABLE_FULL"
    network.lose_entry_rule(1)
    wait_until(lambda: network.health.requests)
    (name, cause), *others = network.health.requests.items()
    assert (name, others) == ("r", []) and "switch 's1'" in cause and trouble in cause
    network.reroute("r", ())
    wait_until(lambda: "s1" in network.health.disconnected_switches)
    assert network.health.requests.keys() == {"r"}
    switch.full = ()
    if switch.hangs_up_on_change:
        network.connect("s1")
    wait_until(lambda: not network.health.requests and not network.health.disconnected_switches)


@pytest.mark.parametrize("mishap", ["disconnects", "falls silent"])
def test_an_old_path_stays_until_the_source_switch_has_turned(network, mishap):
    network.apply({"r": network.request(1, "dc1")})
    old_path, source = dict(network.hardware["s2"].rules), network.switches["s1"]
    strike = source.may_read.clear if mishap == "falls silent" else source.channel.shutdown
    network.apply({"r": network.request(1, "dc2")}, after_commit=strike)
    wait_until(lambda: "s1" in network.health.disconnected_switches)
    audits = network.switches["s2"].received
    seen = audits.count(codec.Type.MULTIPART_REQUEST)
    wait_until(lambda: audits.count(codec.Type.MULTIPART_REQUEST) > seen + 10)
    assert network.hardware["s2"].rules == old_path and not network.health.requests
    source.may_read.set() if mishap == "falls silent" else network.connect("s1")
    network.settle()
    assert len(network.hardware["s2"].rules) < len(old_path)


def test_a_request_is_cut_off_if_a_switch_misses_the_end_of_its_interruption(network):
    network.apply({"r": network.request(1)._replace(route=())})
    network.apply({"r": network.request(1)}, after_commit=network.switches["s1"].channel.shutdown)
    wait_until(lambda: "'s1' disconnected before" in network.health.requests.get("r", ""))


@pytest.mark.parametrize("meanwhile", ["nothing", "restart", "absence", "another master"])
def test_a_removed_switch_is_emptied_unless_another_controller_has_it(
    network, monkeypatch, meanwhile
):
    monkeypatch.setattr(reconciler, "REMOVAL_SECONDS", 1000)
    hardware, theirs = network.hardware["s3"], {(0, 7, FOREIGN_MATCH): (0, b"")}
    if meanwhile == "absence":
        network.disconnect("s3")
    network.apply({}, inventory=without(switch="s3"))
    if meanwhile == "absence":
        network.connect("s3")
    elif meanwhile != "nothing":
        network.fabric.stop()
        with hardware.lock:
            hardware.generation += (meanwhile == "another master") << 28
            hardware.rules |= theirs
        network.restart()
    wait_until(lambda: network.fabric.unknown_switches())
    assert len(hardware.rules) > 5
    monkeypatch.setattr(reconciler, "REMOVAL_SECONDS", 0)
    if meanwhile == "another master":
        received = network.switches["s3"].received
        wait_until(lambda: received.count(codec.Type.ROLE_REQUEST) > 3)
        assert len(hardware.rules) > 5
    else:
        left = theirs if meanwhile == "restart" else {}
        wait_until(lambda: (hardware.rules, hardware.meters, hardware.groups) == (left, {}, {}))


def damage(draws, hardware):
    with hardware.lock:
        key = draws.choice(sorted(hardware.rules))
        match draws.choice(["lose", "change", "stray", "group", "meter", "rate"]):
            case "lose":
                del hardware.rules[key]
            case "change":
                hardware.rules[key] = codec.COOKIE, codec.apply(codec.output(99))
            case "stray":
                hardware.rules[draws.randrange(8), draws.randrange(1, 40), FOREIGN_MATCH] = 0, b""
            case "group" if hardware.groups:
                lose_group(hardware, draws.choice(sorted(hardware.groups)))
            case "meter" if hardware.meters:
                lose_meter(hardware, draws.choice(sorted(hardware.meters)))
            case "rate" if hardware.meters:
                meter = draws.choice(sorted(hardware.meters))
                hardware.meters[meter] = codec.add(*codec.meter(meter, 7, 7))[10:]


@pytest.mark.parametrize("seed", range(3))
def test_damage_is_repaired_whatever_else_goes_on(network, seed, caplog):
    draws = random.Random(seed)

    def mishap():
        name = draws.choice(sorted(network.hardware))
        match draws.choice(["damage"] * 4 + ["redial", "nothing"]):
            case "damage":
                damage(draws, network.hardware[name])
            case "redial":
                network.switches[name].channel.shutdown()
                network.connect(name)

    for step in range(25):
        port, inventory = draws.randrange(1, 6), None
        changes = {f"r{port}": draws.choice([None, network.request(port, f"dc{step % 2 + 1}")])}
        if draws.random() < 0.3:
            inventory = draws.choice([without(), without(link=("s2", "s3"))])
            known, network.inventory = network.inventory, inventory
            changes = {name: network.request(int(name[1])) for name in network.intents}
            network.inventory = known
        with suppress(DataplaneError):
            network.apply(changes, mishap, mishap, inventory)
        if draws.random() < 0.05:
            network.restart()
        if draws.random() < 0.2:
            network.settle()
    network.settle()
    for hardware in network.hardware.values():
        damage(draws, hardware)
    network.settle()
    wait_until(lambda: not network.health.requests)
    assert network.repairs() and "unexpected error" not in caplog.text
