"""A model switch with nothing but OpenFlow 1.3 answers ARP by itself."""

import pytest
from os_ken.ofproto import ofproto_v1_3 as ofproto

from tests.controller.openflow.model import number
from tests.controller.openflow.world import World
from tests.support import make_scenario
from tollway.controller.openflow.protocol import codec, ethernet
from tollway.controller.openflow.protocol.queries import Features
from tollway.controller.openflow.rules.control_rules import (
    Neighbour,
    control_rules,
    learned_neighbours,
)
from tollway.topology.addressing import GATEWAY_MAC
from tollway.topology.inventory import Interface, Inventory
from tollway.topology.scenario import Scenario

ANN, BOB, CY, ROUTER = "172.20.5.11", "172.20.5.12", "172.20.5.13", "172.20.5.1"
MAC = "02:00:00:00:0a:0a"
HOSTS = [
    {"name": "ann", "switch": "s1", "port": 7, "ip": ANN, "prefixes": ["198.51.100.0/24"]},
    {"name": "bob", "switch": "s1", "port": 8, "ip": BOB},
    {"name": "cy", "switch": "s2", "ip": CY},
]
INVENTORY = Inventory(
    Scenario.model_validate(make_scenario([("s1", "s2")], ["s2"]).model_dump() | {"hosts": HOSTS})
)
KNOWN = {
    Interface(7): Neighbour(ethernet.mac_bytes(MAC), ANN, (ROUTER,)),
    Interface(8): Neighbour(b"\x02" * 6),
}
PLAIN = Features(meters=1000, rewrites_arp=True)


@pytest.fixture(scope="module")
def ask():
    world = World(INVENTORY)
    world.model.obey(
        {"s1": [codec.add(*each) for each in control_rules(INVENTORY, "s1", KNOWN, PLAIN)]}
    )

    def ask(sender, target, port=7, operation=ethernet.ARP_REQUEST):
        fields = {"eth_src": MAC, "arp_sha": MAC, "arp_spa": sender, "arp_tpa": target}
        fields |= {"eth_dst": "ff:ff:ff:ff:ff:ff", "eth_type": 0x806, "arp_op": operation}
        fields |= {"in_port": port, "vlan_vid": 0, "ip_frag": 0, "metadata": 0}
        fields = {name: number(value) for name, value in fields.items()}
        return world.model.switches["s1"].forward(fields, []), fields

    return ask


@pytest.mark.parametrize("target", [BOB, CY, ROUTER])
def test_a_host_gets_an_answer_for_its_peers_and_for_its_gateway(ask, target):
    ports, fields = ask(ANN, target)
    reply = {"arp_op": ethernet.ARP_REPLY, "arp_spa": target, "arp_tpa": ANN}
    reply |= {"eth_src": GATEWAY_MAC, "arp_sha": GATEWAY_MAC, "eth_dst": MAC, "arp_tha": MAC}
    assert ports == [7]
    assert {name: fields[name] for name in reply} == {k: number(v) for k, v in reply.items()}


@pytest.mark.parametrize(
    "question",
    [
        (ANN, ANN),
        ("0.0.0.0", ANN),
        ("0.0.0.0", CY),
        (ANN, "198.51.100.9"),
        (ANN, "172.20.5.77"),
        (BOB, CY),
        (ANN, CY, 8),
        (ANN, CY, 7, ethernet.ARP_REPLY),
    ],
)
def test_all_other_arp_goes_only_to_the_controller(ask, question):
    ports, fields = ask(*question)
    assert ports == [ofproto.OFPP_CONTROLLER] and fields["arp_spa"] == number(question[0])


@pytest.mark.parametrize("features", [PLAIN, Features(1000), Features(1000, open_vswitch=True)])
def test_the_next_controller_reads_the_neighbours_from_the_rules(features):
    assert learned_neighbours(dict(control_rules(INVENTORY, "s1", KNOWN, features))) == KNOWN
