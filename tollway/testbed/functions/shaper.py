"""The shaper: it delays packets so that each request leaves at its bandwidth, without bursts."""

from collections.abc import Iterable, Sequence

from tollway.controller.functions import Instance
from tollway.errors import TollwayError
from tollway.testbed.functions.kind import WAY_OUT, DualStack, own_table

MOST_QUEUES = 4000
"""The kernel visits every queue whenever one is made or deleted."""

_MIN_RATE, _MAX_RATE = 1000, 10**11
"""In bits a second."""


class Shaper(DualStack):
    """Each live instance has a queue of its own, deleted with it. Replies are not delayed."""

    rules = """
        map queues { type mark : classid; }
        chain choose_queue {
            type filter hook postrouting priority filter
            meta priority set meta mark map @queues
        }"""

    def start(self) -> None:
        self._free = list(range(MOST_QUEUES, 0, -1))
        self._queues: dict[int, str] = {}
        """The class of each tag."""
        self._tc([f"qdisc replace dev {WAY_OUT} root handle 1: htb"])

    def serve(self, instances: Sequence[Instance]) -> None:
        if len(instances) > len(self._free):
            raise TollwayError(f"a shaper serves at most {MOST_QUEUES:,} requests in a data centre")
        self._queues.update((each.tag, f"1:{self._free.pop():x}") for each in instances)
        self.update((), instances)
        elements = ", ".join(f"{each.tag} : {self._queues[each.tag]}" for each in instances)
        self.node.nft(f"add element {own_table(self)} queues {{ {elements} }}")

    def update(self, earlier: Sequence[Instance], instances: Sequence[Instance]) -> None:
        self._tc(
            f"class replace dev {WAY_OUT} parent 1: classid {self._queues[each.tag]} htb"
            f" rate {min(max(round(each.bandwidth * 1e6), _MIN_RATE), _MAX_RATE)}bit quantum 1514"
            for each in instances
        )

    def release(self, instances: Sequence[Instance]) -> None:
        queues = [self._queues.pop(instance.tag) for instance in instances]
        self._free += (int(queue.removeprefix("1:"), 16) for queue in queues)
        self._tc(f"class delete dev {WAY_OUT} classid {queue}" for queue in queues)
        tags = ", ".join(str(instance.tag) for instance in instances)
        self.node.nft(f"delete element {own_table(self)} queues {{ {tags} }}")

    def _tc(self, lines: Iterable[str]) -> None:
        self.node.run("tc", "-batch", "-", stdin="\n".join(lines) + "\n")
