"""The nftables rules that every function host has around its kind's own.

Names have two words, because older versions of nftables reserve many single ones.
"""

import re
from collections.abc import Iterable, Mapping, Sequence

from tollway.controller.functions import REPLY_BIT, TAG_BITS, TAG_PREFIX
from tollway.testbed.functions.kind import DualStack, Kind, own_table, passes_ipv6
from tollway.testbed.functions.nftables import Set

TAG_WRITER = "stamp"
"""The other end of `WAY_OUT`. Linux before 5.16 can edit a frame only as it arrives somewhere."""

FRAME_TABLE = "netdev tags"
ICMP_ERRORS = "icmp type { destination-unreachable, time-exceeded, parameter-problem }"

# The tag goes bit by bit: nftables has no portable way to copy between frame and mark.
_BITS = [(f"@ll,{88 - bit // 8 * 8},8", 1 << bit % 8, 1 << bit) for bit in range(TAG_BITS)]
TAG_TO_MARK = "; ".join(
    [
        f"@ll,48,24 != 0x{TAG_PREFIX.hex()} drop",
        *(f"{byte} & {mask} != 0 meta mark set meta mark | {bit}" for byte, mask, bit in _BITS),
    ]
)
_MARK_TO_TAG = "; ".join(
    f"meta mark & {bit} != 0 {byte} set {byte} | {mask}" for byte, mask, bit in _BITS
)

# Priorities before -400 precede reassembly, so that zones keep fragments apart too.
_TRACKING = "map tag_zones { typeof meta mark : ct zone; }" + "".join(
    f"""
    chain {hook}_zone {{
        type filter hook {hook} priority -430
        ct zone set meta mark map @tag_zones
    }}
    chain {hook}_owner {{
        type filter hook {hook} priority -190
        ct mark 0 ct mark set meta mark
    }}"""
    for hook in ("prerouting", "output")
)
_REQUESTS = "map requests { type mark : verdict; }"


def host_table(kind: Kind) -> str:
    return f"{own_table(kind)}_host"


def served_sets(kind: Kind) -> tuple[Set, Set]:
    """Packets leave, and enter, only with a tag that is in these."""
    return Set(FRAME_TABLE, "served_tags"), Set(host_table(kind), "served_tags")


def zones(kind: Kind) -> Set:
    return Set(host_table(kind), "tag_zones")


def host_rules(interface: str, kind: Kind) -> str:
    # The kernel's own answers carry the mark of the packet that they answer, so they are turned
    # round. A proxy does that as the packet arrives.
    answers = [ICMP_ERRORS, *([] if "tproxy" in kind.rules else ["tcp flags == rst | ack"])]
    rules = kind.rules
    if isinstance(kind, DualStack) and passes_ipv6(kind):
        answers.append("icmpv6 type 1-4")
        rules += kind.ipv6_rules
    turn_round = "; ".join(f"{each} meta mark set meta mark ^ {REPLY_BIT}" for each in answers)
    has_request_rules = type(kind).request_rules is not Kind.request_rules
    return f"""
        table {FRAME_TABLE} {{
            set served_tags {{ type mark; }}
            chain read_tag {{
                type filter hook ingress device "{interface}" priority 0
                {TAG_TO_MARK}
            }}
            chain write_tag {{
                type filter hook ingress device "{TAG_WRITER}" priority 0
                meta mark != @served_tags drop
                {_MARK_TO_TAG}
            }}
            chain send_frame {{
                type filter hook ingress device "{TAG_WRITER}" priority 100
                fwd to "{interface}"
            }}
        }}
        table {host_table(kind)} {{
            set served_tags {{ type mark; }}
            counter forward_packets {{}}
            counter reply_packets {{}}
            counter dropped {{}}
            chain admit_served {{
                type filter hook prerouting priority -450
                meta mark != @served_tags counter name dropped drop
                meta mark & {REPLY_BIT} == 0 counter name forward_packets
                meta mark & {REPLY_BIT} != 0 counter name reply_packets
            }}
            chain own_answers {{
                type filter hook output priority -450
                {turn_round}
            }}
            {_TRACKING if kind.tracks_connections else ""}
        }}
        table {own_table(kind)} {{
            counter dropped {{}}
            {_REQUESTS if has_request_rules else ""}
            {expand(rules)}
        }}"""


def expand(rules: str) -> str:
    """nftables 0.9.8 cannot define `$reply` itself, since that is one of its keywords."""
    return re.sub(r"\$forward\b", "0", re.sub(r"\$reply\b", str(REPLY_BIT), rules))


def put_request_chains(table: str, rules: Mapping[int, Sequence[str]]) -> list[str]:
    """Commands that give each tag these rules. Counters that they name are made if need be."""
    commands = []
    for tag, own in rules.items():
        chain = f"{table} request_{tag}"
        counters = dict.fromkeys(re.findall(r"counter name (\w+)", "\n".join(own)))
        jumps = ", ".join(f"{mark} : jump request_{tag}" for mark in (tag, tag | REPLY_BIT))
        commands += [
            *(f"add counter {table} {name}" for name in counters),
            f"add chain {chain}",
            f"flush chain {chain}",
            *(f"add rule {chain} {expand(rule)}" for rule in own),
            f"add element {table} requests {{ {jumps} }}",
        ]
    return commands


def delete_request_chains(table: str, tags: Iterable[int]) -> list[str]:
    return [
        command
        for tag in tags
        for command in (
            f"delete element {table} requests {{ {tag}, {tag | REPLY_BIT} }}",
            f"flush chain {table} request_{tag}",
            f"delete chain {table} request_{tag}",
        )
    ]
