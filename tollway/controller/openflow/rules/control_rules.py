"""The rules that bring ARP and probes to the controller. See docs/switches.md."""

from collections.abc import Iterator, Mapping

from tollway.controller.openflow.protocol import codec, ethernet
from tollway.controller.openflow.protocol.codec import (
    EtherType,
    Field,
    Key,
    MeterFlag,
    NxmField,
    field,
)
from tollway.topology.inventory import Attachment, Inventory, InventoryLink

PACKETS_PER_SECOND = 200
"""What one port may send to the controller. Ports that are not in the scenario share one limit."""

UNCLAIMED_PRIORITY = 1
ANY_PORT_PRIORITY = codec.WATCHED_PRIORITY
PORT_PRIORITY = 60_001
LEARNED_MAC_PRIORITY = 60_002
ANSWER_PRIORITY = 60_003
DISCOVERY_PRIORITY = 60_004

PROBE = field(Field.ETH_TYPE, EtherType.LOCAL_EXPERIMENTAL.to_bytes(2))
ARP = field(Field.ETH_TYPE, EtherType.ARP.to_bytes(2))
IPV4 = field(Field.ETH_TYPE, EtherType.IPV4.to_bytes(2))
TO_CONTROLLER = codec.apply(codec.output(codec.CONTROLLER))

_ROUTER_PROBE = IPV4 + field(Field.IP_PROTO, bytes([ethernet.PROBE_PROTOCOL]))
_SEND_BACK = codec.apply(
    codec.set_field(Field.ETH_DST, ethernet.PROBE_MAC) + codec.output(codec.IN_PORT)
)
_ARP_REFRESH = codec.match(
    ARP,
    field(Field.ETH_DST, ethernet.GATEWAY_MAC),
    field(Field.ARP_OP, ethernet.ARP_REQUEST.to_bytes(2)),
)
_ANSWER_ARP = codec.apply(
    codec.move(NxmField.ETH_SRC, NxmField.ETH_DST)
    + codec.move(NxmField.ARP_SHA, NxmField.ARP_THA)
    + codec.move(NxmField.ARP_TPA, NxmField.REG0)
    + codec.move(NxmField.ARP_SPA, NxmField.ARP_TPA)
    + codec.move(NxmField.REG0, NxmField.ARP_SPA)
    + codec.set_field(Field.ETH_SRC, ethernet.GATEWAY_MAC)
    + codec.set_field(Field.ARP_SHA, ethernet.GATEWAY_MAC)
    + codec.set_field(Field.ARP_OP, ethernet.ARP_REPLY.to_bytes(2))
    + codec.output(codec.IN_PORT)
)


def rate_limit(port: int = 0) -> tuple[codec.TableEntry, bytes]:
    """A port's meter, and the instruction that uses it."""
    meter_id, flags = codec.OWN_IDS[port], MeterFlag.PKTPS | MeterFlag.BURST
    meter = codec.meter(meter_id, PACKETS_PER_SECOND, PACKETS_PER_SECOND, flags)
    return meter, codec.through_meter(meter_id)


def control_rules(
    inventory: Inventory, switch: str, macs: Mapping[int, bytes], is_open_vswitch: bool
) -> Iterator[codec.TableEntry]:
    """`macs` are those learned so far, by port."""
    meter, limited_together = rate_limit()
    yield meter
    yield (0, ANY_PORT_PRIORITY, PROBE), limited_together + TO_CONTROLLER
    for port, plugged in inventory.ports[switch].items():
        mode = plugged.mode if isinstance(plugged, Attachment) else None
        if isinstance(plugged, InventoryLink):
            echo = field(Field.ETH_DST, ethernet.echo_mac(inventory.switches[switch].dpid, port))
            yield _key(PORT_PRIORITY, port, PROBE), TO_CONTROLLER
            yield _key(ANSWER_PRIORITY, port, PROBE, echo), _SEND_BACK
        elif mode != "agent":
            meter, limited = rate_limit(port)
            yield meter
            yield _key(PORT_PRIORITY, port, PROBE), limited + TO_CONTROLLER
            yield _key(PORT_PRIORITY, port, ARP), limited + TO_CONTROLLER
            if mode == "router":
                yield _key(PORT_PRIORITY, port, _ROUTER_PROBE), limited + TO_CONTROLLER
                yield _key(UNCLAIMED_PRIORITY, port), limited_together + TO_CONTROLLER
            if mode != "wire" and is_open_vswitch:
                # A host that cannot refresh its cache stops sending, also with no controller.
                yield _key(ANSWER_PRIORITY, port, _ARP_REFRESH), limited + _ANSWER_ARP
            if mode != "wire" and port in macs:
                # Steers nothing anew, but tells the address to the next controller.
                sender = field(Field.ETH_SRC, macs[port])
                yield _key(LEARNED_MAC_PRIORITY, port, sender, ARP), limited + TO_CONTROLLER


def learned_macs(held: Mapping[Key, bytes]) -> dict[int, bytes]:
    """By port: what an earlier controller had learned."""
    macs = {}
    for table, priority, fields in held:
        if (table, priority) == (0, LEARNED_MAC_PRIORITY) and fields.endswith(ARP):
            values = [each[4:] for each in codec.split_fields(fields)]
            if list(map(len, values)) == [4, 6, 2]:
                macs[int.from_bytes(values[0])] = values[1]
    return macs


def _key(priority: int, port: int, *fields: bytes) -> Key:
    return 0, priority, codec.match(field(Field.IN_PORT, port.to_bytes(4)), *fields)
