"""The instances that the function hosts should hold, and keeping a driver to them."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from tollway.controller.functions import Confirmation, Count, FunctionDriver, Instance, Move
from tollway.controller.openflow.desired_state import Change, Plan
from tollway.topology.addressing import Wiring
from tollway.topology.arrays import Ints


class Instances:
    """Works without a driver too. An instance stays live while an old path through it drains."""

    def __init__(self, wiring: Wiring) -> None:
        self._hosts = wiring.function_hosts
        self._driver: FunctionDriver | None = None
        self._users: Counter[Instance] = Counter()
        scenario = wiring.scenario
        self.counts: Ints = np.zeros((len(scenario.functions), len(scenario.datacenters)), np.int64)

    @property
    def driver(self) -> FunctionDriver | None:
        return self._driver if self._driver and self._driver.is_available else None

    def attach(self, driver: FunctionDriver) -> Confirmation:
        self._driver = driver
        return driver.create(self._counts_at(self._hosts), list(self._users))

    def release_strays(self) -> None:
        if driver := self.driver:
            driver.retain(list(self._users))

    def create(self, counts: Ints, plans: Iterable[Plan]) -> list[Confirmation]:
        changed = [(row, column) for row, column in np.argwhere(counts != self.counts).tolist()]
        self.counts = counts.copy()
        used = [instance for plan in plans for instance in plan.instances]
        fresh = [instance for instance in used if instance not in self._users]
        self._users.update(used)
        driver = self.driver
        if driver and (changed or fresh):
            return [driver.create(self._counts_at(changed), fresh)]
        return []

    def move(self, change: Change) -> list[Confirmation]:
        moves = [
            Move(old.function, old.datacenter, new.datacenter, old.tag)
            for name, plan in change.before.items()
            if name in change.after
            for old, new in zip(plan.instances, change.after[name].instances, strict=False)
            if old.datacenter != new.datacenter and old.function == new.function
        ]
        driver = self.driver
        return [driver.move(moves)] if driver and moves else []

    def release(self, plans: Iterable[Plan]) -> None:
        ended = []
        for plan in plans:
            for instance in plan.instances:
                self._users[instance] -= 1
                if not self._users[instance]:
                    del self._users[instance]
                    ended.append(instance)
        if driver := self.driver:
            driver.release(ended)

    def _counts_at(self, hosts: Iterable[tuple[int, int]]) -> list[Count]:
        return [Count(*host, self.counts.item(host)) for host in hosts]
