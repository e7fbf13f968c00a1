"""Finding the kind that a scenario names, and trying whether this machine can run the built-in."""

from collections.abc import Iterator
from contextlib import contextmanager

from tollway.controller.functions import Instance, tag
from tollway.errors import InputError, TollwayError, quoted
from tollway.plugins import look_up
from tollway.testbed.functions.backends import add_backends
from tollway.testbed.functions.filters import Firewall, Ids, LoadBalancer, Nat
from tollway.testbed.functions.kind import DualStack, Kind
from tollway.testbed.functions.node import Node, for_each, new_node
from tollway.testbed.functions.programs import program_kind
from tollway.testbed.functions.proxy import Proxy
from tollway.testbed.functions.router import Router
from tollway.testbed.functions.shaper import Shaper
from tollway.topology.addressing import host_ip
from tollway.topology.scenario import FORWARDER, Scenario

BUILT_IN: dict[str, type[Kind]] = {
    "firewall": Firewall,
    "nat": Nat,
    "load-balancer": LoadBalancer,
    "ids": Ids,
    "shaper": Shaper,
    "proxy": Proxy,
    FORWARDER: DualStack,
}
_INTERFACE = "trial0"


def load_kinds(scenario: Scenario) -> list[type[Kind]]:
    """One for each of the scenario's functions."""
    kinds = []
    for index, function in enumerate(scenario.functions):
        try:
            program = function.program
            kinds.append(program_kind(program) if program else _load(function.effective_kind))
        except InputError as error:
            raise InputError(f"functions[{index}].kind: {error}") from error
    return kinds


def _load(name: str) -> type[Kind]:
    if name in BUILT_IN:
        return BUILT_IN[name]
    found = look_up("kind", name, dict.fromkeys(BUILT_IN, ""))
    if not (isinstance(found, type) and issubclass(found, Kind)):
        raise InputError(f"{quoted(name)} is not a subclass of tollway.testbed.functions.Kind")
    return found


def try_kinds() -> dict[str, str]:
    """Why each built-in kind that cannot start, serve and release fails. Needs root."""
    failures = zip(BUILT_IN, for_each(_try_kind, BUILT_IN), strict=True)
    return {name: failure for name, failure in failures if failure}


def _try_kind(name: str) -> str | None:
    instances = [
        Instance(name, "", tag(1, 0), 1.0),
        Instance(name, "", tag(2, 0), 1.0, aliases=False),
    ]
    try:
        with temporary_node() as node:
            if BUILT_IN[name] is LoadBalancer:
                with temporary_node() as end_host:
                    add_backends(end_host, host_ip(0))
            router = Router(node, BUILT_IN[name])
            router.start()
            try:
                router.serve(instances)
                router.counters()
                router.release(instances)
            finally:
                router.stop()
    except (TollwayError, OSError) as error:
        return str(error)
    return None


@contextmanager
def temporary_node() -> Iterator[Node]:
    """A network namespace with one interface, which leads nowhere."""
    with new_node(_INTERFACE) as node:
        node.ip([f"link add {_INTERFACE} type veth"])
        yield node
