"""The built-in kinds that are nftables rules alone."""

from tollway.admission.requests import MAX_CHAIN
from tollway.controller.functions import POSITION_MASK, tag
from tollway.testbed.functions.hosts import BACKEND_ALIASES
from tollway.testbed.functions.kind import Kind
from tollway.topology.addressing import ALIAS_MASK

FIRST_NAT_ALIAS = 64
SIGNATURES = (b"GET /../", b"GET /etc/passwd", b"GET /.env")
"""What the IDS looks for at the start of a payload, up to 16 bytes each."""


class Firewall(Kind):
    """Only the source may open connections, and not to Telnet or Windows file sharing."""

    tracks_connections = True
    rules = """
        chain filter {
            type filter hook forward priority filter
            ct state established,related accept
            ct state invalid counter name dropped drop
            meta mark & 1 == $reply counter name dropped drop
            meta l4proto { tcp, udp } th dport { 23, 135-139, 445 } counter name dropped drop
        }"""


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
        chain filter {{
            type filter hook forward priority filter
            ct state invalid counter name dropped drop
            ct state new meta mark & 1 == $reply counter name dropped drop
        }}
        chain translate {{
            type nat hook postrouting priority srcnat
            {_by_position}
        }}"""


class LoadBalancer(Kind):
    """Shares connections among the destination's backends. Every data centre hashes alike."""

    tracks_connections = True
    _counters = "\n".join(f"counter backend_{alias} {{}}" for alias in BACKEND_ALIASES)
    _by_hash = "\n".join(
        f"jhash ip saddr . th sport mod {len(BACKEND_ALIASES)} seed 1 == {bucket}"
        f" counter name backend_{alias} dnat to ip daddr & {ALIAS_MASK} | 0.{alias}.0.0"
        for bucket, alias in enumerate(BACKEND_ALIASES)
    )
    rules = f"""
        {_counters}
        chain balance {{
            type nat hook prerouting priority dstnat
            meta mark & 1 == $reply accept
            {_by_hash}
        }}"""


class Ids(Kind):
    """Counts an alert for stealth scans, floods of SYNs and known payloads. Drops nothing."""

    _headers = (("meta l4proto udp", 8), *((f"tcp doff {words}", 4 * words) for words in (5, 8)))
    _by_signature = "\n".join(
        f"{header} @th,{8 * size},{8 * len(signature)} 0x{signature.hex()} counter name alerts"
        for header, size in _headers
        for signature in SIGNATURES
    )
    rules = f"""
        counter alerts {{}}
        set openers {{ type ipv4_addr; flags dynamic, timeout; timeout 10s; size 65535; }}
        chain inspect {{
            type filter hook forward priority filter
            tcp flags & (fin | syn | rst | ack) == 0 counter name alerts
            tcp flags & (fin | syn) == fin | syn counter name alerts
            tcp flags & (fin | ack) == fin counter name alerts
            tcp flags & (syn | ack) == syn \\
                update @openers {{ ip saddr limit rate over 200/second burst 200 packets }} \\
                counter name alerts
            {_by_signature}
        }}"""
