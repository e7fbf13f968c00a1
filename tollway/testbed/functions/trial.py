"""Finding out whether this machine can run the built-in kinds, by running them."""

import subprocess
from collections.abc import Iterator
from contextlib import contextmanager

from tollway.controller.functions import Instance, tag
from tollway.errors import TollwayError
from tollway.testbed.functions.backends import add_backends
from tollway.testbed.functions.filters import LoadBalancer
from tollway.testbed.functions.kinds import BUILT_IN
from tollway.testbed.functions.node import Node, for_each
from tollway.testbed.functions.router import Router
from tollway.topology.addressing import host_ip

_INTERFACE = "trial0"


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
    pipe = subprocess.PIPE
    command = ["unshare", "--net", "sh", "-c", "echo; exec cat"]
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe, text=True) as holder:
        assert holder.stdout and holder.stderr
        if not holder.stdout.readline():
            raise TollwayError(f"cannot make a network namespace: {holder.stderr.read().strip()}")
        node = Node(holder.pid, _INTERFACE)
        node.ip([f"link add {_INTERFACE} type veth"])
        yield node
