"""The auction's compiled loops.

A data centre keeps, for each function, a heap of the bids that it holds, lowest on top. The
highest bids sit on idle instances and the rest on new ones. Sharing one heap spares the price war
between two bins that every bidder values alike.
"""

import numpy as np

from tollway.admission.compiled import compiled, helper
from tollway.topology.arrays import Bools, Floats, Ints

_MARKET = "f8[:,::1], i8[::1], i8[::1], i8[:,::1], i8[::1], f8[:,::1]"
ROUNDING = 1e-12


@helper
def _push(bids: Floats, bidders: Ints, base: int, count: int, bid: float, item: int) -> None:
    hole = count
    while hole and bids[base + (hole - 1) // 2] > bid:
        parent = (hole - 1) // 2
        bids[base + hole], bidders[base + hole] = bids[base + parent], bidders[base + parent]
        hole = parent
    bids[base + hole], bidders[base + hole] = bid, item


@helper
def _pop(bids: Floats, bidders: Ints, base: int, count: int) -> None:
    """Drop the lowest bid of a heap, leaving `count`."""
    bid, item, hole, child = bids[base + count], bidders[base + count], 0, 1
    while child < count:
        child += bids[base + child + 1] < bids[base + child]
        if bids[base + child] >= bid:
            break
        bids[base + hole], bidders[base + hole] = bids[base + child], bidders[base + child]
        hole, child = child, 2 * child + 1
    bids[base + hole], bidders[base + hole] = bid, item


@helper
def _best_two(profit: Floats, price: Floats) -> tuple[int, float, float]:
    """The best data centre, its net value, and the runner-up's. Staying out is worth zero."""
    best_site, best, second = -1, 0.0, 0.0
    for site in range(len(profit)):
        value = profit[site] - price[site]
        second = max(second, min(best, value))
        best_site = site if value > best else best_site
        best = max(best, value)
    return best_site, best, second


@compiled(f"{_MARKET}, f8[::1], f8[:,::1], f8, i8, i8, i8[::1], b1[::1]")
def bid(
    profit: Floats,
    function: Ints,
    size: Ints,
    idle: Ints,
    free: Ints,
    creation: Floats,
    room_price: Floats,
    price: Floats,
    increment: float,
    patience: int,
    stride: int,
    datacenter: Ints,
    new: Bools,
) -> float:
    """Let every `stride`th item bid until none wants to. Prices start as given and only rise.

    Each `patience` bids the increment doubles, which ends any price war. Returns the last one.
    """
    kinds, sites = idle.shape
    bidding = np.zeros(kinds, np.int64)
    for item in range(0, len(function), stride):
        bidding[function[item]] += 1
    base, held = np.zeros((sites, kinds), np.int64), np.zeros((sites, kinds), np.int64)
    idle_price, places = np.empty((sites, kinds)), 0
    for site in range(sites):
        for kind in range(kinds):
            base[site, kind] = places
            places += min(bidding[kind], idle[kind, site] + free[site] // size[kind]) + 1
            idle_price[site, kind] = price[kind, site] if idle[kind, site] else np.inf
            price[kind, site] = idle_price[site, kind]
            if size[kind] <= free[site]:
                on_new = creation[kind, site] + room_price[site] * size[kind]
                price[kind, site] = min(price[kind, site], on_new)
    bids, bidders = np.empty(places), np.empty(places, np.int64)
    room, waiting, bids_left = free.copy(), np.empty(len(function), np.int64), patience

    for arrival in range(0, len(function), stride):
        waiting[0], queued = arrival, 1
        while queued:
            queued -= 1
            item = waiting[queued]
            kind = function[item]
            site, best, second = _best_two(profit[item], price[kind])
            if site < 0 or best <= ROUNDING * price[kind, site]:
                continue
            bids_left -= 1
            if not bids_left:
                increment, bids_left = 2 * increment, patience
            offer = profit[item, site] - max(second - increment, 0.0)
            _push(bids, bidders, base[site, kind], held[site, kind], offer, item)
            held[site, kind] += 1
            if held[site, kind] <= idle[kind, site]:
                continue

            room[site] -= size[kind]
            lowest = bids[base[site, kind]]
            idle_price[site, kind] = max(idle_price[site, kind], lowest)
            on_new = creation[kind, site] + room_price[site] * size[kind]
            loser = kind if lowest < on_new or size[kind] > free[site] else -1
            while loser >= 0 or room[site] < 0:
                if loser < 0:
                    density = np.inf
                    for other in range(kinds):
                        if held[site, other] > idle[other, site]:
                            offered = (bids[base[site, other]] - creation[other, site]) / size[
                                other
                            ]
                            if offered < density:
                                loser, density = other, offered
                    room_price[site] = max(room_price[site], density)
                waiting[queued] = bidders[base[site, loser]]
                idle_price[site, loser] = max(idle_price[site, loser], bids[base[site, loser]])
                queued += 1
                held[site, loser] -= 1
                room[site] += size[loser]
                _pop(bids, bidders, base[site, loser], held[site, loser])
                loser = -1
            for other in range(kinds):
                on_new = creation[other, site] + room_price[site] * size[other]
                fits = size[other] <= free[site]
                price[other, site] = min(idle_price[site, other], on_new if fits else np.inf)

    for site in range(sites):
        for kind in range(kinds):
            for place in range(held[site, kind]):
                item = bidders[base[site, kind] + place]
                datacenter[item], new[item] = site, place >= idle[kind, site]
    return increment


@compiled("f8[:,::1], i8[::1], f8[:,::1], i8[::1]")
def surplus(profit: Floats, function: Ints, price: Floats, items: Ints) -> Floats:
    """What each of `items` keeps at its best data centre after paying `price`; at least zero."""
    kept = np.empty(len(items))
    for index, item in enumerate(items):
        earned, paid, best = profit[item], price[function[item]], 0.0
        for site in range(len(earned)):
            best = max(best, earned[site] - paid[site])
        kept[index] = best
    return kept
