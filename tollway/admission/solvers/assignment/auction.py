"""An auction for instances, which proves how good its answer is."""

from dataclasses import dataclass, replace

import numpy as np

from tollway.admission.batch import Answer, Batch, Bins, Packing
from tollway.admission.requests import NONE
from tollway.admission.solvers.assignment import bidding
from tollway.admission.solvers.assignment.approx import pack_by_local_ratio
from tollway.admission.solvers.assignment.greedy import pack_greedily
from tollway.admission.solvers.assignment.margin import Quote, search_the_margin
from tollway.topology.arrays import Bools, Floats

TARGET_GAP = 1e-3
_INCREMENT = 4e-3  # of a typical profit; only near-ties lose that much, so the gap is far smaller
_BIDS_PER_ITEM = 30  # before the increment doubles
_ROUNDS = 6
_SAMPLE_STRIDE = 8
_SAMPLE_ROOM = 1.3  # roomier than to scale, so that the sample's prices stay below the true ones
_FEW_ITEMS = 2000
_LARGEST_TABLE = 10_000_000
_ROWS_AT_ONCE = 4096


@dataclass
class _Best:
    """The best packing and the lowest bound so far. They need not come from the same round."""

    bins: Bins
    packing: Packing
    quote: Quote
    profit: float

    def offer(self, packing: Packing, quote: Quote | None = None) -> None:
        if (profit := self.bins.earnings(packing)) > self.profit:
            self.packing, self.profit = packing, profit
        if quote and quote.bound < self.quote.bound:
            self.quote = quote

    @property
    def proved(self) -> bool:
        return self.profit >= (1 - 0.9 * TARGET_GAP) * self.quote.bound


def auction(batch: Batch) -> Answer:
    """Requests bid for instances, and a full data centre drops its lowest bid for each GHz.

    Any prices give an upper bound on the optimum: the capacity at those prices, plus what each
    request would keep at its best data centre. If the final prices do not prove the answer within
    0.1%, it is improved, and it is then no worse than `approx`. A bid costs O(V + log n), and a
    request makes a few.
    """
    if batch.needs_routing:
        from tollway.admission.solvers.routed.column_generation import route_auction

        return route_auction(batch)
    if len(batch.requests) * len(batch.free) > _LARGEST_TABLE:
        return _auction_among_contenders(batch)
    best = _solve(batch)
    return Answer(*best.packing, bound=max(best.quote.bound, best.profit))


def _solve(batch: Batch) -> _Best:
    bins = batch.bins("auction")
    best = _run_rounds(bins, _ROUNDS if batch.thorough else 1)
    if not best.proved or (batch.thorough and len(bins.function) <= _FEW_ITEMS):
        best.offer(pack_by_local_ratio(bins, batch.settings.epsilon))
    if batch.thorough and not best.proved:
        slack = TARGET_GAP * best.profit / 4
        best.offer(*search_the_margin(bins, best.packing, best.quote, slack, batch.settings))
    return best


def _auction_among_contenders(batch: Batch) -> Answer:
    """Spare a huge batch its table of profits: most requests cannot pay the final prices anyway.

    A sample suggests prices, and only those who can pay them bid. If the prices come out lower,
    whoever can pay those joins in. Once nobody does, the bound holds for the whole batch.
    """
    stride = 2 * _SAMPLE_STRIDE
    sample = _scaled(batch.only(slice(None, None, stride)).bins("auction"), stride)
    increment = _INCREMENT * _typical_profit(sample)
    price, _ = _bid(sample, np.zeros(len(batch.free)), increment, sample.nothing_packed())
    contends = _can_pay(batch, 0.9 * price)
    while True:
        rows = np.flatnonzero(contends)
        best = _solve(batch.only(rows))
        left_out = _can_pay(batch, best.quote.price) & ~contends
        if not left_out.any():
            break
        contends |= _can_pay(batch, 0.9 * best.quote.price)
    datacenter, new = np.full(len(contends), NONE), np.zeros(len(contends), np.bool_)
    datacenter[rows], new[rows] = best.packing
    return Answer(datacenter, new, bound=max(best.quote.bound, best.profit))


def _can_pay(batch: Batch, price: Floats) -> Bools:
    kept = []
    for start in range(0, len(batch.requests), _ROWS_AT_ONCE):
        part = batch.only(slice(start, start + _ROWS_AT_ONCE))
        rows = np.arange(len(part.requests))
        kept.append(bidding.surplus(part.profit, part.requests.function, price, rows) > 0)
    return np.concatenate(kept)


def pack_by_auction(bins: Bins) -> Packing:
    return _run_rounds(bins, 1).packing


def _run_rounds(bins: Bins, rounds: int) -> _Best:
    """Bid once; while ties or a poor start leave the gap open, again with a finer increment."""
    increment = _INCREMENT * _typical_profit(bins)
    room_price = np.zeros(len(bins.free))
    if rounds > 1 and len(bins.function) > _FEW_ITEMS:
        room_price = _prices_of_a_sample(bins, increment)
    best: _Best | None = None
    for _ in range(rounds):
        packing = bins.nothing_packed()
        price, increment = _bid(bins, room_price, increment, packing)
        quote = Quote(price, _bound(bins, packing, room_price, price))
        unsold = bins.after(packing).free >= bins.size.max()
        _fill_leftovers(bins, packing)
        if best is None:
            best = _Best(bins, packing, quote, bins.earnings(packing))
        else:
            best.offer(packing, quote)
        if best.proved:
            break
        # Prices only rise, so the next round has to start below where this one ended.
        room_price = np.maximum(room_price - 2 * increment / bins.size.min(), 0) * ~unsold
        increment /= 1 if (unsold & (price > bins.instantiation_cost).any(axis=0)).any() else 4
    assert best is not None
    return best


def _typical_profit(bins: Bins) -> float:
    """The median over a sample, which one huge payment cannot distort."""
    count = len(bins.function)
    for stride in (count // 256 + 1, 1):
        sample = np.arange(0, count, stride)
        kept = bidding.surplus(bins.profit, bins.function, bins.entry_cost, sample)
        if len(kept := np.sort(kept[kept > 0])):
            return float(kept[len(kept) // 2])
    return 1.0


def _bid(
    bins: Bins, room_price: Floats, increment: float, packing: Packing, stride: int = 1
) -> tuple[Floats, float]:
    """Fill in `packing` and raise `room_price`. Return instance prices and the last increment."""
    price = np.zeros(bins.idle.shape)
    market = bins.profit, bins.function, bins.size, bins.idle, bins.free, bins.instantiation_cost
    patience = _BIDS_PER_ITEM * len(bins.function) // stride + 10_000
    increment = max(increment, np.finfo(float).tiny.item())
    return price, bidding.bid(*market, room_price, price, increment, patience, stride, *packing)


def _prices_of_a_sample(bins: Bins, increment: float) -> Floats:
    """Starting here spares an overloaded network most of its losing bids."""
    smaller, room_price = _scaled(bins, _SAMPLE_STRIDE), np.zeros(len(bins.free))
    _bid(smaller, room_price, 2 * increment, bins.nothing_packed(), _SAMPLE_STRIDE)
    return room_price


def _scaled(bins: Bins, stride: int) -> Bins:
    share = _SAMPLE_ROOM / stride
    idle, free = (np.ceil(share * amount).astype(np.int64) for amount in (bins.idle, bins.free))
    return replace(bins, idle=idle, free=free)


def _bound(bins: Bins, packing: Packing, room_price: Floats, price: Floats) -> float:
    winners = np.flatnonzero(packing.datacenter != NONE)
    kept = bidding.surplus(bins.profit, bins.function, price, winners).sum()
    # A loser left when no price gave it more than a rounding error, and prices have only risen.
    dearest = price.max(initial=0.0, where=np.isfinite(price))
    kept += (len(bins.function) - len(winners)) * bidding.ROUNDING * dearest
    stock = (bins.idle * np.where(bins.idle > 0, price, 0.0)).sum()
    return float(room_price @ bins.free + stock + kept)


def _fill_leftovers(bins: Bins, packing: Packing) -> None:
    """Room that is too small for the last loser may still fit another."""
    losers, at_once = np.flatnonzero(packing.datacenter == NONE), 64
    while len(losers):
        left = bins.after(packing)
        value = bidding.surplus(bins.profit, bins.function, left.entry_cost, losers)
        losers, value = losers[value > 0], value[value > 0]
        order = np.argpartition(-value, at_once) if len(losers) > at_once else np.argsort(-value)
        tried, losers = losers[order[:at_once]], losers[order[at_once:]]
        if len(tried):
            packing.datacenter[tried], packing.new[tried] = pack_greedily(left.only(tried))
        at_once *= 2
