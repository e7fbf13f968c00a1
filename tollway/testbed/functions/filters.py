"""The built-in kinds that are nftables rules alone.

A request's settings reach these rules only as numbers, addresses and hexadecimal digits.
"""

import json
from collections.abc import Iterable, Iterator, Sequence
from ipaddress import IPv4Address

from tollway.admission.requests import MAX_CHAIN
from tollway.controller.function_config import (
    FirewallConfig,
    FirewallRule,
    IdsConfig,
    LoadBalancerConfig,
)
from tollway.controller.functions import POSITION_MASK, Instance, tag, tag_address
from tollway.testbed.functions.backends import BACKEND_ALIASES
from tollway.testbed.functions.kind import DualStack, Kind
from tollway.topology.addressing import ALIAS_MASK
from tollway.topology.families import IPV4, IPV6, family_of, network

FIRST_NAT_ALIAS = 64

_DROP = "counter name dropped drop"
_VERDICTS = {"allow": "accept", "deny": _DROP}
_PROTOCOLS = {"any": "{ tcp, udp }", "icmp": f"{{ {IPV4.icmp}, {IPV6.icmp} }}"}
_HEADERS = {IPV4: "ip", IPV6: "ip6"}
_CONNECTION_HASH = "jhash ip saddr . th sport mod {} seed 1"
_HEADER_BYTES = {"meta l4proto udp": 8, "tcp doff 5": 20, "tcp doff 8": 32}
"""TCP's are without options and with timestamps."""
_COMPARED_BYTES = 16


class Firewall(DualStack):
    """Only the source may open connections, and not to Telnet or Windows file sharing."""

    Config = FirewallConfig
    tracks_connections = True
    rules = f"""
        chain filter_packets {{
            type filter hook forward priority filter
            ct state related accept
            ct state invalid {_DROP}
            meta mark & 1 == $reply ct state established accept
            meta mark & 1 == $reply {_DROP}
            meta mark vmap @requests
            meta l4proto {{ tcp, udp }} th dport {{ 23, 135-139, 445 }} {_DROP}
        }}"""

    def request_rules(self, instance: Instance) -> Sequence[str]:
        config: FirewallConfig = self.config(instance)
        rules = [_firewall_rule(rule) for rule in config.rules]
        for ports, verdict in ((config.deny_ports, _DROP), (config.allow_ports, "accept")):
            if ports:
                rules.append(f"meta l4proto {{ tcp, udp }} {_port_match(ports)} {verdict}")
        return rules + [_DROP] * (config.default == "deny")


def _firewall_rule(rule: FirewallRule) -> str:
    words = []
    if rule.protocol != "any" or rule.ports:
        words.append(f"meta l4proto {_PROTOCOLS.get(rule.protocol, rule.protocol)}")
    if rule.ports:
        words.append(_port_match(rule.ports))
    for field, prefix in (("saddr", rule.source), ("daddr", rule.destination)):
        if prefix:
            words.append(f"{_HEADERS[family_of(prefix)]} {field} {network(prefix)}")
    return " ".join([*words, _VERDICTS[rule.action]])


def _port_match(ports: Iterable[int | str]) -> str:
    """nftables refuses ranges that overlap.

    >>> _port_match([80, "20-30", "25-40", 22])
    'th dport { 20-40, 80 }'
    """
    merged: list[list[int]] = []
    for ends in sorted([int(end) for end in str(each).split("-")] for each in ports):
        if merged and ends[0] <= merged[-1][1]:
            merged[-1][1] = max(merged[-1][1], ends[-1])
        else:
            merged.append([ends[0], ends[-1]])
    spans = (f"{first}-{last}" if first < last else str(first) for first, last in merged)
    return f"th dport {{ {', '.join(spans)} }}"


class Nat(Kind):
    """Hides the source's address, and drops what does not answer the source."""

    tracks_connections = True
    _by_position = "\n".join(
        f"meta mark & {POSITION_MASK} == {tag(0, position)} counter name translated"
        f" snat to ip saddr & {ALIAS_MASK} | 0.{FIRST_NAT_ALIAS + position}.0.0"
        for position in range(MAX_CHAIN)
    )
    rules = f"""
        counter translated {{}}
        chain filter_packets {{
            type filter hook forward priority filter
            ct state invalid {_DROP}
            ct state new meta mark & 1 == $reply {_DROP}
        }}
        chain translate_source {{
            type nat hook postrouting priority srcnat
            meta mark vmap @requests
            {_by_position}
        }}"""

    def request_rules(self, instance: Instance) -> Sequence[str]:
        if lent := json.loads(instance.config).get("address"):
            return [f"counter name translated snat to {IPv4Address(lent)}"]
        if instance.aliases:
            return ()
        return [f"counter name translated snat to {tag_address(instance.tag)}"]


class LoadBalancer(Kind):
    """Shares connections among the destination's backends. Every data centre hashes alike."""

    Config = LoadBalancerConfig
    tracks_connections = True
    _counters = "\n".join(f"counter backend_{alias} {{}}" for alias in BACKEND_ALIASES)
    _by_hash = "\n".join(
        f"{_CONNECTION_HASH.format(len(BACKEND_ALIASES))} == {bucket}"
        f" counter name backend_{alias} dnat to ip daddr & {ALIAS_MASK} | 0.{alias}.0.0"
        for bucket, alias in enumerate(BACKEND_ALIASES)
    )
    rules = f"""
        {_counters}
        chain choose_backend {{
            type nat hook prerouting priority dstnat
            meta mark & 1 == $reply accept
            meta mark vmap @requests
            {_by_hash}
        }}"""

    def request_rules(self, instance: Instance) -> Sequence[str]:
        config: LoadBalancerConfig = self.config(instance)
        if not config.backends:
            return () if instance.aliases else ["counter name backend_1 accept"]
        total = sum(backend.weight for backend in config.backends)
        rules, bound = [], 0
        for number, backend in enumerate(config.backends, 1):
            bound += backend.weight
            share = f"{_CONNECTION_HASH.format(total)} < {bound}" if bound < total else ""
            if backend.weight:
                address = IPv4Address(backend.address)
                rules.append(f"{share} counter name backend_{number} dnat to {address}")
        return rules


def _pattern_rules(patterns: Iterable[str]) -> Iterator[str]:
    for pattern in map(str.encode, patterns):
        for header, size in _HEADER_BYTES.items():
            pieces = (
                f"@th,{8 * (size + start)},{8 * len(piece)} 0x{piece.hex()}"
                for start in range(0, len(pattern), _COMPARED_BYTES)
                for piece in [pattern[start : start + _COMPARED_BYTES]]
            )
            yield f"{header} {' '.join(pieces)} counter name alerts"


class Ids(DualStack):
    """Counts an alert for stealth scans, floods of SYNs and known payloads. Drops nothing."""

    Config = IdsConfig
    _by_pattern = "\n".join(_pattern_rules(IdsConfig().patterns))
    rules = f"""
        counter alerts {{}}
        set syn_rates {{ type mark . ipv4_addr; flags dynamic, timeout; timeout 10s; size 65535; }}
        chain inspect_packets {{
            type filter hook forward priority filter
            tcp flags & (fin | syn | rst | ack) == 0 counter name alerts
            tcp flags & (fin | syn) == fin | syn counter name alerts
            tcp flags & (fin | ack) == fin counter name alerts
            tcp flags & (syn | ack) == syn update @syn_rates \\
                {{ meta mark . ip saddr limit rate over 200/second burst 200 packets }} \\
                counter name alerts
            meta mark vmap @requests
            {_by_pattern}
        }}"""
    ipv6_rules = """
        set syn_rates6 { type mark . ipv6_addr; flags dynamic, timeout; timeout 10s; size 65535; }
        chain inspect_ipv6 {
            type filter hook forward priority filter
            tcp flags & (syn | ack) == syn update @syn_rates6 \\
                { meta mark . ip6 saddr limit rate over 200/second burst 200 packets } \\
                counter name alerts
        }"""

    def request_rules(self, instance: Instance) -> Sequence[str]:
        config: IdsConfig = self.config(instance)
        if "patterns" not in config.model_fields_set:
            return ()
        return [*_pattern_rules(config.patterns), "accept"]
