"""The shaper: it delays packets so that each request leaves at its bandwidth, without bursts."""

from collections.abc import Sequence

from tollway.controller.functions import Instance
from tollway.controller.openflow.labels import Pool
from tollway.errors import TollwayError
from tollway.testbed.functions.kind import OUTPUT_INTERFACE, TABLE, Kind

MOST_QUEUES = 4000
"""The kernel visits every queue whenever one is made or deleted, so freed ones are kept too."""

_MIN_RATE, _MAX_RATE = 1000, 10**11


class Shaper(Kind):
    """Each live instance has a queue of its own. Replies are not delayed."""

    rules = """
        map queues { type mark : classid; }
        chain enqueue {
            type filter hook postrouting priority filter
            meta priority set meta mark map @queues
        }"""

    def start(self) -> None:
        self._numbers = Pool("queues of a shaper", MOST_QUEUES)
        self._queues: dict[int, int] = {}
        self.node.run(
            "tc", "qdisc", "replace", "dev", OUTPUT_INTERFACE, "root", "handle", "1:", "htb"
        )

    def serve(self, instances: Sequence[Instance]) -> None:
        if len(self._queues) + len(instances) > MOST_QUEUES:
            raise TollwayError(f"a shaper serves at most {MOST_QUEUES:,} requests in a data centre")
        classes, elements = [], []
        for instance in instances:
            queue = self._queues[instance.tag] = self._numbers.take()
            bits = min(max(round(instance.bandwidth * 1e6), _MIN_RATE), _MAX_RATE)
            key = f"dev {OUTPUT_INTERFACE} parent 1: classid 1:{queue:x}"
            classes.append(f"class replace {key} htb rate {bits}bit quantum 1514")
            elements.append(f"{instance.tag} : 1:{queue:x}")
        self.node.run("tc", "-batch", "-", stdin="\n".join(classes) + "\n")
        self.node.nft(f"add element {TABLE} queues {{ {', '.join(elements)} }}")

    def release(self, instances: Sequence[Instance]) -> None:
        tags = ", ".join(str(instance.tag) for instance in instances)
        for instance in instances:
            self._numbers.give_back(self._queues.pop(instance.tag))
        self.node.nft(f"delete element {TABLE} queues {{ {tags} }}")
