"""An auction for instances, which proves how good its answer is."""

from dataclasses import replace

import numpy as np

from tollway.admission.batch import Answer, Batch, Bins, Packing
from tollway.admission.requests import NONE
from tollway.admission.solvers.assignment import bidding
from tollway.admission.solvers.assignment.approx import pack_by_local_ratio
from tollway.admission.solvers.assignment.bidding import AuctionPrices, BiddingRules
from tollway.admission.solvers.assignment.greedy import pack_greedily
from tollway.admission.solvers.assignment.parameters import DEFAULTS, AuctionParameters
from tollway.admission.solvers.assignment.polishing import Dual, Incumbent, polish
from tollway.topology.arrays import Bools, Floats

_ROWS_AT_ONCE = 4096


def assign_by_auction(batch: Batch, parameters: AuctionParameters = DEFAULTS) -> Answer:
    """Solve the package's assignment problem, and bound its optimum.

    Method. Requests bid for instances, and a full data centre drops its lowest bid for each GHz.
    Any prices λ(d) of capacity and π(f, d) ≤ c(f, d) + s(f) λ(d) of instances give the bound

        Σ λ(d) free(d) + Σ π(f, d) idle(f, d) + Σ over i of max(0, max over d of p(i, d) − π).

    If the final prices do not prove the answer within 0.1%, it is improved, and it is then no
    worse than `approx`.

    Cost. A bid takes O(V + F + log n), and a request makes a few.

    Source. Bertsekas and Castañón, "The auction algorithm for the transportation problem", Annals
    of Operations Research 20 (1989), here with items of different sizes.
    """
    if len(batch.requests) * len(batch.free) > parameters.largest_table:
        packing, bound = _solve_screened(batch, parameters)
        return Answer(*packing, bound=bound)
    best = _solve(batch, parameters)
    return Answer(*best.packing, bound=max(best.bound, best.profit))


def pack_by_auction(bins: Bins) -> Packing:
    """One round of bidding, with no proof."""
    return _run_rounds(bins, 1, DEFAULTS).packing


def _solve(batch: Batch, parameters: AuctionParameters) -> Incumbent:
    bins, gap = batch.bins("auction"), parameters.gap
    best = _run_rounds(bins, parameters.rounds if batch.thorough else 1, parameters)
    if not best.is_within(gap) or (batch.thorough and len(bins) <= parameters.large_batch):
        best.offer(pack_by_local_ratio(bins, batch.settings.epsilon))
    if batch.thorough and not best.is_within(gap):
        polish(best, parameters)
    return best


def _solve_screened(batch: Batch, parameters: AuctionParameters) -> tuple[Packing, float]:
    """Spare a huge batch its table of profits: most requests cannot pay the final prices anyway.

    A sample suggests prices, and only those who can pay them bid. If the prices come out lower,
    whoever can pay those joins in. Once nobody does, the bound of those prices holds for the whole
    batch. A lower one from polishing would not.
    """
    stride = 2 * parameters.sample_stride
    sample = batch.only(slice(None, None, stride)).bins("auction")
    sample = _scaled(sample, parameters.sample_capacity / stride)
    increment = parameters.increment * _typical_profit(sample)
    rules = _rules(sample, increment, parameters)
    price = _bid(sample, np.zeros(len(batch.free)), rules)[1].instance
    bids = _can_pay(batch, parameters.screening_price * price)
    while True:
        rows = np.flatnonzero(bids)
        best = _solve(batch.only(rows), parameters)
        if not (_can_pay(batch, best.dual.price) & ~bids).any():
            break
        bids |= _can_pay(batch, parameters.screening_price * best.dual.price)
    datacenter, new = np.full(len(bids), NONE), np.zeros(len(bids), np.bool_)
    datacenter[rows], new[rows] = best.packing
    return Packing(datacenter, new), max(best.dual.bound, best.profit)


def _can_pay(batch: Batch, price: Floats) -> Bools:
    kept = []
    for start in range(0, len(batch.requests), _ROWS_AT_ONCE):
        part = batch.only(slice(start, start + _ROWS_AT_ONCE))
        rows = np.arange(len(part.requests))
        kept.append(bidding.surplus(part.profit, part.requests.function, price, rows) > 0)
    return np.concatenate(kept)


def _run_rounds(bins: Bins, rounds: int, parameters: AuctionParameters) -> Incumbent:
    """Bid once; while ties or a poor start leave the gap open, again with a finer increment."""
    increment = parameters.increment * _typical_profit(bins)
    start = np.zeros(len(bins.free))
    if rounds > 1 and len(bins) > parameters.large_batch:
        # Starting from a sample's prices spares an overloaded network most of its losing bids.
        stride = parameters.sample_stride
        sample = _scaled(bins, parameters.sample_capacity / stride)
        start = _bid(sample, start, _rules(bins, 2 * increment, parameters, stride))[1].capacity
    best: Incumbent | None = None
    for _ in range(rounds):
        packing, prices, increment = _bid(bins, start, _rules(bins, increment, parameters))
        dual = Dual(prices.instance, _bound(bins, packing, prices))
        left = bins.after(packing)
        unsold = left.free >= bins.size.max()
        _fill_leftovers(left, packing)
        if best is None:
            best = Incumbent(bins, packing, bins.earnings(packing), dual, dual.bound)
        else:
            best.offer(packing, dual.bound)
            best.dual = min(best.dual, dual, key=lambda each: each.bound)
        if best.is_within(parameters.gap):
            break
        # Prices only rise, so the next round has to start below where this one ended.
        start = np.maximum(prices.capacity - 2 * increment / bins.size.min(), 0) * ~unsold
        if not (unsold & (prices.instance > bins.instantiation_cost).any(axis=0)).any():
            increment /= parameters.increment_divisor
    assert best is not None
    return best


def _typical_profit(bins: Bins) -> float:
    """The median over a sample, which one huge payment cannot distort."""
    for stride in (len(bins) // 256 + 1, 1):
        sample = np.arange(0, len(bins), stride)
        kept = bidding.surplus(bins.profit, bins.function, bins.entry_cost, sample)
        if len(kept := np.sort(kept[kept > 0])):
            return float(kept[len(kept) // 2])
    return 1.0


def _rules(
    bins: Bins, increment: float, parameters: AuctionParameters, stride: int = 1
) -> BiddingRules:
    bids = parameters.bids_per_item * len(bins) // stride + parameters.spare_bids
    return BiddingRules(max(increment, np.finfo(float).tiny.item()), bids, stride)


def _bid(
    bins: Bins, capacity_price: Floats, rules: BiddingRules
) -> tuple[Packing, AuctionPrices, float]:
    """One round from these prices. Returns the last increment too."""
    packing = bins.nothing_packed()
    prices = AuctionPrices(capacity_price.copy(), np.zeros(bins.idle.shape))
    return packing, prices, bidding.bid(bins.arrays, prices, rules, packing)


def _scaled(bins: Bins, share: float) -> Bins:
    idle, free = (np.ceil(share * amount).astype(np.int64) for amount in (bins.idle, bins.free))
    return replace(bins, idle=idle, free=free)


def _bound(bins: Bins, packing: Packing, prices: AuctionPrices) -> float:
    price, winners = prices.instance, np.flatnonzero(packing.datacenter != NONE)
    kept = bidding.surplus(bins.profit, bins.function, price, winners).sum()
    # A loser left when no price gave it more than a rounding error, and prices have only risen.
    dearest = price.max(initial=0.0, where=np.isfinite(price))
    kept += (len(bins) - len(winners)) * bidding.ROUNDING * dearest
    idle_value = (bins.idle * np.where(bins.idle > 0, price, 0.0)).sum()
    return float(prices.capacity @ bins.free + idle_value + kept)


def _fill_leftovers(left: Bins, packing: Packing) -> None:
    """Capacity that is too small for the last loser may still fit another."""
    losers, at_once = np.flatnonzero(packing.datacenter == NONE), 64
    while len(losers) and np.isfinite(entry_cost := left.entry_cost).any():
        value = bidding.surplus(left.profit, left.function, entry_cost, losers)
        losers, value = losers[value > 0], value[value > 0]
        order = np.argpartition(-value, at_once) if len(losers) > at_once else np.argsort(-value)
        tried, losers = losers[order[:at_once]], losers[order[at_once:]]
        if len(tried):
            part = left.only(tried)
            packing.datacenter[tried], packing.new[tried] = packed = pack_greedily(part)
            part = part.after(packed)
            left = replace(left, idle=part.idle, free=part.free)
        at_once *= 2
