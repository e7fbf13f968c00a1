"""The auction for chains, link capacities and delay bounds."""

from tollway.admission.batch import Answer, Batch
from tollway.admission.solvers.routed.master import MasterProblem
from tollway.admission.solvers.routed.parameters import QUICK, THOROUGH, ColumnGenerationParameters
from tollway.admission.solvers.routed.pricing import PricingProblem
from tollway.admission.solvers.routed.resources import ResourceModel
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
    pricing = PricingProblem(ResourceModel.of(batch), parameters.pricing)
    master = MasterProblem(pricing, batch.revenue, parameters.master)
    master.price_columns()
    rounding = Rounding(master, parameters.rounding)
    if rounding.profit >= master.bound * (1 - 1e-9) or not len(master.share):
        return rounding.answer(width)
    master.converge()
    rounding = Rounding(master, parameters.rounding)
    rounding.fill(parameters.rounding.fill_price)
    if rounding.profit < master.bound * (1 - parameters.master.gap):
        rounding.diversify()
        rounding.anneal()
    rounding.fill(0.0)
    return rounding.answer(width)
