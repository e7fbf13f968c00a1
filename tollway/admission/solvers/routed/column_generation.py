"""The auction for everything beyond the paper's model."""

from dataclasses import replace

import numpy as np

from tollway.admission.batch import Answer, Batch
from tollway.admission.solvers.routed.master import MasterProblem
from tollway.admission.solvers.routed.parameters import QUICK, THOROUGH, ColumnGenerationParameters
from tollway.admission.solvers.routed.pricing import PricingProblem
from tollway.admission.solvers.routed.resources import ResourceModel, as_answer
from tollway.admission.solvers.routed.rounding import Rounding


def route_auction(batch: Batch, parameters: ColumnGenerationParameters | None = None) -> Answer:
    """Solve the package's program, and bound its optimum.

    Method. Column generation prices links, idle instances and capacity, which proves the bound.
    The fractions of columns are then rounded, and improved by simulated annealing.

    Cost. One search for each request in each round, and a fixed number of moves.

    Source. Lübbecke and Desrosiers, "Selected topics in column generation", Operations Research
    53 (2005).
    """
    parameters = parameters or (THOROUGH if batch.thorough else QUICK)
    width = batch.requests.chain.shape[1]
    if len(batch.requests) == 1:
        return _route_alone(batch, parameters)
    master, settled = _first_round(batch, parameters)
    if settled:
        return settled.answer(width)
    master.converge()
    rounding = Rounding(master, parameters.rounding)
    rounding.fill(parameters.rounding.fill_price)
    if rounding.profit < master.bound * (1 - parameters.master.gap):
        rounding.diversify()
        rounding.anneal()
        rounding.polish()
    rounding.fill(0.0)
    return rounding.answer(width)


def is_uncontested(batch: Batch) -> bool:
    """Whether every request that pays can have its cheapest column."""
    return _first_round(batch, QUICK)[1] is not None


def _first_round(
    batch: Batch, parameters: ColumnGenerationParameters
) -> tuple[MasterProblem, Rounding | None]:
    """The master problem after pricing at zero, and a rounding if that already meets its bound."""
    pricing = PricingProblem(ResourceModel.of(batch), parameters.pricing)
    master = MasterProblem(pricing, batch.revenue, parameters.master)
    master.price_columns()
    rounding = Rounding(master, parameters.rounding)
    is_settled = rounding.profit >= master.bound * (1 - 1e-9) or not len(master.share)
    return master, rounding if is_settled else None


def _route_alone(batch: Batch, parameters: ColumnGenerationParameters) -> Answer:
    """One request competes with nobody, so one search decides it."""
    model, revenue = ResourceModel.of(batch), batch.revenue.item()
    pricing = PricingProblem(model, parameters.pricing)
    found = pricing.find(np.zeros(1, np.int64), revenue * (1 - 1e-12), model.supply)
    embeddings = dict(enumerate(model.embeddings(found.columns)))
    answer = as_answer(embeddings, batch.requests.chain.shape, revenue - found.lower_bound.item())
    new = batch.capacity().new_instances_alone(batch.requests, np.asarray(answer.datacenter))
    return replace(answer, new=new > 0)
