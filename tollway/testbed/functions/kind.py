"""What a kind of network function is. This one is the plain forwarder."""

from collections.abc import Sequence

from tollway.controller.functions import Instance
from tollway.testbed.functions.node import Node

TABLE = "ip function"
OUTPUT_INTERFACE = "out"
"""The interface to which a function host routes, and on which a queue may be put."""


class Kind:
    """One object runs each function host. The host routes whatever `rules` leave alone."""

    rules = ""
    """Chains, sets and counters for the nftables table `ip function`.

    `$forward` and `$reply` are the values of `meta mark & 1`. The counter `dropped` exists.
    """

    tracks_connections = False
    """Whether `rules` use conntrack, whose entries then follow a migrating request."""

    def __init__(self, node: Node) -> None:
        self.node = node

    def start(self) -> None:
        """Called once, after the rules are loaded."""

    def serve(self, instances: Sequence[Instance]) -> None:
        """Called before these instances get packets."""

    def release(self, instances: Sequence[Instance]) -> None:
        """Called after these instances have had their last packets."""

    def stop(self) -> None:
        """End whatever `start` began."""
