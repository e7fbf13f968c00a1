"""A route for one running request, within link capacities and its delay bound."""

from collections import Counter
from collections.abc import Sequence
from math import inf

import numpy as np

from tollway.admission.booking import Booking
from tollway.topology.arrays import Ints
from tollway.topology.network import Network, Route
from tollway.topology.units import bandwidth_units, exceeds_delay


def find_route(
    network: Network, arc_free: Ints, booking: Booking, datacenters: Sequence[int]
) -> Route | None:
    """The cheapest route for `booking` through `datacenters` that fits, if there is one."""
    access = network.access_cost.item
    for datacenter in datacenters:
        if (
            access(booking.source, datacenter) == inf
            or access(booking.destination, datacenter) == inf
        ):
            return None
    route = network.cheapest_route(booking.source, datacenters, booking.destination)
    if (booking.max_delay == inf and not network.limits_bandwidth) or _fits(
        network, arc_free, booking, route
    ):
        return route
    # Only requests with limits get here, so that others never wait for the search to compile.
    from tollway.admission.solvers.routed.pricing import PricingProblem
    from tollway.admission.solvers.routed.resources import ResourceModel

    model = ResourceModel.through(network, arc_free, booking, datacenters)
    columns = PricingProblem(model).find(np.zeros(1, np.int64), inf, model.supply).columns
    return next((each.route for each in model.embeddings(columns)), None)


def _fits(network: Network, arc_free: Ints, booking: Booking, route: Route) -> bool:
    arcs, bits = network.arcs(route), int(bandwidth_units(np.array(booking.bandwidth)))
    if any(count * bits > arc_free.item(arc) for arc, count in Counter(arcs).items()):
        return False
    return not exceeds_delay(network.arc_delay[arcs].sum(), booking.max_delay)
