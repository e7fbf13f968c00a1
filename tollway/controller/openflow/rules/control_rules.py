"""The rules for ARP, neighbour discovery and probes. See docs/switches.md."""

from collections.abc import Iterator, Mapping
from socket import inet_aton, inet_ntoa
from types import MappingProxyType
from typing import NamedTuple

from tollway.controller.openflow.protocol import codec, ethernet, ndp
from tollway.controller.openflow.protocol.codec import (
    EtherType,
    Field,
    Key,
    MeterFlag,
    NxmField,
    field,
)
from tollway.controller.openflow.protocol.queries import Features
from tollway.controller.openflow.rules import pipeline
from tollway.controller.openflow.rules.pipeline import (
    IPV4,
    Priority,
    Table,
    address_field,
    addresses,
    in_port,
    vlan_field,
)
from tollway.topology import families
from tollway.topology.inventory import (
    Attachment,
    Interface,
    Inventory,
    InventoryHost,
    InventoryLink,
)

PACKETS_PER_SECOND = 200
"""What one port may send to the controller. Ports that are not in the scenario share one limit."""
_PACKETS_OF_FURTHER_HOST = 4
"""All hosts of a port answer the controller's questions at once."""

UNCLAIMED_PRIORITY = 1
ANY_PORT_PRIORITY = codec.WATCHED_PRIORITY
PORT_PRIORITY = 60_001
LEARNED_PRIORITY = 60_002
ANSWER_PRIORITY = 60_003
OWN_ADDRESS_PRIORITY = 60_004
DISCOVERY_PRIORITY = 60_005
MACHINE_PRIORITY = 60_006
HOST_TARGET_PRIORITY, NEXT_HOP_PRIORITY = 2, 3

PROBE = field(Field.ETH_TYPE, EtherType.LOCAL_EXPERIMENTAL.to_bytes(2))
ARP = field(Field.ETH_TYPE, EtherType.ARP.to_bytes(2))
TO_CONTROLLER = codec.apply(codec.output(codec.CONTROLLER))

_ROUTER_PROBE = IPV4 + field(Field.IP_PROTO, bytes([ethernet.PROBE_PROTOCOL]))
_SEND_BACK = codec.apply(
    codec.set_field(Field.ETH_DST, ethernet.PROBE_MAC) + codec.output(codec.IN_PORT)
)
_ARP_REQUEST = ARP + field(Field.ARP_OP, ethernet.ARP_REQUEST.to_bytes(2))
_TO_GATEWAY = field(Field.ETH_DST, ethernet.GATEWAY_MAC)
_TO_ALL = field(Field.ETH_DST, ethernet.BROADCAST_MAC)
_SEND_ARP_REPLY = (
    codec.set_field(Field.ETH_SRC, ethernet.GATEWAY_MAC)
    + codec.set_field(Field.ARP_SHA, ethernet.GATEWAY_MAC)
    + codec.set_field(Field.ARP_OP, ethernet.ARP_REPLY.to_bytes(2))
    + codec.output(codec.IN_PORT)
)
_ANSWER_ARP = codec.apply(
    codec.move(NxmField.ETH_SRC, NxmField.ETH_DST)
    + codec.move(NxmField.ARP_SHA, NxmField.ARP_THA)
    + codec.move(NxmField.ARP_TPA, NxmField.REG0)
    + codec.move(NxmField.ARP_SPA, NxmField.ARP_TPA)
    + codec.move(NxmField.REG0, NxmField.ARP_SPA)
    + _SEND_ARP_REPLY
)


class Neighbour(NamedTuple):
    """A host or a router, as its own frames show it."""

    mac: bytes
    ip: str | None = None
    next_hops: tuple[str, ...] = ()
    """The addresses that it has asked for and that no host has, such as its default gateway."""


Machines = Mapping[Interface, Mapping[str, bytes]]
"""For each LAN of a switch: MAC addresses by IP address."""


def rate_limit(port: int = 0, hosts: int = 1) -> tuple[codec.TableEntry, bytes]:
    """A port's meter, and the instruction that uses it."""
    meter_id, flags = codec.OWN_IDS[port], MeterFlag.PKTPS | MeterFlag.BURST
    rate = PACKETS_PER_SECOND + _PACKETS_OF_FURTHER_HOST * (hosts - 1)
    meter = codec.meter(meter_id, rate, rate, flags)
    return meter, codec.through_meter(meter_id)


def control_rules(
    inventory: Inventory,
    switch: str,
    neighbours: Mapping[Interface, Neighbour],
    features: Features,
    machines: Machines = MappingProxyType({}),
) -> Iterator[codec.TableEntry]:
    """`neighbours` and `machines` are those learned so far."""
    meter, limited_together = rate_limit()
    yield meter
    yield (0, ANY_PORT_PRIORITY, PROBE), limited_together + TO_CONTROLLER
    needs_targets = False
    for port, plugged in inventory.ports[switch].items():
        mode = plugged.mode if isinstance(plugged, Attachment) else None
        if isinstance(plugged, InventoryLink):
            echo = field(Field.ETH_DST, ethernet.echo_mac(inventory.switches[switch].dpid, port))
            yield _key(PORT_PRIORITY, port, PROBE), TO_CONTROLLER
            yield _key(ANSWER_PRIORITY, port, PROBE, echo), _SEND_BACK
        elif mode != "agent":
            devices: Mapping[int, InventoryHost | Attachment] = {0: plugged}
            devices = inventory.hosts_on.get((switch, port), devices)
            meter, limited = rate_limit(port, len(devices))
            yield meter
            yield _key(PORT_PRIORITY, port, PROBE), limited + TO_CONTROLLER
            if mode == "router":
                yield _key(PORT_PRIORITY, port, _ROUTER_PROBE), limited + TO_CONTROLLER
                yield _key(UNCLAIMED_PRIORITY, port), limited_together + TO_CONTROLLER
            for vlan, device in devices.items():
                at = Interface(port, vlan)
                yield _key(PORT_PRIORITY, at, ARP), limited + TO_CONTROLLER
                if isinstance(device, InventoryHost) and device.is_lan:
                    needs_targets = features.rewrites_arp
                    known = {
                        ip: mac for ip, mac in machines.get(at, {}).items() if device.holds(ip)
                    }
                    yield from _lan_arp_rules(at, device, known, limited, features)
                    yield from _machine_exits(device, known, is_shared=len(devices) > 1)
                elif mode != "wire":
                    needs_targets = features.rewrites_arp
                    yield from _neighbour_rules(at, device, neighbours.get(at), limited, features)
                    if families.IPV6 in inventory.families and features.matches_ipv6:
                        yield from _ndp_rules(at, device, neighbours.get(at), limited, features)
    if needs_targets:
        yield (Table.CLASSIFY, UNCLAIMED_PRIORITY, ARP), TO_CONTROLLER
        for host in (each for each in inventory.hosts.values() if not each.is_lan):
            key = Table.CLASSIFY, HOST_TARGET_PRIORITY, ARP + _address(Field.ARP_TPA, host.ip)
            yield key, _answer_as(host.ip)


def _neighbour_rules(
    at: Interface,
    plugged: InventoryHost | Attachment,
    learned: Neighbour | None,
    limited: bytes,
    features: Features,
) -> Iterator[codec.TableEntry]:
    """The switch answers ARP by itself, so that hosts can send while there is no controller."""
    mac, ip = learned[:2] if learned else (None, None)
    if learned:
        # These steer nothing anew on Open vSwitch, but tell the next controller what is known.
        sender = field(Field.ETH_SRC, learned.mac) + (_address(Field.ARP_SPA, ip) if ip else b"")
        yield _key(LEARNED_PRIORITY, at, sender, ARP), limited + TO_CONTROLLER
        for hop in learned.next_hops:
            key = _key(
                NEXT_HOP_PRIORITY, at, ARP, _address(Field.ARP_TPA, hop), table=Table.CLASSIFY
            )
            yield key, _answer_as(hop) if features.rewrites_arp else TO_CONTROLLER
    if features.open_vswitch:
        yield _key(ANSWER_PRIORITY, at, _ARP_REQUEST, _TO_GATEWAY), limited + _ANSWER_ARP
    if isinstance(plugged, InventoryHost):
        if plugged.mac and plugged.number is None:
            mac = ethernet.mac_bytes(plugged.mac)
        ip = plugged.ip
    if not (mac and ip and (features.open_vswitch or features.rewrites_arp)):
        return
    # An answer to an announcement would tell the host that its address is taken.
    announcement = _key(OWN_ADDRESS_PRIORITY, at, _ARP_REQUEST, _address(Field.ARP_TPA, ip))
    yield announcement, limited + TO_CONTROLLER
    question = _ARP_REQUEST + field(Field.ETH_SRC, mac) + _address(Field.ARP_SPA, ip)
    if features.open_vswitch:
        yield _key(ANSWER_PRIORITY, at, question, _TO_ALL), limited + _ANSWER_ARP
    else:
        # OpenFlow 1.3 cannot copy a field, so one table knows the targets and another the askers.
        yield _key(ANSWER_PRIORITY, at, question), limited + codec.goto(Table.CLASSIFY)
        yield _key(Priority.ORDINARY, at, ARP, table=Table.EXIT), _reply_to(mac, ip)


def _ndp_rules(
    at: Interface,
    plugged: InventoryHost | Attachment,
    learned: Neighbour | None,
    limited: bytes,
    features: Features,
) -> Iterator[codec.TableEntry]:
    """A check for a duplicate address carries no MAC address, so the switch never answers that."""
    mac = learned and learned.mac
    if isinstance(plugged, InventoryHost):
        if not plugged.ipv6:
            return
        mac = ethernet.mac_bytes(plugged.mac) if plugged.mac else mac
    for message in (ndp.IS_SOLICITATION, ndp.IS_ADVERTISEMENT):
        yield _key(PORT_PRIORITY, at, message), limited + TO_CONTROLLER
    if mac and features.rewrites_ndp:
        # Only a rule that matches advertisements may set their MAC address, so it takes two.
        question = _key(ANSWER_PRIORITY, at, ndp.IS_SOLICITATION, field(Field.IPV6_ND_SLL, mac))
        yield question, limited + ndp.TURN_SOLICITATION + codec.goto(Table.EXIT)
        yield (
            _key(ANSWER_PRIORITY, at, ndp.IS_ADVERTISEMENT, table=Table.EXIT),
            ndp.SEND_ADVERTISEMENT,
        )


def _lan_arp_rules(
    at: Interface, lan: InventoryHost, macs: Mapping[str, bytes], limited: bytes, features: Features
) -> Iterator[codec.TableEntry]:
    """The switch answers a known machine, but never in the place of another on the LAN."""
    can_answer = features.open_vswitch or features.rewrites_arp
    passed_on = limited + (codec.goto(Table.CLASSIFY) if can_answer else TO_CONTROLLER)
    for ip, mac in macs.items():
        sender = field(Field.ETH_SRC, mac)
        question = sender + _ARP_REQUEST + _address(Field.ARP_SPA, ip)
        yield _key(MACHINE_PRIORITY, at, question), passed_on
        if features.rewrites_arp:
            yield _key(Priority.ORDINARY, at, sender, ARP, table=Table.EXIT), _reply_to(mac, ip)
    gateways = [each for each in lan.gateways if each not in macs]
    if features.open_vswitch:
        beyond = dict.fromkeys(("0.0.0.0/0", *lan.addresses.foreign, *gateways), _ANSWER_ARP)
        targets = beyond | {lan.ip: TO_CONTROLLER}
    else:
        targets = {each: _answer_as(each) for each in gateways if can_answer}
    for prefix, instructions in targets.items():
        priority = Priority.NESTED + addresses(prefix).mask.bit_count()
        target = _address(Field.ARP_TPA, prefix)
        yield _key(priority, at, ARP, target, table=Table.CLASSIFY), instructions


def _machine_exits(
    lan: InventoryHost, macs: Mapping[str, bytes], is_shared: bool
) -> Iterator[codec.TableEntry]:
    priority, leaving = Priority.NESTED + 32, pipeline.host_exit_fields(lan) + IPV4
    for ip, mac in macs.items():
        fields = leaving + _address(Field.IPV4_DST, ip)
        yield (Table.EXIT, priority, fields), codec.apply(pipeline.deliver_to(lan, mac.hex(":")))
        if is_shared:
            key = Table.EXIT, priority + Priority.SAME_PORT, in_port(lan.port) + fields
            yield key, codec.apply(pipeline.deliver_to(lan, mac.hex(":"), came_by_its_port=True))


def _answer_as(target: str) -> bytes:
    return codec.apply(codec.set_field(Field.ARP_SPA, inet_aton(target))) + codec.goto(Table.EXIT)


def _reply_to(mac: bytes, ip: str) -> bytes:
    macs = codec.set_field(Field.ETH_DST, mac) + codec.set_field(Field.ARP_THA, mac)
    return codec.apply(macs + codec.set_field(Field.ARP_TPA, inet_aton(ip)) + _SEND_ARP_REPLY)


def learned_neighbours(held: Mapping[Key, bytes]) -> dict[Interface, Neighbour]:
    """What an earlier controller had learned."""
    found: dict[Interface, Neighbour] = {}
    for at, values in _held_arp_rules(held, Table.PORT, LEARNED_PRIORITY):
        if mac := values.get(Field.ETH_SRC):
            ip = values.get(Field.ARP_SPA)
            found[at] = Neighbour(mac, inet_ntoa(ip) if ip else None)
    for at, values in _held_arp_rules(held, Table.CLASSIFY, NEXT_HOP_PRIORITY):
        if at in found and (hop := values.get(Field.ARP_TPA)):
            found[at] = found[at]._replace(next_hops=(*found[at].next_hops, inet_ntoa(hop)))
    return found


def learned_machines(held: Mapping[Key, bytes]) -> Machines:
    found: dict[Interface, dict[str, bytes]] = {}
    for at, values in _held_arp_rules(held, Table.PORT, MACHINE_PRIORITY):
        if (mac := values.get(Field.ETH_SRC)) and (ip := values.get(Field.ARP_SPA)):
            found.setdefault(at, {})[inet_ntoa(ip)] = mac
    return found


def _held_arp_rules(
    held: Mapping[Key, bytes], table: int, priority: int
) -> Iterator[tuple[Interface, dict[int, bytes]]]:
    """Each rule's interface, and the values of its standard fields that have no mask."""
    keys = (key for key in codec.rules_among(held) if key[:2] == (table, priority))
    for fields in sorted(key[2] for key in keys if ARP in key[2]):
        exact = (each for each in codec.split_fields(fields) if each[0] and not each[2] & 1)
        values = {each[2] >> 1: each[4:] for each in exact}
        port, vlan = (
            int.from_bytes(values.get(name, b"")) for name in (Field.IN_PORT, Field.VLAN_VID)
        )
        yield Interface(port, vlan & ~codec.VLAN_PRESENT), values


def _address(name: Field, prefix: str) -> bytes:
    return address_field(name, addresses(prefix))


def _key(priority: int, at: Interface | int, *fields: bytes, table: int = 0) -> Key:
    """A bare port stands for all its VLANs."""
    port, vlan = at if isinstance(at, Interface) else (at, None)
    return table, priority, codec.match(in_port(port), vlan_field(vlan), *fields)
