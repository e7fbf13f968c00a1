"""The proxy: it ends each TCP connection and opens another. Other traffic is forwarded."""

import sys
from collections.abc import Sequence
from pathlib import Path

from tollway.controller.functions import POSITION_MASK, REPLY_BIT, TAG_BITS, TAG_NETWORK, Instance
from tollway.testbed.functions.kind import Kind
from tollway.testbed.functions.node import Node
from tollway.testbed.functions.ruleset import ICMP_ERRORS

FIRST_PROXY_ALIAS = 80
_ALIAS_PORT, _TAG_ADDRESS_PORT = 3128, 3129
_LOCAL_TABLE = 100
_LOCAL_MARK = 1 << TAG_BITS
_START_SECONDS = 60


def interception_rules(port: int, first: str = "") -> str:
    """Hand every TCP connection to a transparent socket. `first` are rules to run before that.

    Conntrack would take a proxy's two connections for one, so it sees only what the proxy leaves.
    """
    return f"""
        counter connections {{}}
        chain untracked_input {{
            type filter hook prerouting priority -435
            meta l4proto tcp ip frag-off & 0x3fff == 0 notrack
        }}
        chain untracked_output {{
            type filter hook output priority -435
            meta l4proto tcp meta mark != 0 notrack
        }}
        chain intercept_tcp {{
            type filter hook prerouting priority mangle
            {ICMP_ERRORS} socket transparent 1 meta mark set {_LOCAL_MARK}
            meta l4proto != tcp accept
            {first}
            {"; ".join(_redirection(port))}
        }}"""


def _redirection(port: int) -> list[str]:
    # A socket sends with the mark of the packet that opened it, which must point the other way.
    return [
        "meta mark & 1 == $forward tcp flags & (syn | ack) == syn"
        f" tproxy to 127.0.0.1:{port} counter name connections",
        f"meta mark set meta mark ^ {REPLY_BIT} accept",
    ]


def deliver_locally(node: Node) -> None:
    """Route TCP, and ICMP errors about it, to this host's own sockets whatever the address."""
    node.sysctl(
        {
            "ipv4/tcp_fwmark_accept": 1,
            # Nothing is left of a connection that has ended.
            "ipv4/tcp_max_tw_buckets": 0,
            "ipv4/tcp_no_metrics_save": 1,
        }
    )
    node.ip(
        [
            f"route replace local default dev lo table {_LOCAL_TABLE}",
            f"rule add iif {node.interface} ipproto tcp lookup {_LOCAL_TABLE}",
            f"rule add iif {node.interface} fwmark {_LOCAL_MARK} lookup {_LOCAL_TABLE}",
        ]
    )


class Proxy(Kind):
    """The port on which its server gets a connection says which source address to use."""

    tracks_connections = True
    rules = interception_rules(_ALIAS_PORT, first="meta mark vmap @requests")

    def start(self) -> None:
        deliver_locally(self.node)
        script = Path(__file__).with_name("proxy_server.py")
        addressing = FIRST_PROXY_ALIAS, int(TAG_NETWORK.network_address), REPLY_BIT, POSITION_MASK
        settings = map(str, (_ALIAS_PORT, _TAG_ADDRESS_PORT, *addressing))
        self.node.spawn(sys.executable, "-I", "-S", str(script), *settings, seconds=_START_SECONDS)

    def request_rules(self, instance: Instance) -> Sequence[str]:
        return () if instance.aliases else _redirection(_TAG_ADDRESS_PORT)
