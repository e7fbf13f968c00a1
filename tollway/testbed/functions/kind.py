"""What a kind of network function is. This one is the plain forwarder."""

from collections.abc import Sequence
from typing import Any, ClassVar

from pydantic import BaseModel

from tollway.controller.function_config import FunctionConfig
from tollway.controller.functions import Instance
from tollway.testbed.functions.node import HAS_IPV6, Node

WAY_OUT = "out"
"""The interface to which a function host routes, and on which a queue may be put."""


class Kind:
    """One object runs each function host. The host routes whatever `rules` leave alone."""

    rules = ""
    """Chains, sets and counters for the nftables table `ip function`.

    `$forward` and `$reply` are the values of `meta mark & 1`. The counter `dropped` exists.
    A dynamic set whose key begins with `meta mark` loses a request's elements when it ends.
    """

    tracks_connections = False
    """Whether it uses conntrack, whose entries then belong to one request and move with it.

    The host sets this by itself if `rules` show it.
    """

    Config: ClassVar[type[BaseModel]] = FunctionConfig
    """The settings that a request may give. Every field needs a default."""

    def __init__(self, node: Node) -> None:
        self.node = node

    def start(self) -> None:
        """Called once, after the rules are loaded."""

    def config(self, instance: Instance) -> Any:
        """The request's settings, as an object of `Config`."""
        return self.Config.model_validate_json(instance.config)

    def request_rules(self, instance: Instance) -> Sequence[str]:
        """Rules for one request alone. They run where `rules` say `meta mark vmap @requests`."""
        return ()

    def serve(self, instances: Sequence[Instance]) -> None:
        """Called before these instances get packets."""

    def update(self, earlier: Sequence[Instance], instances: Sequence[Instance]) -> None:
        """Called when the bandwidth or the settings of live instances change."""
        self.release(earlier)
        self.serve(instances)

    def release(self, instances: Sequence[Instance]) -> None:
        """Called after these instances have had their last packets."""

    def stop(self) -> None:
        """End whatever `start` began."""


class DualStack(Kind):
    """A kind whose rules hold for IPv6 too. The hosts of all other kinds drop IPv6."""

    ipv6_rules = ""
    """Added to `rules`, unless the machine has no IPv6."""


def passes_ipv6(kind: Kind) -> bool:
    return HAS_IPV6 and isinstance(kind, DualStack)


def own_table(kind: Kind) -> str:
    """The family and the name of the nftables table that holds its `rules`."""
    return "inet function" if passes_ipv6(kind) else "ip function"
