"""The rules that belong to no request: they follow from the inventory and its health."""

from collections.abc import Container, Iterable, Mapping
from itertools import pairwise

from tollway.controller.functions import aliased_hosts
from tollway.controller.openflow.protocol import codec
from tollway.controller.openflow.protocol.codec import Field, MeterFlag, field
from tollway.controller.openflow.rules import pipeline
from tollway.controller.openflow.rules.classifiers import boundary_rules
from tollway.controller.openflow.rules.detours import Arc, Detour
from tollway.controller.openflow.rules.pipeline import (
    DROP,
    HEADERS,
    NO_LABEL,
    NO_VLAN,
    Priority,
    Rules,
    Table,
    exit_field,
    in_port,
    metadata,
    sent_from,
    sent_to,
    set_macs,
    vlan_field,
)
from tollway.controller.openflow.rules.shared_rules import mirror_exit_fields, mirror_ips
from tollway.topology.addressing import FUNCTION_MAC, GATEWAY_MAC
from tollway.topology.families import IPV6, LINK_LOCAL
from tollway.topology.health import Health, link_name
from tollway.topology.inventory import Attachment, Endpoint, Inventory, InventoryHost

BROADCAST_MAC = "ff:ff:ff:ff:ff:ff"
"""Until an address is learned. The frame still leaves by one port only."""

WIRE_MACS = ("02:00:00:00:ff:fb", "02:00:00:00:ff:fc")
"""The sender on each side of a wire, so that a learning bridge never sees an address move."""

UNDELIVERED_PER_SECOND = 100
"""For each port: the packets to unknown machines of its LANs that go to the controller."""

_UNDELIVERED_METERS = codec.OWN_IDS[0x20000:]
_GROUPS_PER_PORT = 3

_UNREAD_FIELD = field(Field.CT_MARK, b"\xff" * 4)
"""When a request's rule goes, Open vSwitch keeps its cached flow for 10 s, changed into a drop.
If the request moves back, that flow drops packets until the cache has caught up, for which no
barrier waits. A cached flow is evicted instead if the miss reads a field that the rule did not."""


class NetworkRules:
    """The rules of one inventory. `macs` are learned, by port and VLAN, and may change."""

    def __init__(self, inventory: Inventory, macs: Mapping[tuple[Endpoint, int], str]) -> None:
        self.inventory = inventory
        self._macs = macs
        self._aliased = aliased_hosts(inventory)

    def all(
        self, health: Health, detours: Mapping[Arc, Detour], without_groups: Container[str]
    ) -> Rules:
        inventory = self.inventory
        rules: Rules = {}
        for switch in inventory.switches:
            rules |= _default_rules(switch)
        for host in inventory.hosts.values():
            rules |= self.of_host(host)
        for switch, ports in inventory.trunks.items():
            for port in ports:
                rules[switch, pipeline.wrong_vlan_key(port)] = DROP
                for vlan in inventory.hosts_on[switch, port]:
                    own = Table.PORT, Priority.OWN_VLAN, in_port(port) + vlan_field(vlan)
                    rules[switch, own] = DROP
        hosts = inventory.hosts.values()
        nested = [
            each
            for host in hosts
            if host.addresses.foreign
            for each in (*host.addresses.foreign, *host.addresses.own)
            if host.addresses.is_nested(each)
        ]
        for switch in dict.fromkeys(host.switch for host in hosts):
            for prefix in nested:
                rules |= boundary_rules(switch, prefix)
        for attachment in inventory.attachments.values():
            rules |= self.of_attachment(attachment, health)
        for arc in inventory.port_towards:
            is_faulty = link_name(*arc) in health.links
            rules |= self._of_arc(arc, detours.get(arc), is_faulty, arc[0] not in without_groups)
        return rules

    def of_host(self, host: InventoryHost) -> Rules:
        """A host sends only from its own addresses, and gets only what is sent to them."""
        learned = self._macs.get((Endpoint(host.switch, host.port), host.vlan))
        # Nobody has stated a default host's address: it is only the one that the testbed gives.
        mac = (learned or host.mac) if host.number else (host.mac or learned)
        deliver, send_back = (
            pipeline.deliver_to(host, mac or BROADCAST_MAC, each) for each in (False, True)
        )
        is_shared = len(self.inventory.hosts_on[host.switch, host.port]) > 1
        rules: Rules = {}
        if host.number:
            unmirror = pipeline.set_ips(mirror_ips(host)[0], host.ip)
            key = Table.EXIT, Priority.ORDINARY, mirror_exit_fields(host)
            rules[host.switch, key] = codec.apply(unmirror + deliver)
        handed = codec.apply(deliver), codec.apply(send_back)
        if host.is_lan:  # Each known machine has a rule above this one, among the control rules.
            meter_id, rate = _UNDELIVERED_METERS[host.port], UNDELIVERED_PER_SECOND
            meter, bands = codec.meter(meter_id, rate, rate, MeterFlag.PKTPS | MeterFlag.BURST)
            rules[host.switch, meter] = bands
            look_for = codec.through_meter(meter_id) + codec.apply(codec.output(codec.CONTROLLER))
            handed = look_for, look_for
        owned = host.addresses
        for prefixes, admit, hand_over, hand_back in (
            (owned.own, codec.goto(Table.CLASSIFY), *handed),
            (owned.foreign, DROP, DROP, DROP),
        ):
            for prefix in prefixes:
                each, priorities = pipeline.addresses(prefix), (Priority.PORT, Priority.ORDINARY)
                if host.name in self._aliased:
                    each = each.with_aliases()
                if owned.foreign and owned.is_nested(prefix):
                    priorities = (Priority.NESTED + each.mask.bit_count(),) * 2
                sent = codec.match(in_port(host.port), vlan_field(host.vlan), sent_from(each))
                rules[host.switch, (Table.PORT, priorities[0], sent)] = admit
                received = pipeline.host_exit_fields(host) + sent_to(each)
                rules[host.switch, (Table.EXIT, priorities[1], received)] = hand_over
                if is_shared:
                    priority = priorities[1] + Priority.SAME_PORT
                    key = Table.EXIT, priority, in_port(host.port) + received
                    rules[host.switch, key] = hand_back
        return rules

    def of_attachment(self, attachment: Attachment, health: Health) -> Rules:
        switch = attachment.switch
        rules: Rules = {}
        is_faulty = (attachment.datacenter, attachment.function) in health.functions
        ether_types = [HEADERS[family].ether_type for family in self.inventory.families]
        for side, port in enumerate(attachment.ports):
            if attachment.mode == "wire":
                macs = set_macs(WIRE_MACS[side], WIRE_MACS[1 - side])
            elif attachment.mode == "router":
                learned = self._macs.get((Endpoint(switch, port), 0))
                # A router's two ports may have an address each, and a scenario states only one.
                known = (learned or attachment.mac) if side else (attachment.mac or learned)
                macs = set_macs(GATEWAY_MAC, known or BROADCAST_MAC)
            else:
                macs = codec.set_field(Field.ETH_DST, bytes.fromhex(FUNCTION_MAC.replace(":", "")))
            for priority, arrival, out_port in (
                (Priority.ORDINARY, b"", port),
                (Priority.EXCEPTION, in_port(port), codec.IN_PORT),
            ):
                deliver = DROP if is_faulty else codec.apply(macs + codec.output(out_port))
                for each in ether_types:
                    rules[switch, (Table.EXIT, priority, arrival + exit_field(port) + each)] = (
                        deliver
                    )
            # The first rule covers the requests' rules for tags, which are in the same table.
            if is_faulty:
                rules[switch, (Table.PORT, Priority.BLOCKED, in_port(port))] = DROP
            for each in ether_types if attachment.mode != "agent" else ():
                returned = in_port(port) + each + NO_VLAN
                rules[switch, (Table.PORT, Priority.PORT, returned)] = codec.goto(Table.CLASSIFY)
            if attachment.mode != "agent" and IPV6 in self.inventory.families:
                # A router's redirects would pass for the replies of a request to ::/0.
                on_link = in_port(port) + sent_from(pipeline.addresses(LINK_LOCAL))
                rules[switch, (Table.PORT, Priority.NESTED, on_link)] = DROP
            table = Table.PORT if attachment.mode == "agent" else Table.CLASSIFY
            rules[switch, (table, Priority.EVICTION, in_port(port) + _UNREAD_FIELD)] = DROP
        return rules

    def _of_arc(self, arc: Arc, detour: Detour | None, is_faulty: bool, has_groups: bool) -> Rules:
        """Take packets in from the neighbour, and send packets to it."""
        switch, port = arc[0], self.inventory.port_towards[arc]
        arrival = DROP if is_faulty else _to_label_table(port)
        rules: Rules = {(switch, (Table.PORT, Priority.PORT, in_port(port) + NO_VLAN)): arrival}
        detour_port = None
        if detour:
            detour_port = self.inventory.port_towards[switch, detour.switches[1]]
            rules |= self._along(detour, arc)
        # A switch ignores an output to the port that a packet came in on, unless told IN_PORT.
        for variant, came_in in enumerate([None, port, *([detour_port] if detour else [])]):
            direct, round_about = _output(port, came_in), b""
            if detour and detour_port:
                round_about = codec.push_vlan(detour.vlan) + _output(detour_port, came_in)
            actions = round_about if is_faulty else direct
            if detour_port and has_groups and not is_faulty:
                group_id = codec.OWN_IDS[_GROUPS_PER_PORT * port + variant]
                buckets = codec.bucket(direct, port), codec.bucket(round_about, detour_port)
                group_key, group = codec.group(group_id, buckets)
                rules[switch, group_key] = group
                actions = codec.to_group(group_id)
            key = (
                (Table.LINK, Priority.EXCEPTION, in_port(came_in) + metadata(port))
                if came_in
                else (Table.LINK, Priority.ORDINARY, metadata(port))
            )
            rules[switch, key] = codec.apply(actions) if actions else DROP
        return rules

    def _along(self, detour: Detour, arc: Arc) -> Rules:
        """A packet on a detour takes no second one, so that two failures cannot make a loop."""
        ports = self.inventory.port_towards
        rules: Rules = {}
        tagged = vlan_field(detour.vlan)
        following: Iterable[str | None] = (*detour.switches[2:], None)
        for (before, switch), after in zip(pairwise(detour.switches), following, strict=True):
            key = Table.PORT, Priority.EXCEPTION, in_port(ports[switch, before]) + tagged
            rules[switch, key] = (
                codec.apply(codec.pop_vlan()) + _to_label_table(ports[switch, arc[0]])
                if after is None
                else codec.apply(codec.output(ports[switch, after]))
            )
        return rules


def _default_rules(switch: str) -> Rules:
    rules: Rules = {(switch, (table, Priority.DEFAULT, b"")): DROP for table in Table.ALL}
    from_controller = in_port(codec.CONTROLLER) + pipeline.label_field(NO_LABEL)
    rules[switch, (Table.PORT, Priority.PORT, from_controller)] = codec.goto(Table.EXIT)
    return rules


def _to_label_table(port: int) -> bytes:
    return codec.write_metadata(port) + codec.goto(Table.LABEL)


def _output(port: int, came_in: int | None) -> bytes:
    return codec.output(codec.IN_PORT if port == came_in else port)
