"""Pre-packed bytes equal what each framework makes of the same message."""

import pytest

from tests.controller.openflow.test_model import SCENARIO, cheapest
from tollway.controller.openflow import codec, pipeline
from tollway.controller.openflow.desired_state import DesiredState
from tollway.controller.openflow.transport.framework import load_framework
from tollway.controller.openflow.transport.session import BARRIER
from tollway.topology.addressing import Wiring


@pytest.fixture(params=["os-ken", "ryu"])
def datapath(request):
    protocol = load_framework(request.param).ofproto_protocol
    return protocol.ProtocolDesc(codec.VERSION)


def packed(*messages):
    for message in messages:
        message.set_xid(0)
        message.serialize()
    return b"".join(message.buf for message in messages)


def test_an_entry_rule_and_its_meter(datapath):
    ofproto, parser = datapath.ofproto, datapath.ofproto_parser
    intent = cheapest("r", 0, (0,), (0,), 2, protocol="tcp", destination_port=80)
    entries = pipeline.request_rules(Wiring(SCENARIO), intent, 3, [7, 8, 9, 10])
    meter, rule = ((key, body) for (switch, key), body in entries.items() if switch == 0)

    bands = [parser.OFPMeterBandDrop(rate=12_500, burst_size=3125)]
    flags = ofproto.OFPMF_KBPS | ofproto.OFPMF_BURST | ofproto.OFPMF_STATS
    for ours, command in ((codec.add, ofproto.OFPMC_ADD), (codec.replace, ofproto.OFPMC_MODIFY)):
        assert ours(*meter) == packed(parser.OFPMeterMod(datapath, command, flags, 5, bands))
    assert codec.delete(meter[0]) == packed(
        parser.OFPMeterMod(datapath, ofproto.OFPMC_DELETE, 0, 5)
    )

    addresses = {"ipv4_src": "10.0.0.1", "ipv4_dst": "10.0.0.3"}
    match = parser.OFPMatch(in_port=1, eth_type=0x800, ip_proto=6, tcp_dst=80, **addresses)
    actions = [
        parser.OFPActionSetField(eth_src="06:00:00:00:00:30"),
        parser.OFPActionSetField(eth_dst="0a:00:00:07:00:05"),
        parser.OFPActionOutput(2, max_len=0),
    ]
    instructions = [
        parser.OFPInstructionMeter(5),
        parser.OFPInstructionActions(ofproto.OFPIT_APPLY_ACTIONS, actions),
    ]
    common = {"priority": 109, "match": match}
    common |= {"out_port": ofproto.OFPP_ANY, "out_group": ofproto.OFPG_ANY}
    assert codec.add(*rule) == packed(
        parser.OFPFlowMod(datapath, instructions=instructions, **common)
    )
    deletion = parser.OFPFlowMod(datapath, command=ofproto.OFPFC_DELETE_STRICT, **common)
    assert codec.delete(rule[0]) == packed(deletion)


def test_every_shape_of_rule(datapath):
    """Each is read by the framework, built anew from the values read, and packed by it."""
    parser, tables = datapath.ofproto_parser, DesiredState(Wiring(SCENARIO))
    tables.prepare(
        {
            "chain": cheapest("chain", 0, (0, 0, 1, 2), (0, 0, 0, 3), 5, source_port=7),
            "mirror": cheapest("mirror", 1, (0,), (0,), 1),
            "ping": cheapest("ping", 2, (0,), (1,), 4, protocol="icmp"),
        }
    )
    entries = [entry for table in tables.intended for entry in table.items()]
    for data in (codec.add(key, body) for key, body in entries if key[0] != codec.METERS):
        read = parser.OFPFlowMod.parser(datapath, codec.VERSION, data[1], len(data), 0, data)
        values = read.to_jsondict()["OFPFlowMod"]
        assert packed(parser.OFPFlowMod.from_jsondict(values, datapath=datapath)) == data


def test_the_other_messages(datapath):
    ofproto, parser = datapath.ofproto, datapath.ofproto_parser
    assert packed(parser.OFPBarrierRequest(datapath)) == BARRIER
    assert codec.ask_for_counts(9) == packed(parser.OFPMeterStatsRequest(datapath, 0, 9))
    assert codec.ask_for_entries() == packed(
        parser.OFPFlowStatsRequest(datapath),
        parser.OFPMeterConfigStatsRequest(datapath, 0, ofproto.OFPM_ALL),
    )
    pieces = b"x" * 65_519, b"y"
    assert codec.experimenter(b"".join(pieces)) == packed(
        *(parser.OFPExperimenter(datapath, codec.EXPERIMENTER_ID, 0, piece) for piece in pieces)
    )
