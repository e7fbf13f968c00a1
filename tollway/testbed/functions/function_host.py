"""One function host: a router that gives each packet back with the tag that it came with."""

import json
from collections.abc import Collection, Iterable, Sequence

from tollway.admission.requests import MAX_CHAIN
from tollway.controller.functions import (
    POSITION_MASK,
    REPLY_BIT,
    TAG_BITS,
    TAG_PREFIX,
    Instance,
    tag,
)
from tollway.testbed.functions.conntrack import copy_connections
from tollway.testbed.functions.hosts import LIBERAL_TCP, connect
from tollway.testbed.functions.kind import OUTPUT_INTERFACE, TABLE, Kind
from tollway.testbed.functions.node import Node
from tollway.topology import addressing

_TAG_WRITER = "stamp"
"""The output's other end. Linux before 5.16 can edit a frame only as it arrives somewhere."""

_SWITCH_OFF = f"add rule {TABLE} gate counter name dropped drop"
_SWITCH_ON = f"flush chain {TABLE} gate"
_ROUTING = {
    "ipv4/ip_forward": 1,
    "ipv4/conf/all/rp_filter": 0,
    "ipv4/conf/default/rp_filter": 0,
}


class FunctionHost:
    """All instances of one function in one data centre. With none, it drops every packet."""

    def __init__(self, node: Node, kind: type[Kind], instances: int) -> None:
        self._node = node
        self._kind = kind(node)
        self._is_started = False
        self._is_on = instances > 0
        self.instances = instances
        self.live: dict[int, Instance] = {}
        """By tag."""

    def start(self) -> None:
        node = self._node
        untagged = (TAG_PREFIX + bytes(TAG_BITS // 8)).hex(":")
        node.sysctl({**_ROUTING, f"ipv4/conf/{node.interface}/rp_filter": 0})
        node.ip(
            [
                f"link add {OUTPUT_INTERFACE} address {untagged} type veth peer name {_TAG_WRITER}",
                f"link set {OUTPUT_INTERFACE} up",
                f"link set {_TAG_WRITER} up",
            ]
        )
        connect(node, addressing.FUNCTION_MAC, addressing.FUNCTION_IP, OUTPUT_INTERFACE)
        node.nft(_ruleset(node.interface, self._kind) + ("" if self._is_on else _SWITCH_OFF))
        if self._kind.tracks_connections:
            node.sysctl(LIBERAL_TCP)
        self._kind.start()
        self._is_started = True

    def stop(self) -> None:
        if self._is_started:
            self._is_started = False
            self._kind.stop()

    def create(self, live: Sequence[Instance]) -> None:
        # After a controller's restart, a tag may come back for another request.
        self._drop([old for new in live if (old := self.live.get(new.tag, new)) != new])
        if fresh := [instance for instance in live if instance.tag not in self.live]:
            self._kind.serve(fresh)
            self.live.update((instance.tag, instance) for instance in fresh)
        if not self._is_on and (self.instances or self.live):
            self._node.nft(_SWITCH_ON)
            self._is_on = True

    def release(self, ended: Iterable[Instance]) -> None:
        self._drop([instance for instance in ended if self.live.get(instance.tag) == instance])
        if self.is_on_without_instances:
            self._node.nft(_SWITCH_OFF)
            self._is_on = False

    @property
    def is_on_without_instances(self) -> bool:
        return self._is_on and not self.instances and not self.live

    def _drop(self, instances: Sequence[Instance]) -> None:
        if instances:
            for instance in instances:
                del self.live[instance.tag]
            self._kind.release(instances)

    def copy_connections_from(self, origin: "FunctionHost", tags: Collection[int]) -> None:
        if self._kind.tracks_connections:
            copy_connections(origin._node, self._node, tags)

    def counters(self) -> dict[str, int]:
        listing = self._node.run("nft", "--json", "list", "counters", "table", *TABLE.split())
        counters = (
            each["counter"] for each in json.loads(listing)["nftables"] if "counter" in each
        )
        counts = {counter["name"]: counter["packets"] for counter in counters}
        return {"packets": counts.pop("forward_packets"), **counts}  # The name is an nft keyword.


def _ruleset(interface: str, kind: Kind) -> str:
    """The tag goes bit by bit: nftables has no portable way to copy between frame and mark."""
    bits = [(f"@ll,{88 - bit // 8 * 8},8", 1 << bit % 8, 1 << bit) for bit in range(TAG_BITS)]
    to_mark = (f"{byte} & {mask} != 0 meta mark set meta mark | {bit}" for byte, mask, bit in bits)
    to_frame = (f"meta mark & {bit} != 0 {byte} set {byte} | {mask}" for byte, mask, bit in bits)
    return f"""
        define forward = 0
        define reply = {REPLY_BIT}
        table netdev tags {{
            chain read {{
                type filter hook ingress device "{interface}" priority filter
                {"; ".join(to_mark)}
            }}
            chain write {{
                type filter hook ingress device "{_TAG_WRITER}" priority filter
                meta mark 0 drop
                {"; ".join(to_frame)}
                fwd to "{interface}"
            }}
        }}
        table {TABLE} {{
            counter forward_packets {{}}
            counter reply_packets {{}}
            counter dropped {{}}
            chain gate {{ type filter hook prerouting priority -450; }}
            chain count {{
                type filter hook prerouting priority -440
                meta mark & 1 == $forward counter name forward_packets
                meta mark & 1 == $reply counter name reply_packets
            }}
            {_tracking() if kind.tracks_connections else ""}
            {kind.rules}
        }}
    """


def _tracking() -> str:
    """A zone for each position lets a chain pass a host twice; the mark names an entry's owner."""
    zones = (
        f"meta mark & {POSITION_MASK} == {tag(0, position)} ct zone set {position + 1}"
        for position in range(MAX_CHAIN)
    )
    return f"""
        chain choose_zone {{ type filter hook prerouting priority -430; {"; ".join(zones)}; }}
        chain mark_owner {{ type filter hook prerouting priority -190; ct mark set meta mark; }}"""
