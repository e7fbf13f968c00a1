"""The kinds that bring packets to a program that the scenario names, and take them back."""

from collections.abc import Sequence
from typing import ClassVar

from tollway.controller.functions import POSITION_MASK, REPLY_BIT, Instance
from tollway.errors import TollwayError
from tollway.testbed.functions.kind import DualStack, Kind, own_table
from tollway.testbed.functions.node import Node
from tollway.testbed.functions.proxy import deliver_locally, interception_rules
from tollway.testbed.functions.ruleset import FRAME_TABLE, TAG_TO_MARK, TAG_WRITER
from tollway.topology.scenario import Program

_CONNECTION = "ip saddr . tcp sport . ip daddr . tcp dport"
_LISTENING = "0A"


class ProgramKind(Kind):
    program: ClassVar[Program]

    def start(self) -> None:
        if not self.program.per_instance:  # An instance starts the program itself, in its cgroup.
            self.node.spawn(*self.program.command, is_ready=self.is_ready)

    def is_ready(self) -> bool:
        """A packet socket gets frames only once it has a protocol, which its column `R` shows."""
        return any(row.split()[5] == "1" for row in self.node.read("packet").splitlines())


class TapProgram(ProgramKind, DualStack):
    """The program watches the interface `out`, which every packet passes once."""


class WireProgram(TapProgram):
    """The program copies frames between `left` and `right`. Forward ones arrive on `left`."""

    def start(self) -> None:
        for side, direction in (("left", 0), ("right", REPLY_BIT)):
            peer = f"{side}_peer"
            self.node.ip([f"link add {side} up type veth peer name {peer}", f"link set {peer} up"])
            self.node.finish_checksums(peer)
            self.node.nft(f"""
                table {FRAME_TABLE} {{
                    set served_tags {{ type mark; }}
                    chain to_{side} {{
                        type filter hook ingress device "{TAG_WRITER}" priority 50
                        meta mark & {REPLY_BIT} == {direction} fwd to "{peer}"
                    }}
                    chain from_{side} {{
                        type filter hook ingress device "{peer}" priority 0; policy drop
                        {TAG_TO_MARK}
                        meta mark @served_tags fwd to "{self.node.interface}"
                    }}
                }}""")
        super().start()


class QueueProgram(ProgramKind):
    """The program gives a verdict on each packet in netfilter's queue 0. Without it none passes."""

    def start(self) -> None:
        chain = "chain to_program { type filter hook forward priority filter; queue num 0; }"
        try:
            self.node.nft(f"table {own_table(self)} {{ {chain}; }}")
        except TollwayError:  # Some kernels have only iptables' way into a queue.
            self.node.run("iptables-nft", "--append", "FORWARD", "--jump", "NFQUEUE")
        super().start()

    def is_ready(self) -> bool:
        queues = self.node.read("netfilter/nfnetlink_queue").splitlines()
        return any(queue.split()[0] == "0" for queue in queues)


class ProxyProgram(ProgramKind):
    """The program accepts each TCP connection, and opens one with the same addresses and ports.

    It knows nothing of tags. So the first packet of its connection gets the tag that the client's
    has, and conntrack, in zone 0, remembers that for the rest.
    """

    tracks_connections = True

    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self._requests: set[int] = set()
        remember = f"""
            meta mark & 1 == $forward tcp flags & (syn | ack) == syn \\
                delete @client_tags {{ {_CONNECTION} : meta mark }}
            meta mark & 1 == $forward update @client_tags {{ {_CONNECTION} : meta mark }}"""
        self.rules = f"""
            map client_tags {{
                type ipv4_addr . inet_service . ipv4_addr . inet_service : mark
                flags dynamic, timeout; timeout 60s; size 262143
            }}
            chain onward_zone {{
                type filter hook prerouting priority -436
                meta mark & 1 == $reply meta l4proto tcp ct zone set 0
            }}
            chain restore_tag {{
                type filter hook output priority mangle
                meta mark != 0 accept
                oifname lo accept
                tcp flags & (syn | ack) == syn ct mark set {_CONNECTION} map @client_tags
                meta mark set ct mark
                meta mark 0 counter name dropped drop
            }}
            {interception_rules(self.program.port or 0, first=remember)}"""

    def start(self) -> None:
        deliver_locally(self.node)
        super().start()

    def serve(self, instances: Sequence[Instance]) -> None:
        requests = {instance.tag & ~POSITION_MASK for instance in instances}
        if len(requests) < len(instances) or requests & self._requests:
            raise TollwayError("a chain can pass a proxy program only once in each data centre")
        self._requests |= requests

    def release(self, instances: Sequence[Instance]) -> None:
        self._requests -= {instance.tag & ~POSITION_MASK for instance in instances}

    def is_ready(self) -> bool:
        rows = (
            row.split() for name in ("tcp", "tcp6") for row in self.node.read(name).splitlines()
        )
        port = f":{self.program.port:04X}"
        return any(row[1].endswith(port) and row[3] == _LISTENING for row in rows)


MODES = {"proxy": ProxyProgram, "queue": QueueProgram, "tap": TapProgram, "wire": WireProgram}


def program_kind(program: Program) -> type[Kind]:
    base = MODES[program.mode]
    return type(base.__name__, (base,), {"program": program})
