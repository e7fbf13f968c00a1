"""Model switches that obey OpenFlow bytes, decoded by os-ken, and trace packets through them."""

from ipaddress import IPv4Address
from struct import unpack_from
from typing import NamedTuple

from os_ken.ofproto import ofproto_v1_3 as ofproto
from os_ken.ofproto import ofproto_v1_3_parser as parser
from os_ken.ofproto.ofproto_protocol import ProtocolDesc

from tollway.controller.openflow import codec
from tollway.topology import addressing

DATAPATH = ProtocolDesc(ofproto.OFP_VERSION)
PROTOCOLS = {"icmp": 1, "tcp": 6, "udp": 17, "gre": 47}


def number(value):
    if isinstance(value, int):
        return value
    return int(value.replace(":", ""), 16) if ":" in value else int(IPv4Address(value))


def packet(source_ip, destination_ip, protocol, source_port=0, destination_port=0):
    fields = {"eth_type": 0x800, "eth_src": 1, "eth_dst": number(addressing.GATEWAY_MAC)}
    fields |= {"ipv4_src": number(source_ip), "ipv4_dst": number(destination_ip)}
    if protocol in ("tcp", "udp"):
        fields |= {f"{protocol}_src": source_port, f"{protocol}_dst": destination_port}
    return fields | {"ip_proto": PROTOCOLS[protocol]}


def answer(fields):
    opposite = {"src": "dst", "dst": "src"}
    return {name[:-3] + opposite.get(name[-3:], name[-3:]): value for name, value in fields.items()}


class Trace(NamedTuple):
    switches: list
    functions: list
    meters: list
    host: int | None
    """The switch whose host got the packet, or None if it was dropped."""
    fields: dict


class Switch:
    def __init__(self):
        self.rules, self.meters = {}, {}

    def obey(self, data):
        if data[1] == ofproto.OFPT_METER_MOD:
            self._change_meter(data)
            return
        change = parser.OFPFlowMod.parser(DATAPATH, data[0], data[1], len(data), 0, data)
        match = frozenset(
            (name, *(map(number, value) if isinstance(value, tuple) else (number(value), -1)))
            for name, value in change.match.items()
        )
        key = change.table_id, change.priority, match
        if change.command == ofproto.OFPFC_DELETE_STRICT:
            del self.rules[key]
        else:
            assert change.command == ofproto.OFPFC_ADD
            assert all(meter in self.meters for meter in _meters(change.instructions))
            self.rules[key] = change.instructions

    def _change_meter(self, data):
        command, meter = unpack_from("!H2xI", data, 8)
        assert (meter in self.meters) == (command != ofproto.OFPMC_ADD)
        if command == ofproto.OFPMC_DELETE:
            assert all(meter not in _meters(each) for each in self.rules.values())
            del self.meters[meter]
        else:
            (self.meters[meter],) = unpack_from("!I", data, 20)

    def look_up(self, table, fields):
        hits = sorted(
            (
                key
                for key in self.rules
                if key[0] == table
                and all(name in fields and fields[name] & mask == v for name, v, mask in key[2])
            ),
            key=lambda key: -key[1],
        )
        assert len(hits) == 1 or hits[0][1] > hits[1][1], "OpenFlow leaves such a tie undefined"
        return self.rules[hits[0]]

    def forward(self, fields, meters, table=0):
        """Changes the packet, and returns the ports by which it leaves."""
        ports = []
        for instruction in self.look_up(table, fields):
            meters += [self.meters[meter] for meter in _meters([instruction])]
            for action in getattr(instruction, "actions", ()):
                if isinstance(action, parser.OFPActionSetField):
                    fields[action.key] = number(action.value)
                elif action.port == ofproto.OFPP_IN_PORT:
                    ports.append(fields["in_port"])
                elif action.port != fields["in_port"]:  # A switch ignores such an output.
                    ports.append(action.port)
            if isinstance(instruction, parser.OFPInstructionGotoTable):
                ports += self.forward(fields, meters, instruction.table_id)
        return ports


def _meters(instructions):
    return [each.meter_id for each in instructions if isinstance(each, parser.OFPInstructionMeter)]


class ModelNetwork:
    """Function 0 rewrites the source as a NAT does, and function 1 the destination."""

    def __init__(self, layout, tables):
        self.switches = [Switch() for _ in tables.intended]
        self.obey({index: tables.mend(index, {})[0] for index in range(len(self.switches))})
        self.cables = {}
        for near, port, far, far_port in layout.cables:
            self.cables |= {(near, port): (far, far_port), (far, far_port): (near, port)}
        hosts = layout.function_hosts
        self.functions = {(host.switch, host.port): place for place, host in hosts.items()}
        self._rewritten = {}

    def obey(self, messages):
        for switch, batch in messages.items():
            for data in codec.records(b"".join(batch), 0, size_at=2):
                self.switches[switch].obey(data)

    def contents(self):
        return [
            (str(sorted(map(str, each.rules.items()))), dict(each.meters)) for each in self.switches
        ]

    def trace(self, switch, fields):
        fields = fields | {"in_port": addressing.HOST_PORT}
        trace = Trace([switch], [], [], None, fields)
        for _ in range(1000):
            ports = self.switches[switch].forward(fields, trace.meters)
            if not ports:
                return trace
            (port,) = ports
            if port == addressing.HOST_PORT:
                assert fields["eth_dst"] == number(addressing.host_mac(switch))
                return trace._replace(host=switch)
            if place := self.functions.get((switch, port)):
                trace.functions.append(place)
                self._run_function(place[0], fields)
                fields["in_port"] = port
            else:
                switch, fields["in_port"] = self.cables[switch, port]
                trace.switches.append(switch)
        raise AssertionError("the packet loops")

    def _run_function(self, function, fields):
        assert fields["eth_dst"] == number(addressing.FUNCTION_MAC)
        fields["eth_dst"] = number(addressing.GATEWAY_MAC)
        tag, is_reply = divmod(fields["eth_src"], 2)
        if function < 2:
            name = ("ipv4_src", "ipv4_dst")[function ^ is_reply]
            if is_reply:
                fields[name] = self._rewritten[tag]
            else:
                self._rewritten[tag] = fields[name]
                fields[name] += 7 << 16
