"""Pre-packed bytes equal what each framework makes of the same message."""

from socket import inet_aton

import pytest

from tollway.controller.openflow.protocol import codec, queries
from tollway.controller.openflow.protocol.bundles import SMALLEST_BUNDLE, bundle_if_many
from tollway.controller.openflow.protocol.codec import Field, NxmField, field
from tollway.controller.openflow.transport.framework import load_framework

IPV4 = field(Field.ETH_TYPE, b"\x08\x00")
MAC = bytes.fromhex("060000000030")


@pytest.fixture(params=["os-ken", "ryu"])
def datapath(request):
    return load_framework(request.param).ofproto_protocol.ProtocolDesc(codec.VERSION)


def packed(*messages):
    for message in messages:
        message.set_xid(0)
        message.serialize()
    return b"".join(message.buf for message in messages)


def serialized(part):
    data = bytearray()
    part.serialize(data, 0)
    return bytes(data)


@pytest.mark.parametrize(
    ("names", "prefix"),
    [
        (codec.Type, "OFPT_"),
        (codec.Multipart, "OFPMP_"),
        (codec.Action, "OFPAT_"),
        (codec.Instruction, "OFPIT_"),
        (codec.MeterFlag, "OFPMF_"),
    ],
)
def test_numbers_go_by_their_names_in_the_specification(datapath, names, prefix):
    assert all(getattr(datapath.ofproto, prefix + each.name) == each for each in names)


def test_every_field_has_its_number(datapath):
    known = {each.name: each.oxm_type for each in datapath.ofproto.oxm_types}
    # Neither framework has these. Their numbers are those of ovs-fields(7).
    extensions = {"ct_nw_proto": 119, "ct_tp_src": 124, "ct_tp_dst": 125}
    known |= {name: 1 << 7 | number for name, number in extensions.items()}
    known |= {"nd_reserved": 0x1000 << 7 | 1, "nd_options_type": 0x1000 << 7 | 2}
    for name in Field:
        assert int.from_bytes(field(name, b"x")[:3]) >> 1 == known[name.name.lower()]
        assert codec.describe((0, 1, field(name, b"x"))).endswith(f" {name.name.lower()}=78")


def test_a_match_is_spelled_as_a_switch_lists_it():
    tracked = field(Field.CT_STATE, b"\0\0\0\x20", b"\0\0\0\x20")
    assert codec.match(tracked + IPV4, field(Field.ETH_SRC, MAC, b"\xff" * 6)) == (
        field(Field.ETH_SRC, MAC) + IPV4 + tracked
    )
    assert field(Field.IPV4_SRC, bytes(4), bytes(4)) == b""


def test_a_rule(datapath):
    ofproto, parser = datapath.ofproto, datapath.ofproto_parser
    fields = codec.match(
        field(Field.TCP_DST, (80).to_bytes(2)),
        field(Field.IPV4_SRC, inet_aton("10.1.0.0"), inet_aton("255.255.0.0")),
        field(Field.IP_PROTO, b"\x06"),
        IPV4,
    )
    ours = codec.through_meter(5) + codec.apply(codec.output(2))
    ours += codec.write_metadata(7, 0xFF) + codec.goto(3)
    source = ("10.1.0.0", "255.255.0.0")
    match = parser.OFPMatch(eth_type=0x800, ip_proto=6, tcp_dst=80, ipv4_src=source)
    instructions = [
        parser.OFPInstructionMeter(5),
        parser.OFPInstructionActions(ofproto.OFPIT_APPLY_ACTIONS, [parser.OFPActionOutput(2, 0)]),
        parser.OFPInstructionWriteMetadata(7, 0xFF),
        parser.OFPInstructionGotoTable(3),
    ]
    common = {"table_id": 1, "priority": 109, "match": match, "cookie": codec.COOKIE}
    common |= {"out_port": ofproto.OFPP_ANY, "out_group": ofproto.OFPG_ANY}
    addition = parser.OFPFlowMod(datapath, instructions=instructions, **common)
    assert codec.add((1, 109, fields), ours) == packed(addition)
    deletion = parser.OFPFlowMod(datapath, command=ofproto.OFPFC_DELETE_STRICT, **common)
    assert codec.delete((1, 109, fields)) == packed(deletion)
    question = parser.OFPFlowStatsRequest(datapath, table_id=1, match=match)
    assert queries.ask_for_rules(1, fields) == packed(question)


def test_every_action(datapath):
    ofproto, parser = datapath.ofproto, datapath.ofproto_parser
    mark = codec.set_field(Field.CT_MARK, (9).to_bytes(4))
    pairs = {
        codec.output(codec.CONTROLLER): [parser.OFPActionOutput(ofproto.OFPP_CONTROLLER, 0xFFFF)],
        codec.output(codec.IN_PORT): [parser.OFPActionOutput(ofproto.OFPP_IN_PORT, 0)],
        codec.set_field(Field.ETH_SRC, MAC): [parser.OFPActionSetField(eth_src=MAC.hex(":"))],
        codec.to_group(7): [parser.OFPActionGroup(7)],
        codec.push_vlan(5): [parser.OFPActionPushVlan(), parser.OFPActionSetField(vlan_vid=0x1005)],
        codec.pop_vlan(): [parser.OFPActionPopVlan()],
        codec.conntrack(2, 9): [parser.NXActionCT(0, "", 9, 2, 0, [])],
        codec.conntrack(commit=True, actions=mark): [
            parser.NXActionCT(1, "", 0, 0xFF, 0, [parser.OFPActionSetField(ct_mark=9)])
        ],
    }
    for name in NxmField:
        theirs = name.name.lower() + "_nxm" * (name not in (NxmField.REG0, NxmField.ND_TARGET))
        pairs[codec.move(name, name)] = [parser.NXActionRegMove(theirs, theirs, 8 * (name & 0xFF))]
    for ours, actions in pairs.items():
        assert ours == b"".join(map(serialized, actions))


def test_meters_and_groups(datapath):
    ofproto, parser = datapath.ofproto, datapath.ofproto_parser
    meter, group = codec.meter(5, 12_500, 3125), codec.group(6, [codec.bucket(codec.output(2), 2)])
    bands = [parser.OFPMeterBandDrop(rate=12_500, burst_size=3125)]
    flags = ofproto.OFPMF_KBPS | ofproto.OFPMF_BURST | ofproto.OFPMF_STATS
    buckets = [parser.OFPBucket(watch_port=2, actions=[parser.OFPActionOutput(2, 0)])]
    for ours, name in ((codec.add, "ADD"), (codec.replace, "MODIFY")):
        command = getattr(ofproto, f"OFPMC_{name}")
        assert ours(*meter) == packed(parser.OFPMeterMod(datapath, command, flags, 5, bands))
        command = getattr(ofproto, f"OFPGC_{name}")
        theirs = parser.OFPGroupMod(datapath, command, ofproto.OFPGT_FF, 6, buckets)
        assert ours(*group) == packed(theirs)
    assert codec.delete(meter[0]) + codec.delete(group[0]) == packed(
        parser.OFPMeterMod(datapath, ofproto.OFPMC_DELETE, 0, 5),
        parser.OFPGroupMod(datapath, ofproto.OFPGC_DELETE, 0, 6),
    )


def test_barriers_stand_between_rules_and_their_meters_and_groups():
    meter, group = codec.add(*codec.meter(1, 1, 1)), codec.add(*codec.group(2, []))
    rule, old_rule = codec.add((0, 1, IPV4), b""), codec.delete((0, 2, IPV4))
    old_meter = codec.delete(codec.MeterOrGroup("meter", 3))
    assert codec.in_order([rule, old_meter, meter, old_rule, group]) == codec.BARRIER.join(
        [meter + group, rule + old_rule, old_meter]
    )
    assert codec.in_order([rule]) == rule


def test_many_rules_go_as_a_bundle(datapath):
    ofproto, parser = datapath.ofproto, datapath.ofproto_parser
    rule = codec.add((0, 1, IPV4), b"")
    flags = ofproto.ONF_BF_ATOMIC | ofproto.ONF_BF_ORDERED
    opening, commit = (
        packed(parser.ONFBundleCtrlMsg(datapath, codec.OWN_IDS[0], step, flags, []))
        for step in (ofproto.ONF_BCT_OPEN_REQUEST, ofproto.ONF_BCT_COMMIT_REQUEST)
    )
    inner = parser.OFPFlowMod.parser(datapath, codec.VERSION, rule[1], len(rule), 0, rule)
    inner = parser.OFPFlowMod.from_jsondict(inner.to_jsondict()["OFPFlowMod"], datapath=datapath)
    added = packed(parser.ONFBundleAddMsg(datapath, codec.OWN_IDS[0], flags, inner, []))
    many = [rule] * SMALLEST_BUNDLE
    assert codec.in_order(many, bundle_if_many) == opening + added * len(many) + commit
    assert codec.in_order(many) == codec.in_order(many[1:], bundle_if_many) + rule


def test_the_other_messages(datapath):
    ofproto, parser = datapath.ofproto, datapath.ofproto_parser
    assert packed(parser.OFPBarrierRequest(datapath)) == codec.BARRIER
    assert queries.ask_for_meters(9) == packed(
        parser.OFPMeterConfigStatsRequest(datapath, 0, 9),
        parser.OFPMeterStatsRequest(datapath, 0, 9),
    )
    assert queries.ask_for_port_counts() == packed(parser.OFPPortStatsRequest(datapath))
    assert queries.ask_for_entries() == packed(
        parser.OFPFlowStatsRequest(datapath),
        parser.OFPMeterConfigStatsRequest(datapath, 0, ofproto.OFPM_ALL),
        parser.OFPGroupDescStatsRequest(datapath),
    )
    assert queries.ask_for_features() == packed(
        parser.OFPDescStatsRequest(datapath),
        parser.OFPMeterFeaturesStatsRequest(datapath),
        parser.OFPGroupFeaturesStatsRequest(datapath),
    )
    assert codec.set_fragment_mode(codec.FragmentMode.DROP) == packed(
        parser.OFPSetConfig(datapath, ofproto.OFPC_FRAG_DROP, ofproto.OFPCML_NO_BUFFER)
    )
    actions = [parser.OFPActionOutput(3, 0)]
    assert codec.packet_out(codec.output(3), b"frame") == packed(
        parser.OFPPacketOut(
            datapath, ofproto.OFP_NO_BUFFER, ofproto.OFPP_CONTROLLER, actions, b"frame"
        )
    )
    pieces = b"x" * 65_519, b"y"
    assert codec.experimenter(b"".join(pieces)) == packed(
        *(parser.OFPExperimenter(datapath, codec.EXPERIMENTER_ID, 0, piece) for piece in pieces)
    )
