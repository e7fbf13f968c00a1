"""A route for one running request, within link capacities and its delay bound."""

from collections import Counter
from collections.abc import Sequence
from math import inf

import numpy as np

from tollway.admission.flow import Flow
from tollway.topology.arrays import Ints
from tollway.topology.network import Network, Route
from tollway.topology.units import bandwidth_units, exceeds_delay


def find_route(
    network: Network, arc_free: Ints, flow: Flow, datacenters: Sequence[int]
) -> Route | None:
    """The cheapest route for `flow` through `datacenters` that fits, if there is one."""
    access = network.access_cost.item
    for datacenter in datacenters:
        if access(flow.source, datacenter) == inf or access(flow.destination, datacenter) == inf:
            return None
    route = network.cheapest_route(flow.source, datacenters, flow.destination)
    if (flow.max_delay == inf and not network.limits_bandwidth) or _fits(
        network, arc_free, flow, route
    ):
        return route
    # Only requests with limits get here, so that others never wait for the search to compile.
    from tollway.admission.solvers.routed.pricing import PricingProblem
    from tollway.admission.solvers.routed.resources import ResourceModel

    model = ResourceModel.through(network, arc_free, flow, datacenters)
    columns = PricingProblem(model).find(np.zeros(1, np.int64), inf, model.supply).columns
    return next((each.route for each in model.embeddings(columns)), None)


def _fits(network: Network, arc_free: Ints, flow: Flow, route: Route) -> bool:
    arcs, bits = network.arcs(route), int(bandwidth_units(np.array(flow.bandwidth)))
    if any(count * bits > arc_free.item(arc) for arc, count in Counter(arcs).items()):
        return False
    return not exceeds_delay(network.arc_delay[arcs].sum(), flow.max_delay)
