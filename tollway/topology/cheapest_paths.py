"""The cheapest paths between switches and data centres."""

from collections.abc import Callable

import numpy as np

from tollway.topology.arrays import Floats, Ints

LARGEST_EAGER_TABLE = 1_000_000
"""Switches times data centres. A table of this size takes about 0.2 s."""

Search = Callable[[Ints], tuple[Floats, Ints]]
"""From each origin: the cost to every switch, and the next hop back."""


class CheapestPaths:
    """One search from each data centre gives all of them.

    On a huge network that waits until it is needed. A few requests need fewer searches if those
    start from the requests' own switches, and a link costs the same in both directions.
    """

    def __init__(self, search: Search, switches: int, homes: Ints, link_cost: Floats) -> None:
        self._search, self._homes, self._link_cost = search, homes, link_cost
        self._costs = np.zeros((switches, len(homes)))
        self._has_row, self._is_whole = np.zeros(switches, np.bool_), False
        self._towards: dict[int, Ints] = {}
        if self._costs.size <= LARGEST_EAGER_TABLE:
            self.costs()

    def costs(self) -> Floats:
        """`[switch, datacenter]`."""
        if not self._is_whole:
            costs, towards = self._search(self._homes)
            np.add(costs.T, self._link_cost, out=self._costs)
            self._towards, self._is_whole = dict(enumerate(towards)), True
        return self._costs

    def costs_from(self, *switches: Ints) -> Floats:
        """`costs`, in which the rows of other switches may be missing."""
        if self._is_whole:
            return self._costs
        wanted = np.unique(np.concatenate(switches))
        missing = wanted[~self._has_row[wanted]]
        if self._has_row.sum() + len(missing) >= len(self._homes):
            return self.costs()
        if len(missing):
            self._costs[missing] = self._search(missing)[0][:, self._homes] + self._link_cost
            self._has_row[missing] = True
        return self._costs

    def towards(self, datacenter: int) -> Ints:
        """`[switch]`: the next hop. It is negative at the end, and where there is no path."""
        if datacenter not in self._towards:
            self._towards[datacenter] = self._search(self._homes[[datacenter]])[1][0]
        return self._towards[datacenter]
