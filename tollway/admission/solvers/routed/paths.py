"""A route for one running request, within link capacities and its delay bound."""

from collections import Counter
from collections.abc import Sequence
from math import inf

import numpy as np

from tollway.admission.flow import Flow
from tollway.topology.arrays import Ints
from tollway.topology.network import Network, Route
from tollway.topology.units import bandwidth_units, exceeds_delay


def find_route(network: Network, arc_free: Ints, flow: Flow, sites: Sequence[int]) -> Route | None:
    """The cheapest route for `flow` through the data centres `sites` that fits, if there is one."""
    access = network.access_cost.item
    for site in sites:
        if access(flow.source, site) == inf or access(flow.destination, site) == inf:
            return None
    route = network.cheapest_route(flow.source, sites, flow.destination)
    if (flow.max_delay == inf and not network.limits_bandwidth) or _fits(
        network, arc_free, flow, route
    ):
        return route
    # Only requests with limits get here, so that others never wait for the search to compile.
    from tollway.admission.solvers.routed.market import ResourceModel
    from tollway.admission.solvers.routed.router import PricingProblem

    market = ResourceModel.through(network, arc_free, flow, sites)
    plans = PricingProblem(market).find(np.zeros(1, np.int64), inf, market.supply).plans
    return next(iter(market.spell_out(plans)[1]), None)


def _fits(network: Network, arc_free: Ints, flow: Flow, route: Route) -> bool:
    arcs, bits = network.arcs(route), int(bandwidth_units(np.array(flow.bandwidth)))
    if any(count * bits > arc_free.item(arc) for arc, count in Counter(arcs).items()):
        return False
    return not exceeds_delay(network.arc_delay[arcs].sum(), flow.max_delay)
