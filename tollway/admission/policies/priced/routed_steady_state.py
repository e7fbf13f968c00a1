"""The steady-state program for the whole model: chains, routes, shares and all limits.

It is the linear relaxation of one batch in which every request lasts one slot and has a weight, so
the column generation of the routed solvers gives its prices.
"""

from dataclasses import replace

import numpy as np

from tollway.admission.batch import Batch
from tollway.admission.capacity import Capacity
from tollway.admission.ledger import Ledger
from tollway.admission.policies.priced.parameters import PARAMETERS
from tollway.admission.policies.priced.steady_state import SteadyState
from tollway.admission.solvers.routed.master import MasterProblem
from tollway.admission.solvers.routed.parameters import MasterParameters
from tollway.admission.solvers.routed.pricing import PricingProblem
from tollway.admission.solvers.routed.resources import ResourceModel
from tollway.topology.arrays import Floats

_EFFORT = MasterParameters(gap=0.005, rounds=12, sweeps=8, labels=1_000_000)


def solve_routed_steady_state(
    ledger: Ledger, sample: Batch, live: Floats, payback: float
) -> SteadyState:
    network, requests = ledger.network, sample.requests
    one_slot = replace(
        sample.within(Capacity.whole(network)),
        requests=replace(requests, duration=np.ones_like(requests.duration)),
        instantiation_cost=network.instantiation_cost / payback,
    )
    model = ResourceModel.of(one_slot)
    model.requests["weight"] = live
    model.pools["existing"] = ledger.live + ledger.idle + PARAMETERS.extra_instances
    master = MasterProblem(PricingProblem(model), sample.revenue / requests.duration, _EFFORT)
    master.price_columns()
    if not len(master.share):
        return SteadyState.nothing_scarce(ledger)
    master.converge()

    price, columns, pools = master.price, master.columns, model.pools
    used = master.share[columns.owners()] * model.priced_amounts(columns)
    return SteadyState(
        capacity_price=model.capacities(price)[:, 0] / network.size_unit,
        instance_price=np.maximum(price[pools["resource"]] - model.room_price(price), 0.0),
        expected_live=np.bincount(columns.resources, used, len(price))[pools["resource"]],
        arc_price=price[: len(network.arc_tail)],
        access_price=price[len(network.arc_tail) : model.first_pool],
        resource_price=model.sizes[:, 1:] @ model.capacities(price)[:, 1:].T,
    )
