"""One admitted request and where it runs, for code that handles requests one at a time."""

from typing import NamedTuple

from tollway.topology.network import Route


class Flow(NamedTuple):
    """Switches, functions and data centres are their positions in the scenario."""

    id: str
    source: int
    destination: int
    functions: tuple[int, ...]
    datacenters: tuple[int, ...]
    """Where each function runs."""
    route: Route | None
    """None while a failed link leaves the request no way through."""
    bandwidth: float
    max_delay: float
    """Infinite where there is no bound."""
    end: int
    """The first slot in which the request no longer runs."""
    cost_per_slot: float = 0.0
