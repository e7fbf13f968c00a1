"""The proxy: it ends each TCP connection and opens another. Other traffic is forwarded."""

import sys
from pathlib import Path

from tollway.controller.functions import POSITION_MASK, REPLY_BIT
from tollway.testbed.functions.kind import Kind

FIRST_PROXY_ALIAS = 80
_PORT = 3128
_LOCAL_TABLE = 100


class Proxy(Kind):
    # A socket sends with the mark of the packet that opened it, which must point the other way.
    rules = f"""
        counter connections {{}}
        chain intercept {{
            type filter hook prerouting priority mangle
            meta l4proto != tcp accept
            meta mark & 1 == $forward tcp flags & (syn | ack) == syn \\
                tproxy to 127.0.0.1:{_PORT} counter name connections
            meta mark set meta mark ^ 1
        }}"""

    def start(self) -> None:
        self.node.sysctl({"ipv4/tcp_fwmark_accept": 1, "ipv4/fwmark_reflect": 1})
        self.node.ip(
            [
                f"route replace local default dev lo table {_LOCAL_TABLE}",
                f"rule add iif {self.node.interface} ipproto tcp lookup {_LOCAL_TABLE}",
            ]
        )
        script = Path(__file__).with_name("proxy_server.py")
        settings = map(str, (_PORT, FIRST_PROXY_ALIAS, REPLY_BIT, POSITION_MASK))
        self._server = self.node.spawn(sys.executable, "-I", "-S", str(script), *settings)

    def stop(self) -> None:
        self._server.kill()
        self._server.communicate()
