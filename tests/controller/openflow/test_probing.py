"""The monitor against model switches and hosts, on a clock that the test moves."""

from random import Random
from struct import unpack_from
from threading import Event
from types import SimpleNamespace

import pytest

from tests.support import make_scenario
from tollway.controller.openflow.monitoring.monitor import Monitor
from tollway.controller.openflow.monitoring.ports import DatapathPort, PortState
from tollway.controller.openflow.protocol import codec, ethernet
from tollway.controller.openflow.protocol.ethernet import ARP_REPLY, Arp
from tollway.topology.health import Health
from tollway.topology.inventory import Inventory, InventoryLink
from tollway.topology.scenario import Scenario

ANN, BOB = DatapathPort(1, 1), DatapathPort(2, 1)
LINK = "s1", "s2"


class ReadySwitch:
    is_ready, problem = True, None

    def __init__(self, dpid):
        self.dpid, self.session = dpid, SimpleNamespace(closed=Event())


class Host:
    def __init__(self, ip, mac):
        self.ip, self.mac, self.heard = ip, ethernet.mac_bytes(mac), []
        self.has_route_to = lambda _: True

    def answer(self, frame):
        if arp := ethernet.read_arp(frame):
            self.heard.append(arp)
            if arp.target_ip == self.ip and self.has_route_to(arp.sender_ip):
                return Arp(ARP_REPLY, self.mac, self.ip, arp.sender_ip).to_frame(arp.sender_mac)
        return None


class Lab:
    """Two switches with a host each. The scenario states bob's MAC address, and not ann's."""

    def __init__(self, **more):
        self.hosts = {
            ANN: Host("172.20.5.11", "02:00:00:00:0a:0a"),
            BOB: Host("172.20.5.12", "02:00:00:00:0b:0b"),
        }
        hosts = [
            {"name": "ann", "switch": "s1", "ip": "172.20.5.11"},
            {"name": "bob", "switch": "s2", "ip": "172.20.5.12", "mac": "02:00:00:00:0b:0b"},
        ]
        data = make_scenario([LINK], ["s1"]).model_dump() | {"hosts": hosts, **more}
        self.inventory = Inventory(Scenario.model_validate(data))
        self.monitor = Monitor(self.inventory, {n: ReadySwitch(n) for n in (1, 2)}, str)
        self.prober, self.now, self.reports = self.monitor.prober, 0.0, []
        self.link_passes = self.hands_back = lambda frame: True
        self.is_stalled = False
        for name, switch in self.inventory.switches.items():
            up = dict.fromkeys(self.inventory.ports[name], PortState(True, False, ""))
            self.prober.connected(switch.dpid, up, self.now)

    def run(self, seconds):
        neighbours = self.prober.neighbours
        for _ in range(round(seconds / 0.05)):
            self.now += 0.05
            for outgoing in list(self.monitor.probes(self.now)):
                if not self.is_stalled:
                    self._obey(*outgoing)
            for place, neighbour in neighbours.news.items():
                neighbours.in_rules.setdefault(place.dpid, {})[place.interface] = neighbour
            if self.monitor.needs_review(self.now) and self.monitor.review(self.now):
                self.reports.append(self.monitor.health)
        return self.monitor.health

    def _obey(self, dpid, messages, is_question):
        for message in codec.records(messages, 0, size_at=2):
            if message[1] == codec.Type.PACKET_OUT:
                self._output(DatapathPort(dpid, *unpack_from("!I", message, 28)), message[40:])
        if is_question:
            self.prober.replies_arrived(dpid, [], self.now)

    def _output(self, place, frame):
        plugged = self.inventory.ports[f"s{place.dpid}"].get(place.port)
        if isinstance(plugged, InventoryLink):
            far = DatapathPort(3 - place.dpid, plugged.ends[2 - place.dpid].port)
            place = place if frame[:6] == ethernet.echo_mac(far.dpid, far.port) else far
            frame = self.link_passes(frame) and frame
        elif place.port != codec.CONTROLLER:
            frame = place in self.hosts and self.hosts[place].answer(frame)
        if frame and self.hands_back(frame):
            self.prober.frame_arrived(place, frame, self.now)


@pytest.fixture
def lab():
    return Lab()


def test_a_quiet_host_with_a_new_mac_address_is_found_again(lab):
    assert lab.run(1) == Health()
    lab.hosts[ANN].mac = lab.hosts[BOB].mac = new = ethernet.mac_bytes("02:aa:00:00:00:01")
    health = lab.run(6)
    assert lab.prober.neighbours.at(ANN).mac == new
    assert not any("ann" in report.hosts for report in lab.reports)
    assert health.hosts["bob"].endswith("but found 172.20.5.12 at 02:aa:00:00:00:01")


@pytest.mark.parametrize(("name", "place"), [("ann", ANN), ("bob", BOB)])
def test_a_renumbered_or_dead_host_is_faulty_until_it_is_back(lab, name, place):
    lab.run(1)
    host, ip = lab.hosts[place], lab.hosts[place].ip
    host.ip = "172.20.5.99"
    assert lab.run(6).hosts.keys() == {name}
    assert lab.monitor.health.hosts[name].endswith("found nothing that answers ARP")
    host.ip = ip
    assert lab.run(0.5) == Health()


def test_a_host_with_a_stated_mac_address_need_not_ever_use_arp(lab):
    del lab.hosts[BOB]
    assert lab.run(20) == Health() and len(lab.reports) == 1


def test_no_question_looks_like_a_claim_to_the_address_of_the_host_that_hears_it(lab):
    lab.run(3)
    swapped = Lab()
    swapped.hosts = {ANN: swapped.hosts[BOB], BOB: swapped.hosts[ANN]}
    assert "but found 172.20.5.12 at" in swapped.run(5).hosts["ann"]
    for host in (*lab.hosts.values(), *swapped.hosts.values()):
        assert host.heard and not {arp.sender_ip for arp in host.heard} & {"0.0.0.0", host.ip}


def test_a_host_that_filters_by_reverse_path_is_asked_from_its_own_subnet(lab):
    lab.hosts[ANN].has_route_to = lambda ip: ip.startswith("172.20.5.")
    lab.run(1)
    lab.hosts[ANN].heard.clear()
    lab.run(10)
    assert lab.reports == [Health()] and 4 <= len(lab.hosts[ANN].heard) <= 5


@pytest.mark.parametrize("mtu", [68, 576, 1280, 1450, 1499])
def test_a_narrow_link_is_never_used_and_its_mtu_is_named(lab, mtu):
    lab.link_passes = lambda frame: len(frame) <= 14 + mtu
    lab.run(3)
    assert all(f"packets of {mtu:,} bytes pass" in each.links[LINK] for each in lab.reports)
    assert len(lab.reports) == 1
    lab.link_passes = lambda frame: True
    assert lab.run(2.5) == Health()
    for narrower in (mtu, mtu - 20):
        lab.link_passes = lambda frame, most=narrower: len(frame) <= 14 + most
        assert f"packets of {narrower:,} bytes pass" in lab.run(7).links[LINK]


@pytest.mark.parametrize(("needed", "is_enough"), [(1450, True), (9000, False)])
def test_the_scenario_says_which_mtu_is_needed(needed, is_enough):
    lab = Lab(mtu=needed)
    lab.link_passes = lambda frame: len(frame) <= 14 + 1450
    assert (lab.run(5) == Health()) == is_enough


def test_a_full_queue_that_drops_large_frames_is_no_small_mtu(lab):
    lab.run(1)
    draws = Random(1)
    lab.link_passes = lambda frame: len(frame) <= draws.randint(60, 1400)
    lab.run(60)
    assert lab.reports == [Health()]


def test_links_are_out_of_use_while_their_switches_hand_no_probe_back(lab):
    lab.hands_back = lambda frame: b"Tollway probe" not in frame
    lab.run(8)
    assert lab.reports and all("hands no probe" in each.links[LINK] for each in lab.reports)
    assert not lab.monitor.health.hosts
    lab.hands_back = lambda frame: True
    assert lab.run(1) == Health()
    lab.hands_back = lambda frame: False
    assert "hands no probe" in lab.run(8).links[LINK]


def test_a_switch_that_answers_nothing_at_all_makes_no_link_silent(lab):
    lab.run(1)
    lab.is_stalled = True
    lab.run(30)
    lab.is_stalled = False
    lab.run(5)
    assert lab.reports == [Health()]
