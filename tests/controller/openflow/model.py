"""Model switches that obey OpenFlow bytes, decoded by os-ken, and trace packets through them."""

from base64 import b64decode
from ipaddress import IPv4Network, ip_address
from struct import unpack_from
from typing import NamedTuple

from os_ken.ofproto import ofproto_v1_3 as ofproto
from os_ken.ofproto import ofproto_v1_3_parser as parser
from os_ken.ofproto.ofproto_protocol import ProtocolDesc

from tollway.controller.functions import tag_address
from tollway.controller.openflow.protocol import codec
from tollway.controller.openflow.rules.reassembly import MARKED_ZONE
from tollway.topology import addressing
from tollway.topology.inventory import Attachment, InventoryHost

DATAPATH = ProtocolDesc(ofproto.OFP_VERSION)
PROTOCOLS = {"icmp": 1, "tcp": 6, "udp": 17, "gre": 47, "icmpv6": 58}
TRACKED = 0x20
UNNAMED = {"field_247": "ct_nw_proto"}
"""os-ken gives the value of such a field in Base64."""


def number(value):
    if isinstance(value, int):
        return value
    is_mac = value.count(":") == 5 and "::" not in value
    return int(value.replace(":", ""), 16) if is_mac else int(ip_address(value))


def vlan_vid(vlan):
    return vlan and ofproto.OFPVID_PRESENT | vlan


def packet(source_ip, destination_ip, protocol, source_port=0, destination_port=0):
    fields = {"eth_type": 0x800, "eth_src": 1, "eth_dst": number(addressing.GATEWAY_MAC)}
    family = "ipv6" if ":" in source_ip else "ipv4"
    fields |= {f"{family}_src": number(source_ip), f"{family}_dst": number(destination_ip)}
    if family == "ipv6":
        fields["eth_type"], protocol = 0x86DD, protocol.replace("icmp", "icmpv6")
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
    host: str | None
    """The host that got the packet, or "controller". None if it was dropped."""
    fields: dict


class Switch:
    def __init__(self):
        self.rules, self.meters, self.groups, self.used = {}, {}, {}, {}
        self.ports_down = set()

    def obey(self, data):
        if data[1] == ofproto.OFPT_METER_MOD:
            self._change(self.meters, data, lambda: unpack_from("!I", data, 20)[0])
        elif data[1] == ofproto.OFPT_GROUP_MOD:
            assert data[9] == ofproto.OFPGC_DELETE or data[10] == ofproto.OFPGT_FF
            buckets = codec.records(data, 16, size_at=0)
            self._change(
                self.groups, data, lambda: [parser.OFPBucket.parser(b, 0) for b in buckets]
            )
        elif data[1] == ofproto.OFPT_FLOW_MOD:
            self._change_rule(data)

    def _change_rule(self, data):
        change = parser.OFPFlowMod.parser(DATAPATH, data[0], data[1], len(data), 0, data)
        match = frozenset(
            (UNNAMED[name], int.from_bytes(b64decode(value)), -1)
            if name in UNNAMED
            else (
                name,
                *(map(number, value) if isinstance(value, tuple) else (number(value), -1)),
            )
            for name, value in change.match.items()
        )
        rules, key = self.rules.setdefault(change.table_id, {}), (change.priority, match)
        if change.command == ofproto.OFPFC_DELETE_STRICT:
            del rules[key], self.used[change.table_id, key]
        else:
            assert change.command == ofproto.OFPFC_ADD
            used = self.used[change.table_id, key] = _used(change.instructions)
            assert all(each in self.meters or each in self.groups for each in used)
            rules[key] = change.instructions

    def _change(self, entries, data, body):
        """Meters and groups have the same commands, and our ids for them never coincide."""
        command, key = unpack_from("!H2xI", data, 8)
        key = (data[1], key)
        assert (key in entries) == (command != ofproto.OFPMC_ADD)
        if command == ofproto.OFPMC_DELETE:
            assert all(key not in each for each in self.used.values())
            del entries[key]
        else:
            entries[key] = body()

    def look_up(self, table, fields):
        if fields["ip_frag"]:  # As in Open vSwitch, no fragment shows its ports.
            fields = {k: 0 if k[:4] in ("tcp_", "udp_") else v for k, v in fields.items()}
        if fields["ip_frag"] & 2 and "ipv6_src" in fields:  # Nor does a later one its protocol.
            fields = fields | {"ip_proto": 44}
        hits = sorted(
            (
                (priority, instructions)
                for (priority, match), instructions in self.rules[table].items()
                if all(name in fields and fields[name] & mask == v for name, v, mask in match)
            ),
            key=lambda hit: -hit[0],
        )
        tied = [instructions for priority, instructions in hits[1:] if priority == hits[0][0]]
        assert all(str(each) == str(hits[0][1]) for each in tied), "OpenFlow leaves ties undefined"
        return hits[0][1]

    def forward(self, fields, meters, table=0):
        """Changes the packet, and returns the ports by which it leaves."""
        ports = []
        for instruction in self.look_up(table, fields):
            if isinstance(instruction, parser.OFPInstructionMeter):
                meters.append(self.meters[ofproto.OFPT_METER_MOD, instruction.meter_id])
            elif isinstance(instruction, parser.OFPInstructionWriteMetadata):
                fields["metadata"] = instruction.metadata
            elif isinstance(instruction, parser.OFPInstructionGotoTable):
                assert instruction.table_id > table
                ports += self.forward(fields, meters, instruction.table_id)
            else:
                ports += self._act(instruction.actions, fields, meters)
        return ports

    def _act(self, actions, fields, meters):
        ports = []
        for action in actions:
            if isinstance(action, parser.OFPActionSetField):
                fields[action.key] = number(action.value)
            elif isinstance(action, parser.OFPActionPushVlan):
                assert not fields["vlan_vid"], "a second VLAN tag"
            elif isinstance(action, parser.OFPActionPopVlan):
                fields["vlan_vid"] = 0
            elif isinstance(action, parser.OFPActionGroup):
                buckets = self.groups[ofproto.OFPT_GROUP_MOD, action.group_id]
                live = [each for each in buckets if each.watch_port not in self.ports_down]
                ports += self._act(live[0].actions, fields, meters) if live else []
            elif isinstance(action, parser.NXActionCT):
                mark = 0
                if action.zone_ofs_nbits == MARKED_ZONE:
                    mark = fields["udp_src"] << 16 | fields["udp_dst"]
                copy = fields | {"ct_state": TRACKED, "ct_zone": action.zone_ofs_nbits}
                copy["ct_nw_proto"] = fields["ip_proto"]
                if onward := self.forward(
                    copy := copy | {"ct_mark": mark}, meters, action.recirc_table
                ):
                    ports += onward
                    fields |= copy
            elif action.port == ofproto.OFPP_IN_PORT:
                ports.append(fields["in_port"])
            elif action.port != fields["in_port"]:  # A switch ignores such an output.
                ports.append(action.port)
        return ports


def _used(instructions):
    meters = {(ofproto.OFPT_METER_MOD, getattr(each, "meter_id", None)) for each in instructions}
    actions = [action for each in instructions for action in getattr(each, "actions", ())]
    groups = {(ofproto.OFPT_GROUP_MOD, getattr(each, "group_id", None)) for each in actions}
    return {each for each in meters | groups if each[1] is not None}


class ModelNetwork:
    """Its functions rewrite addresses as their kinds, or their declarations, say."""

    def __init__(self, inventory):
        self.switches = {}
        self.has_aliases = True
        self._rewritten = {}
        self.cable(inventory)

    def cable(self, inventory):
        self.inventory = inventory
        self.switches = {name: Switch() for name in inventory.switches} | self.switches

    def obey(self, messages):
        for switch, batch in messages.items():
            for data in codec.records(codec.in_order(batch), 0, size_at=2):
                self.switches[switch].obey(data)

    def set_links_down(self, *links):
        for switch in self.switches.values():
            switch.ports_down.clear()
        for switch, port in (end for link in links for end in self.inventory.links[link].ends):
            self.switches[switch].ports_down.add(port)

    def contents(self):
        return {
            name: (
                sorted(
                    str((t, k[0], sorted(k[1]), v))
                    for t in each.rules
                    for k, v in each.rules[t].items()
                ),
                dict(each.meters),
                sorted(map(str, each.groups.items())),
            )
            for name, each in self.switches.items()
            if name in self.inventory.switches
        }

    def trace(self, host, fields):
        switch, port = self.inventory.hosts[host][1:3]
        fields = {"vlan_vid": vlan_vid(self.inventory.hosts[host].vlan), "ip_frag": 0} | fields
        trace = Trace([switch], [], [], None, fields)
        for _ in range(1000):
            fields |= {"in_port": port, "metadata": 0, "ct_state": 0}
            ports = self.switches[switch].forward(fields, trace.meters)
            if not ports or ports[0] in self.switches[switch].ports_down:
                return trace
            (port,) = ports
            if port == ofproto.OFPP_CONTROLLER:
                return trace._replace(host="controller")
            plugged = self.inventory.ports[switch][port]
            if isinstance(plugged, InventoryHost):
                hosts = self.inventory.hosts_on[switch, port].values()
                (plugged,) = (each for each in hosts if vlan_vid(each.vlan) == fields["vlan_vid"])
                assert not plugged.mac or fields["eth_dst"] == number(plugged.mac)
                return trace._replace(host=plugged.name)
            if isinstance(plugged, Attachment):
                assert not fields["vlan_vid"]
                trace.functions.append((plugged.function, plugged.datacenter))
                port = self._run_function(plugged, port, fields)
            else:
                switch, port = next(end for end in plugged.ends if end.switch != switch)
                trace.switches.append(switch)
        raise AssertionError("the packet loops")

    def _run_function(self, attachment, port, fields):
        """Returns the port at which the packet comes back."""
        if attachment.mode == "agent":
            assert fields["eth_dst"] == number(addressing.FUNCTION_MAC)
            tag, is_reply = divmod(fields["eth_src"] & 0xFFFFFF, 2)
            self._translate(tag, is_reply, fields, self._new_addresses(attachment, fields))
        else:
            if rewrites := attachment.rewrites:
                prefixes = {"ipv4_src": rewrites.source, "ipv4_dst": rewrites.destination}
                new = {name: int(IPv4Network(each)[-1]) for name, each in prefixes.items() if each}
                self._translate(attachment, port != attachment.ports[0], fields, new)
            fields["eth_src"] = 2
            port = attachment.ports[attachment.ports.index(port) - 1]
        fields["eth_dst"] = number(addressing.GATEWAY_MAC)
        return port

    def _new_addresses(self, attachment, fields):
        name = {"nat": "ipv4_src", "load-balancer": "ipv4_dst"}.get(attachment.function)
        if name and self.has_aliases:
            return {name: fields[name] + (7 << 16)}
        return (
            {name: number(tag_address(fields["eth_src"] & 0xFFFFFF))} if name == "ipv4_src" else {}
        )

    def _translate(self, owner, is_reply, fields, new):
        if is_reply:
            fields |= answer(self._rewritten.get(owner, {}))
        else:
            self._rewritten[owner] = {name: fields[name] for name in new}
            fields |= new
