"""The function host of a `per_instance` program: it gives each request's frames to its instance."""

import socket
import threading
import time
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import count

from tollway.controller.functions import REPLY_BIT, Instance, InstanceReport, Limits
from tollway.errors import TollwayError
from tollway.testbed.functions import nftables
from tollway.testbed.functions.cgroups import Subtree
from tollway.testbed.functions.instance import INTERFACE, ProgramInstance
from tollway.testbed.functions.netlink import NETLINK_NETFILTER, Attributes, Netlink
from tollway.testbed.functions.node import NO_IPV6, START_SECONDS, Node
from tollway.testbed.functions.programs import ProgramKind
from tollway.testbed.functions.router import has_link, receive_on_one_cpu
from tollway.testbed.functions.ruleset import TAG_TO_MARK
from tollway.testbed.namespaces import entered
from tollway.topology.addressing import FUNCTION_MAC
from tollway.topology.scenario import MAX_INSTANCES

_TABLE = "netdev instances"
_INTERFACES = nftables.Set(_TABLE, "tag_interfaces")
_MOST_STARTING = 16
_REFUSAL_SECONDS = 60
"""For so long a request is not waited for again, once its instance has not got ready in time."""

_room = threading.BoundedSemaphore(MAX_INSTANCES)
"""Shared by all function hosts of this process."""
_cable_numbers = count(1)


class InstancePool:
    """Takes a `Router`'s place. It keeps `size` instances, or as many as it has requests.

    An instance's failure is never the host's: it shows in `reports`.
    """

    def __init__(
        self, name: str, node: Node, kind: type[ProgramKind], cgroups: Subtree, limits: Limits
    ) -> None:
        self.name, self.kind, self.cgroups, self.limits = name, kind, cgroups, limits
        self.starting = threading.Semaphore(_MOST_STARTING)
        self.size = 0
        """The next `serve`, `release` or `failure` acts on a change."""
        self.damage: str | None = None
        self._node = node
        self._lock, self._kernel_lock = threading.Lock(), threading.Lock()
        self._live: dict[int, ProgramInstance] = {}
        self._unserved: dict[int, Instance] = {}
        """Both by tag. These wait for room under `MAX_INSTANCES`."""
        self._idle: list[ProgramInstance] = []
        self._ending: list[ProgramInstance] = []
        self._spare: ProgramInstance | None = None
        """A namespace without a program, so that a new instance need not wait for one."""
        self._too_slow: dict[tuple[str, str], tuple[float, str]] = {}
        """By request and settings: until when it is refused, and why."""
        self._kernel: Netlink | None = None
        self._probe = node.socket(socket.AF_INET, socket.SOCK_DGRAM)

    def start(self) -> None:
        node = self._node
        node.sysctl(NO_IPV6)
        node.ip([f"link set {node.interface} address {FUNCTION_MAC}"])
        node.finish_checksums(node.interface)
        receive_on_one_cpu(node)
        node.nft(f"""
            table {_TABLE} {{
                map {_INTERFACES.name} {{ type mark : iface_index; }}
                counter forward_packets {{}}
                counter reply_packets {{}}
                counter dropped {{}}
                chain to_instance {{
                    meta mark & {REPLY_BIT} == 0 counter name forward_packets
                    meta mark & {REPLY_BIT} != 0 counter name reply_packets
                    fwd to meta mark map @{_INTERFACES.name}
                }}
                chain read_tag {{
                    type filter hook ingress device "{node.interface}" priority 0
                    {TAG_TO_MARK}
                    meta mark @{_INTERFACES.name} goto to_instance
                    counter name dropped drop
                }}
            }}""")
        self._kernel = Netlink(node, NETLINK_NETFILTER)

    def stop(self) -> None:
        with self._lock:
            for each in (*self._live.values(), *self._idle, *filter(None, [self._spare])):
                self._end(each)
            self._live, self._idle, self._spare = {}, [], None
            with self._kernel_lock:
                kernel, self._kernel = self._kernel, None
        for each in self._ending:
            each.join()
        self._probe.close()
        if kernel:
            kernel.close()

    def failure(self) -> str | None:
        """Also looks after the instances, so call it several times a second."""
        if self._lock.acquire(blocking=False):
            try:
                self._balance()
                if self._kernel and not self._spare:
                    self._spare = ProgramInstance(self)
                self._ending = [each for each in self._ending if not each.join(0)]
                for each in (*self._live.values(), *self._idle):
                    each.check()
            finally:
                self._lock.release()
        return self.damage

    @property
    def has_link(self) -> bool:
        return has_link(self._probe, self._node.interface)

    @property
    def output(self) -> str:
        return "\n".join(filter(None, (each.output for each in self._live.copy().values())))

    def counters(self) -> Counter[str]:
        with self._talking() as kernel:
            counts = Counter(nftables.read_counters(kernel, _TABLE))
        if "forward_packets" not in counts:
            self.damage = "its nftables rules have been deleted"
        counts["packets"] = counts.pop("forward_packets", 0)
        return counts

    def reports(self) -> list[InstanceReport]:
        """A request that has no instance is listed with the number 0."""
        full = f"one machine runs at most {MAX_INSTANCES:,} instances"
        with self._lock:
            return [
                *(each.report() for each in (*self._live.values(), *self._idle)),
                *(InstanceReport(0, each.request, full) for each in self._unserved.values()),
            ]

    def serve(self, instances: Sequence[Instance]) -> None:
        """Returns before they are ready."""
        with self._lock:
            self._unserved.update((each.tag, each) for each in instances)
            self._balance()

    def update(self, earlier: Sequence[Instance], instances: Sequence[Instance]) -> None:
        with self._lock:
            for each in instances:
                if each.tag in self._live:
                    self._live[each.tag].serve(each)
                else:
                    self._unserved[each.tag] = each

    def release(self, instances: Sequence[Instance]) -> None:
        """Their processes end. New ones take their places, for as long as `size` has room."""
        with self._lock:
            for each in instances:
                if not self._unserved.pop(each.tag, None):
                    self._end(self._live.pop(each.tag))
            self._balance()

    def wait_for(self, customers: Sequence[Instance]) -> None:
        """Until each is ready or has a problem. If one has no room, the change fails anyway."""
        with self._lock:
            self._balance()
        began = time.monotonic()
        self._too_slow = {key: each for key, each in self._too_slow.items() if each[0] > began}
        instances = [self._live.get(each.tag) for each in customers]
        for customer, instance in zip(customers, instances, strict=True) if all(instances) else ():
            assert instance
            key = customer.request, customer.config
            if key in self._too_slow and not instance.is_ready:
                instance.problem = self._too_slow[key][1]
                continue
            instance.wait_until_settled()
            if instance.problem and time.monotonic() > began + START_SECONDS / 2:
                self._too_slow[key] = time.monotonic() + _REFUSAL_SECONDS, instance.problem

    def wait_for_idle(self) -> None:
        """Raises why one of them cannot start."""
        with self._lock:
            self._balance()
        for each in self._idle.copy():
            each.wait_until_settled()
            if each.problem:
                raise TollwayError(each.problem)

    def connections(self, tags: Collection[int]) -> list[Attributes]:
        """What a program knows is in its own memory, and does not move."""
        return []

    def add_connections(self, entries: Sequence[Attributes]) -> None:
        pass

    def _balance(self) -> None:
        if not self._kernel:
            return
        self._idle.sort(key=lambda each: (not each.is_ready, each.number))
        for tag, customer in list(self._unserved.items()):
            if not (instance := self._idle.pop(0) if self._idle else self._launch(customer)):
                break
            instance.serve(customer)
            self._live[tag] = instance
            del self._unserved[tag]
        wanted = max(self.size - len(self._live), 0)
        while len(self._idle) > wanted:
            self._end(self._idle.pop())
        while len(self._idle) < wanted and (instance := self._launch()):
            self._idle.append(instance)

    def _launch(self, customer: Instance | None = None) -> ProgramInstance | None:
        if not _room.acquire(blocking=False):
            return None
        instance, self._spare = self._spare or ProgramInstance(self), None
        if customer:
            instance.serve(customer)  # First, so that the program starts with its settings.
        instance.launch()
        return instance

    def _end(self, instance: ProgramInstance) -> None:
        instance.end()
        self._ending.append(instance)
        if instance.number:
            _room.release()

    # What the instances call, each on its own thread.

    @contextmanager
    def cabled(self, node: Node) -> Iterator[int]:
        host, cable = self._node, f"inst{next(_cable_numbers)}"
        node.sysctl(NO_IPV6)
        host.ip([f"link add {cable} up type veth peer name {INTERFACE} netns {node.pid}"])
        try:
            node.ip([f"link set {INTERFACE} up"])
            host.nft(f"""
                table {_TABLE} {{
                    chain from_{cable} {{
                        type filter hook ingress device "{cable}" priority 0
                        fwd to "{host.interface}"
                    }}
                }}""")
            with entered(host.namespace):
                index = socket.if_nametoindex(cable)
            yield index
        finally:
            with suppress(TollwayError):
                host.nft(f"flush chain {_TABLE} from_{cable}; delete chain {_TABLE} from_{cable}")
            host.ip([f"link delete {cable}"])

    def steer(self, tag: int, interface_index: int) -> None:
        with self._talking() as kernel:
            nftables.add_tags(kernel, _INTERFACES, {tag: interface_index}, value_bytes=4)

    def stop_steering(self, tag: int) -> None:
        with self._talking() as kernel:
            nftables.delete_tags(kernel, _INTERFACES, [tag])

    @contextmanager
    def _talking(self) -> Iterator[Netlink]:
        with self._kernel_lock:
            if not self._kernel:
                raise OSError("the function host has stopped")
            yield self._kernel
