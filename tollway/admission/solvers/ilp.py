"""The exact algorithm."""

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tollway.admission.batch import Answer, Batch, Placement, normalize_answer
from tollway.admission.capacity import Demand
from tollway.admission.profit import creation_costs, sum_by_share
from tollway.admission.requests import NONE
from tollway.admission.solvers.auction import auction
from tollway.admission.solvers.highs import TOLERANCE, combined_proof
from tollway.admission.solvers.ilp_program import IntegerProgram, TooLarge, require_small
from tollway.admission.solvers.ilp_solvers import find_solver, run_solver
from tollway.topology.arrays import Floats
from tollway.topology.units import exceeds_delay


class Feasible(NamedTuple):
    placement: Placement
    profit: float
    all_fitted: bool


def ilp(batch: Batch) -> Answer:
    """Solve the batch's `IntegerProgram` exactly, if the time limit allows.

    Method. Branch and cut, by HiGHS or another solver. The auction's answer and bound stand in
    wherever the solver has none as good.

    Cost. Exponential at worst.
    """
    time_limit = batch.settings.time_limit
    solver = find_solver(batch.settings.solver, time_limit)
    try:
        require_small(batch)
    except TooLarge as error:
        if batch.needs_routing:
            raise
        logging.getLogger(__name__).warning("%s. This is the auction's answer.", error)
        return replace(auction(batch), optimal=False)
    fallback = auction(batch)
    assert fallback.bound is not None
    if fallback.bound <= 0:
        return replace(fallback, bound=0.0, optimal=True)
    best = normalize_answer(batch, fallback)
    earned, all_fitted = float(_earnings(batch, best).sum()), False
    program = IntegerProgram(batch, pruned=True)
    proof = run_solver(program.problem, solver, time_limit, fallback.bound)
    if proof.found:
        found, profit, all_fitted = keep_feasible(batch, program.answer())
        if batch.network.shares_instances:  # a tolerance can also save an instance
            all_fitted &= profit >= proof.bound * (1 - TOLERANCE)
        if profit >= earned * (1 - 1e-12):
            best, earned = found, profit
    bound, proved = combined_proof(
        earned, fallback.bound, proof.bound, proof.optimal and all_fitted
    )
    return Answer(best.datacenter, best.new > 0, best.routes, bound, proved)


def keep_feasible(batch: Batch, answer: Answer, may_lose: bool = False) -> Feasible:
    """Check a solver's answer in whole units, and take out what only its tolerance let in."""
    network, requests, left = batch.network, batch.requests, batch.capacity()
    placement, all_fitted = normalize_answer(batch, answer), True
    kept, profits = placement.admitted, _earnings(batch, placement)
    for row in sorted(np.flatnonzero(kept).tolist(), key=profits.item, reverse=True):
        route = placement.routes.get(row, ())
        demand = Demand.arriving(requests, row, placement.datacenter[row].tolist(), route)
        delay = network.delay(route, [each for each in requests.chain[row] if each != NONE])
        if left.fits(demand) and not exceeds_delay(delay, requests.max_delay[row]):
            left.take(demand)
        else:
            kept[row] = all_fitted = False
    while True:  # a search that stops early can also admit requests at a loss
        routes = {row: route for row, route in placement.routes.items() if kept[row]}
        datacenter = np.where(kept[:, None], placement.datacenter, NONE)
        placement = normalize_answer(batch, Answer(datacenter, None, routes))
        profits = _earnings(batch, placement)
        loses = (_earnings(batch, placement, shared=False) if profits.sum() > 0 else profits) < 0
        if may_lose or not loses.any():
            return Feasible(placement, float(profits.sum()), all_fitted)
        kept &= ~loses


def _earnings(batch: Batch, placement: Placement, shared: bool = True) -> Floats:
    """`[request]`, at the batch's costs; with or without those of new, `shared` instances."""
    requests, network, datacenter = batch.requests, batch.network, placement.datacenter
    if batch.needs_routing:
        running = sum_by_share(network, batch.processing_cost, requests, datacenter)
        price = np.append(batch.arc_price, batch.access_price)
        for row, route in placement.routes.items():
            stops = datacenter[row, : len(route) - 1].tolist()
            channels = np.array(network.channels(route, stops, requests.ends(row)), np.int64)
            path = network.route_cost(route, stops)
            running[row] += requests.bandwidth[row] * (path + price[channels].sum())
            running[row] += requests.reply_bandwidth[row] * (path + price[channels ^ 1].sum())
        earned = batch.revenue - requests.duration * running
        if batch.rebate is not None:
            earned += sum_by_share(network, batch.rebate, requests, datacenter)
    else:
        earned = batch.profit[np.arange(len(requests)), datacenter[:, 0]]
    cost = np.where(shared | ~network.is_shared[:, None], batch.instantiation_cost, 0.0)
    earned -= creation_costs(network, cost, requests.chain, datacenter, placement.new, earned)
    return np.where(placement.admitted, earned, 0.0)
