"""A route for one running request, within link capacities and its delay bound."""

from collections.abc import Sequence
from math import inf

import numpy as np

from tollway.admission.booking import Booking
from tollway.admission.capacity import Capacity, Demand
from tollway.topology.network import Route
from tollway.topology.units import exceeds_delay


def find_route(left: Capacity, booking: Booking, datacenters: Sequence[int]) -> Route | None:
    """The cheapest route for `booking` through `datacenters` that fits, if there is one."""
    network = left.network
    access = network.access_cost.item
    for datacenter in datacenters:
        if (
            access(booking.source, datacenter) == inf
            or access(booking.destination, datacenter) == inf
        ):
            return None
    route = network.cheapest_route(booking.source, datacenters, booking.destination)
    if route[-1][-1] != booking.destination:
        return None
    if booking.max_delay == inf and not network.limits_bandwidth:
        return route

    def fits(route: Route) -> bool:
        is_late = exceeds_delay(network.delay(route, booking.functions), booking.max_delay)
        return not is_late and left.fits(Demand.rerouting(booking, route, datacenters))

    if fits(route):
        return route
    # Only requests with limits get here, so that others never wait for the search to compile.
    from tollway.admission.solvers.routed.pricing import PricingProblem
    from tollway.admission.solvers.routed.resources import ResourceModel

    model = ResourceModel.through(network, left.arc_free, booking, datacenters)
    columns = PricingProblem(model).find(np.zeros(1, np.int64), inf, model.supply).columns
    return next((each.route for each in model.embeddings(columns) if fits(each.route)), None)
