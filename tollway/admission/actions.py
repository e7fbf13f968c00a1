"""What a policy can ask the ledger to do."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from tollway.topology.arrays import Bools, Ints
from tollway.topology.network import Route


@dataclass(frozen=True, eq=False)
class Create:
    """Make `count[function, datacenter]` idle instances, at their cost."""

    count: Ints


@dataclass(frozen=True, eq=False)
class Release:
    """Remove `count[function, datacenter]` idle instances."""

    count: Ints


@dataclass(frozen=True, eq=False)
class Migrate:
    """Move one function of each of some running requests. The old instances become idle."""

    row: Ints
    """Rows of `ledger.running`, each at most once."""
    position: Ints
    """Which function of the chain moves; 0 for a single function."""
    datacenter: Ints
    new: Bools
    routes: Mapping[int, Route] = field(default_factory=dict)
    """By index into these arrays. A request that is left out takes cheapest paths."""

    def only(self, moves: Ints) -> "Migrate":
        routes = {
            at: self.routes[old] for at, old in enumerate(moves.tolist()) if old in self.routes
        }
        row, position, datacenter, new = np.broadcast_arrays(
            self.row, self.position, self.datacenter, self.new
        )
        return Migrate(row[moves], position[moves], datacenter[moves], new[moves], routes)


Action = Create | Release | Migrate
