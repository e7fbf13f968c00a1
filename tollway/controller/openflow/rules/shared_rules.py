"""Rules that several requests need. Each set stays for as long as one of them does."""

from typing import NamedTuple

from tollway.controller.openflow.protocol import codec
from tollway.controller.openflow.protocol.codec import Field, MeterFlag, field
from tollway.controller.openflow.rules import pipeline
from tollway.controller.openflow.rules.pipeline import (
    HEADERS,
    IPV4,
    MIRROR_EXIT,
    Priority,
    RulePlace,
    Rules,
    Table,
    address_field,
    in_port,
    protocol_field,
)
from tollway.controller.openflow.rules.reassembly import reassembly_rules
from tollway.topology import addressing, families
from tollway.topology.families import Family
from tollway.topology.inventory import Endpoint, InventoryHost

ICMP_ERRORS_PER_SECOND = 100
"""From each port to the controller."""

_ICMP_METERS = codec.OWN_IDS[0x10000:]

Path = tuple[Endpoint, ...]
"""A segment as ports: the two ends of each link in turn. Empty if it stays on one switch."""


class LabelledPath(NamedTuple):
    """Carries a label along a path. The sender's own rule makes the first hop.

    A path that repeats a link in one direction has a loop, and packets skip that loop.
    """

    path: Path
    label: int

    def places(self) -> list[RulePlace]:
        """At the far end of each link."""
        labelled = pipeline.label_field(self.label)
        return [
            (switch, (Table.LABEL, Priority.ORDINARY, pipeline.metadata(port) + labelled))
            for switch, port in self.path[1::2]
        ]

    def rules(self) -> Rules:
        onward = [*(end.port for end in self.path[2::2]), None]
        return dict(zip(self.places(), map(pipeline.go_on, onward), strict=True))


class PortGuard(NamedTuple):
    """Keeps a port's ICMP errors and fragments from being taken for a wider request's packets.

    A switch cannot see which packet an error quotes, so errors go to the controller.
    """

    switch: str
    port: int
    reassembles: bool
    family: Family

    def rules(self) -> Rules:
        switch, port, reassembles, family = self
        arrived = in_port(port) + HEADERS[family].ether_type
        rules = _errors_to_controller(Endpoint(switch, port), Table.CLASSIFY, arrived, family)
        return rules | reassembly_rules(switch, port, family) if reassembles else rules


class MirrorErrors(NamedTuple):
    """Only the controller can undo a mirror's change of addresses inside an ICMP error."""

    host: InventoryHost

    def rules(self) -> Rules:
        end = Endpoint(self.host.switch, self.host.port)
        return _errors_to_controller(end, Table.EXIT, mirror_exit_fields(self.host), families.IPV4)


SharedRules = LabelledPath | PortGuard | MirrorErrors


def mirror_ips(host: InventoryHost) -> tuple[str, str]:
    """Where a default host sends to reach itself, and where those packets seem to come from."""
    assert host.number
    return addressing.mirror_ip(host.number - 1), addressing.mirrored_source_ip(host.number - 1)


def mirror_exit_fields(host: InventoryHost) -> bytes:
    mirrored_source = pipeline.addresses(mirror_ips(host)[1])
    return pipeline.exit_field(MIRROR_EXIT) + IPV4 + address_field(Field.IPV4_DST, mirrored_source)


def _errors_to_controller(end: Endpoint, table: int, fields: bytes, family: Family) -> Rules:
    meter_id, rate = _ICMP_METERS[end.port], ICMP_ERRORS_PER_SECOND
    meter_key, bands = codec.meter(meter_id, rate, rate, MeterFlag.PKTPS | MeterFlag.BURST)
    rules: Rules = {(end.switch, meter_key): bands}
    send = codec.through_meter(meter_id) + codec.apply(codec.output(codec.CONTROLLER))
    for icmp_type in family.icmp_errors:
        error = protocol_field(family.icmp) + field(HEADERS[family].icmp_type, bytes([icmp_type]))
        rules[end.switch, (table, Priority.ICMP_ERROR, codec.match(fields, error))] = send
    return rules
