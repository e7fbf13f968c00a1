"""A running function host: a router that gives each packet back with the tag that it came with."""

import errno
import fcntl
import json
import logging
import os
import re
import socket
from collections import Counter, deque
from collections.abc import Collection, Sequence
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from struct import Struct

from tollway.controller.functions import TAG_BITS, TAG_PREFIX, Instance
from tollway.errors import TollwayError
from tollway.testbed.functions import conntrack, nftables, ruleset
from tollway.testbed.functions.kind import WAY_OUT, Kind, own_table, passes_ipv6
from tollway.testbed.functions.netlink import NETLINK_NETFILTER, Attributes, Netlink
from tollway.testbed.functions.node import FORWARDING, NO_IPV6, Node
from tollway.testbed.functions.process import Process
from tollway.testbed.functions.sockets import close_sockets
from tollway.topology.addressing import (
    FUNCTION_IP,
    FUNCTION_IPV6,
    FUNCTION_MAC,
    GATEWAY_IP,
    GATEWAY_IPV6,
    GATEWAY_MAC,
)

log = logging.getLogger(__name__)

MAX_ZONES = 0xFFFF
_SETTINGS = {
    **NO_IPV6,
    **FORWARDING,
    # An ICMP error gets its packet's tag, and may come from another host with our own address.
    "ipv4/fwmark_reflect": 1,
    "ipv4/conf/all/accept_local": 1,
    # This limit is by address, so one request could use up another's errors.
    "ipv4/icmp_ratelimit": 0,
}
_USES_CONNTRACK = re.compile(r"\b(ct|snat|dnat|masquerade|redirect)\b")
_SIOCGIFFLAGS, _IFF_UP, _IFF_RUNNING = 0x8913, 0x1, 0x40
_INTERFACE_FLAGS = Struct("16sH22x")


class Router:
    """Lasts from one start of a function host to its stop. One thread at a time may change it."""

    def __init__(self, node: Node, kind: type[Kind]) -> None:
        self._node = node
        self._kind = kind(node)
        self._table = own_table(self._kind)
        if _USES_CONNTRACK.search(self._kind.rules):
            self._kind.tracks_connections = True
        self._on_stop = ExitStack()
        self._vital_processes: list[Process] = []
        self._zones: dict[int, int] = {}
        """By tag."""
        self._last_zone = 0
        self._freed_zones: deque[int] = deque()
        self._tags_with_rules: set[int] = set()
        self.damage: str | None = None

    def start(self) -> None:
        node = self._node
        with ExitStack() as stack:
            self._kernel = stack.enter_context(closing(Netlink(node, NETLINK_NETFILTER)))
            self._probe = stack.enter_context(node.socket(socket.AF_INET, socket.SOCK_DGRAM))
            stack.callback(self._kill_processes)
            _set_up_interfaces(node)
            if passes_ipv6(self._kind):
                _route_ipv6(node)
            node.nft(ruleset.host_rules(node.interface, self._kind))
            if self._kind.tracks_connections:
                node.sysctl(conntrack.LIBERAL_TCP)
            self._kind.start()
            stack.callback(self._kind.stop)
            self._vital_processes = list(node.processes)
            self._tagged_sets = nftables.find_tagged_sets(self._kernel, self._table)
            self._on_stop = stack.pop_all()

    def stop(self) -> None:
        try:
            self._on_stop.close()
        except Exception as error:  # A user's kind may raise anything.
            log.error("a function did not stop cleanly: %s", error)

    def failure(self) -> str | None:
        """Why it needs a restart, if it does. Any thread may ask."""
        failures = (process.failure() for process in self._vital_processes)
        return next(filter(None, failures), self.damage)

    @property
    def has_link(self) -> bool:
        return has_link(self._probe, self._node.interface)

    @property
    def output(self) -> str:
        return "\n".join(filter(None, (process.output for process in self._vital_processes)))

    def counters(self) -> Counter[str]:
        counts = Counter(nftables.read_counters(self._kernel, ruleset.host_table(self._kind)))
        if "forward_packets" not in counts:
            self.damage = "its nftables rules have been deleted"
        counts["packets"] = counts.pop("forward_packets", 0)  # The name is a keyword of nftables.
        counts.update(nftables.read_counters(self._kernel, self._table))
        return counts

    def serve(self, instances: Sequence[Instance]) -> None:
        """Serve all of these or none."""
        tags = [instance.tag for instance in instances]
        with ExitStack() as undo:
            if self._kind.tracks_connections:
                self._take_zones(tags)
                undo.callback(self._free_zones, tags)
            self._put_rules(instances)
            undo.callback(self._delete_rules, tags)
            self._kind.serve(instances)
            undo.pop_all()
        for served in ruleset.served_sets(self._kind):
            nftables.add_tags(self._kernel, served, dict.fromkeys(tags))

    def update(self, earlier: Sequence[Instance], instances: Sequence[Instance]) -> None:
        with ExitStack() as undo:
            self._put_rules(instances)
            undo.callback(self._put_rules, earlier)
            self._kind.update(earlier, instances)
            undo.pop_all()

    def release(self, instances: Sequence[Instance]) -> None:
        """Stop their packets first, so that none makes new state behind the purge."""
        tags = [instance.tag for instance in instances]
        for served in ruleset.served_sets(self._kind):
            nftables.delete_tags(self._kernel, served, tags)
        try:
            self._kind.release(instances)
        finally:
            self._delete_rules(tags)
            self._purge(set(tags))

    def connections(self, tags: Collection[int]) -> list[Attributes]:
        served = self._zones.keys() & tags
        return conntrack.read_connections(self._kernel, served) if served else []

    def add_connections(self, entries: Sequence[Attributes]) -> None:
        conntrack.add_connections(self._kernel, entries, self._zones)

    def _purge(self, tags: set[int]) -> None:
        if self._kind.tracks_connections:
            self._free_zones(list(tags))
            conntrack.delete_connections(self._kernel, tags)
        for tagged_set, part in self._tagged_sets.items():
            nftables.purge_set(self._kernel, tagged_set, part, tags)
        if "TCP: inuse 0 " not in self._node.read("sockstat") or self._node.processes:
            try:
                close_sockets(self._node, tags)
            except OSError as error:
                if error.errno != errno.EOPNOTSUPP:
                    raise
                log.warning("an ended request's sockets stay open: no CONFIG_INET_DIAG_DESTROY")

    def _take_zones(self, tags: Sequence[int]) -> None:
        """A freed zone rests as long as it can, since fragments in it expire only with time."""
        if len(self._zones) + len(tags) > MAX_ZONES:
            raise TollwayError(f"a function with connections serves at most {MAX_ZONES:,} requests")
        for tag in tags:
            if self._last_zone < MAX_ZONES:
                self._zones[tag] = self._last_zone = self._last_zone + 1
            else:
                self._zones[tag] = self._freed_zones.popleft()
        nftables.add_tags(
            self._kernel, ruleset.zones(self._kind), {tag: self._zones[tag] for tag in tags}
        )

    def _free_zones(self, tags: Sequence[int]) -> None:
        self._freed_zones.extend(self._zones.pop(tag) for tag in tags)
        nftables.delete_tags(self._kernel, ruleset.zones(self._kind), tags)

    def _put_rules(self, instances: Sequence[Instance]) -> None:
        """In one transaction, so that each packet meets either the old rules or the new."""
        rules = {
            instance.tag: own
            for instance in instances
            if (own := self._kind.request_rules(instance)) or instance.tag in self._tags_with_rules
        }
        if rules:
            self._node.nft("\n".join(ruleset.put_request_chains(self._table, rules)))
            self._tags_with_rules.update(rules)

    def _delete_rules(self, tags: Sequence[int]) -> None:
        if ended := self._tags_with_rules.intersection(tags):
            self._tags_with_rules -= ended
            self._node.nft("\n".join(ruleset.delete_request_chains(self._table, ended)))

    def _kill_processes(self) -> None:
        while self._node.processes:
            self._node.processes.pop().kill()


def reset(node: Node) -> None:
    """Undo all that a router and its kind have set up. The node then passes nothing."""
    node.nft("flush ruleset")
    # Deleting one end of a pair deletes the other, so the list is read again each time.
    while added := [
        link["ifname"]
        for link in json.loads(node.run("ip", "-json", "link"))
        if "UP" in link["flags"] and not {link["ifname"], link.get("link")} & {"lo", node.interface}
    ]:
        node.ip([f"link set {added[0]} down", f"link delete {added[0]}"])
    node.ip(["rule flush", "rule add priority 32766 table main", "link set lo down"])
    with closing(Netlink(node, NETLINK_NETFILTER)) as kernel:
        conntrack.delete_all_connections(kernel)
    with suppress(OSError):
        close_sockets(node, range(1, 1 << TAG_BITS))


def _set_up_interfaces(node: Node) -> None:
    """The route is on `WAY_OUT`, so it stays when the host's own interface goes down and up."""
    untagged = (TAG_PREFIX + bytes(TAG_BITS // 8)).hex(":")
    node.sysctl({**_SETTINGS, f"ipv4/conf/{node.interface}/rp_filter": 0})
    node.ip(
        [
            "link set lo up",
            f"link set {node.interface} address {FUNCTION_MAC}",
            f"link add {WAY_OUT} address {untagged} up type veth peer name {ruleset.TAG_WRITER}",
            f"link set {ruleset.TAG_WRITER} up",
            f"address add {FUNCTION_IP}/32 dev {WAY_OUT}",
            f"neighbor replace {GATEWAY_IP} lladdr {GATEWAY_MAC} dev {WAY_OUT}",
            f"route add default via {GATEWAY_IP} dev {WAY_OUT} onlink src {FUNCTION_IP}",
        ]
    )
    node.finish_checksums(node.interface)
    receive_on_one_cpu(node)


def _route_ipv6(node: Node) -> None:
    """With no multicast and no link-local address, the host sends nothing of its own accord."""
    interfaces = node.interface, WAY_OUT
    node.ip(f"link set {each} multicast off addrgenmode none" for each in interfaces)
    node.sysctl(
        {f"ipv6/conf/{each}/disable_ipv6": 0 for each in ("lo", *interfaces)}
        | {"ipv6/conf/all/forwarding": 1, "ipv6/fwmark_reflect": 1, "ipv6/icmp/ratelimit": 0}
    )
    node.ip(
        [
            f"address replace {FUNCTION_IPV6}/128 dev lo",
            f"neighbor replace {GATEWAY_IPV6} lladdr {GATEWAY_MAC} dev {WAY_OUT}",
            f"route add ::/0 via {GATEWAY_IPV6} dev {WAY_OUT}",
        ]
    )


def has_link(probe: socket.socket, interface: str) -> bool:
    """`probe` is any socket in the interface's namespace."""
    request = _INTERFACE_FLAGS.pack(interface.encode(), 0)
    with suppress(OSError, ValueError):
        _, flags = _INTERFACE_FLAGS.unpack(fcntl.ioctl(probe, _SIOCGIFFLAGS, request))
        return bool(flags & _IFF_UP and flags & _IFF_RUNNING)
    return False


def receive_on_one_cpu(node: Node) -> None:
    """On two CPUs a connection's first packets race to be tracked, and the loser is dropped."""
    allowed = [cpu for cpu in sorted(os.sched_getaffinity(0)) if cpu < 32] or [0]
    queues = Path(f"/proc/{node.pid}/root/sys/class/net", node.interface, "queues")
    for setting in queues.glob("rx-*/rps_cpus"):
        with suppress(OSError):
            setting.write_text(f"{1 << allowed[node.pid % len(allowed)]:x}")
