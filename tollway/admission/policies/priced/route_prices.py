"""The priced policy's plan where there are chains, link capacities or delay bounds."""

from dataclasses import replace

import numpy as np

from tollway.admission.batch import Batch
from tollway.admission.ledger import Ledger
from tollway.admission.policies.priced.capacity_prices import SPARE_INSTANCES, Plan, repaid_share
from tollway.admission.solvers.routed.market import ResourceModel
from tollway.admission.solvers.routed.relaxation import MasterProblem
from tollway.admission.solvers.routed.router import PricingProblem
from tollway.topology.arrays import Floats

_MOST_ROWS = 1500
_GAP = 0.005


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
    market = ResourceModel.of(one_slot)
    market.jobs["weight"] = live[::stride] * live.sum() / live[::stride].sum()
    market.pools["stock"] = ledger.live + ledger.idle + SPARE_INSTANCES
    relaxation = MasterProblem(PricingProblem(market), sample.revenue[::stride] / requests.duration)
    relaxation.price_columns()
    if not len(relaxation.share):
        return Plan.nothing_scarce(ledger)
    relaxation.converge(_GAP, rounds=12, sweeps=8, labels=1_000_000)

    price, plans, pools = relaxation.price, relaxation.plans, market.pools
    load = np.bincount(plans.steps, relaxation.share[plans.owners()], len(price))
    stock_price = np.maximum(price[pools["resource"]] - pools["size"] * price[pools["room"]], 0.0)
    return Plan(
        room_price=price[market.first_room :] / network.size_unit,
        stock_price=stock_price,
        demand=load[pools["resource"]],
        credit=repaid_share(stock_price, ceiling),
        arc_price=price[: market.first_pool],
    )
