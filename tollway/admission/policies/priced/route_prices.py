"""The priced policy's plan where there are chains, link capacities or delay bounds."""

from dataclasses import replace

import numpy as np

from tollway.admission.batch import Batch
from tollway.admission.ledger import Ledger
from tollway.admission.policies.priced.capacity_prices import SPARE_INSTANCES, Plan, repaid_share
from tollway.admission.solvers.routed.master import MasterProblem
from tollway.admission.solvers.routed.parameters import MasterParameters
from tollway.admission.solvers.routed.pricing import PricingProblem
from tollway.admission.solvers.routed.resources import ResourceModel
from tollway.topology.arrays import Floats

_MOST_ROWS = 1500
_EFFORT = MasterParameters(gap=0.005, rounds=12, sweeps=8, labels=1_000_000)


def make_route_plan(ledger: Ledger, sample: Batch, live: Floats, payback: float) -> Plan:
    """The steady-state program of `make_plan`, with whole chains, their routes and the links."""
    network, stride = ledger.network, len(live) // _MOST_ROWS + 1
    requests, ceiling = sample.requests[::stride], network.instantiation_cost / payback
    one_slot = replace(
        sample,
        requests=replace(requests, duration=np.ones_like(requests.duration)),
        idle=np.zeros_like(ledger.idle),
        free=network.capacity,
        arc_free=network.arc_capacity,
        instantiation_cost=ceiling,
    )
    model = ResourceModel.of(one_slot)
    model.requests["weight"] = live[::stride] * live.sum() / live[::stride].sum()
    model.pools["existing"] = ledger.live + ledger.idle + SPARE_INSTANCES
    master = MasterProblem(
        PricingProblem(model), sample.revenue[::stride] / requests.duration, _EFFORT
    )
    master.price_columns()
    if not len(master.share):
        return Plan.nothing_scarce(ledger)
    master.converge()

    price, columns, pools = master.price, master.columns, model.pools
    load = np.bincount(columns.resources, master.share[columns.owners()], len(price))
    stock_price = np.maximum(
        price[pools["resource"]] - pools["size"] * price[pools["capacity"]], 0.0
    )
    return Plan(
        room_price=price[model.first_capacity :] / network.size_unit,
        stock_price=stock_price,
        demand=load[pools["resource"]],
        credit=repaid_share(stock_price, ceiling),
        arc_price=price[: model.first_pool],
    )
