"""Routes that respect link capacities and delay bounds."""

from collections.abc import Sequence

import numpy as np

from tollway.admission.flow import Flow
from tollway.topology.arrays import Ints
from tollway.topology.network import Network, Route
from tollway.topology.units import bandwidth_units, exceeds_delay


def find_route(network: Network, arc_free: Ints, flow: Flow, sites: Sequence[int]) -> Route | None:
    """A cheap route for `flow` through the data centres `sites` that fits, if one is found."""
    ends = [flow.source, flow.destination]
    if not np.isfinite(network.access_cost[np.ix_(ends, sites)]).all():
        return None
    route = network.cheapest_route(flow.source, sites, flow.destination)
    arcs = np.array(network.arcs(route), np.int64)
    needed = np.bincount(arcs, minlength=len(arc_free)) * bandwidth_units(np.array(flow.bandwidth))
    if (needed > arc_free).any() or exceeds_delay(network.arc_delay[arcs].sum(), flow.max_delay):
        return None
    return route
