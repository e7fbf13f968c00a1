"""An online policy that charges requests for the capacity that they keep from later ones."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from tollway.admission.actions import Action, Release
from tollway.admission.batch import Batch
from tollway.admission.ledger import Ledger
from tollway.admission.policies.base import Policy
from tollway.admission.policies.migration import gainful_moves
from tollway.admission.policies.priced.capacity_prices import Plan, make_plan
from tollway.admission.policies.priced.forecast import Arrivals, single_functions
from tollway.admission.requests import Requests
from tollway.admission.solvers.assignment.auction import pack_by_auction
from tollway.topology.arrays import Floats, Ints
from tollway.topology.network import Network
from tollway.topology.units import to_megabits

_FEWEST_REQUESTS = 30  # to learn a price from
_DISCOUNT = 0.9  # a request that is worth just the price is better than one that may not come
_LINK_DISCOUNT = 0.8  # lower, as links get no rebate for the rest of the present slot
_PAYBACK_DURATIONS = 2.5
_MOST_EXTRA_PAYBACK = 20


class Priced(Policy):
    """Learns what room and instances are worth from past arrivals, and sees no future ones.

    A request pays, notionally, for the room, the instance and the bandwidth that it holds. A new
    instance costs it only the part that reuse is not expected to repay. Idle instances go when a
    request wants their room and the plan does not want them. Its first slot has true costs.
    """

    def observe(self, ledger: Ledger) -> None:
        arrivals = Arrivals.load(self.memory)
        is_planned = 0 < arrivals.arrived == self._planned_count() and arrivals.seen_slots
        self.memory |= arrivals.end_slot().dump()
        if not is_planned:
            self._replan(ledger)
        self.memory["planned_count"] = np.zeros(1)

    def adjust(self, ledger: Ledger) -> Iterable[Action] | None:
        if not len(ledger.running):
            return None
        charge, creation = self._charges(ledger.network)
        tolls = to_megabits(float(self._plan().arc_price @ ledger.arc_load))
        if tolls > (charge * ledger.live).sum():
            return None  # links are the scarcer thing, and moves are chosen without their prices
        processing = ledger.network.processing_cost + charge
        moves = gainful_moves(ledger, pack_by_auction, processing, creation)
        return [moves] if len(moves.row) else None

    def prepare(self, ledger: Ledger, requests: Requests) -> Iterable[Action]:
        arrivals = Arrivals.load(self.memory).add(ledger.network, requests)
        self.memory |= arrivals.dump()
        # Requests that come one by one cause a new plan only when they have doubled in number.
        is_news = arrivals.arrived >= max(2 * self._planned_count(), arrivals.usual_count / 16)
        if is_news or "demand" not in self.memory:
            self._replan(ledger)
        released = self._room_to_make(ledger, single_functions(ledger.network, requests))
        return [Release(released)] if released.any() else []

    def price(self, batch: Batch) -> Batch:
        charge, creation = self._charges(batch.network)
        # What is left of the present slot is lost if nobody takes it, so that part is not charged.
        return replace(
            batch,
            processing_cost=batch.processing_cost + charge,
            instantiation_cost=creation,
            arc_price=_LINK_DISCOUNT * self._plan().arc_price,
            rebate=Arrivals.load(self.memory).progress * charge,
            thorough=False,
        )

    def datacenter_prices(self) -> Floats | None:
        return _DISCOUNT * self._plan().room_price if "demand" in self.memory else None

    def _plan(self) -> Plan:
        return Plan(*(self.memory[name] for name in Plan._fields))

    def _planned_count(self) -> float:
        return float(self.memory.get("planned_count", [0.0])[0])

    def _charges(self, network: Network) -> tuple[Floats, Floats]:
        """By function and data centre: the charge for each slot, and that for a new instance."""
        plan = self._plan()
        charge = _DISCOUNT * (plan.stock_price + np.outer(network.size_ghz, plan.room_price))
        return charge, network.instantiation_cost * (1 - plan.credit)

    def _replan(self, ledger: Ledger) -> None:
        arrivals, plan = Arrivals.load(self.memory), Plan.nothing_scarce(ledger)
        if arrivals.seen_slots and len(arrivals.past) + len(arrivals.present) >= _FEWEST_REQUESTS:
            (requests, per_slot), stable_slots = arrivals.forecast()
            duration, batch = requests.duration, ledger.batch(requests, self.settings)
            # Arrivals are trusted to go on only for twice as long as they have so far.
            live = per_slot * np.minimum(duration, 2 * (arrivals.seen_slots + 1))
            payback = _PAYBACK_DURATIONS * duration.mean() + min(stable_slots, _MOST_EXTRA_PAYBACK)
            last = self._plan() if "demand" in self.memory else plan
            if batch.needs_routing:
                from tollway.admission.policies.priced.route_prices import make_route_plan

                plan = make_route_plan(ledger, batch, live, payback)
            else:
                profit = batch.profit / duration[:, None]
                plan = make_plan(ledger, profit, requests.function, live, payback, last)
        self.memory |= {**plan._asdict(), "planned_count": np.array([arrivals.arrived], float)}

    def _room_to_make(self, ledger: Ledger, items: Requests) -> Ints:
        """Try the batch as if unwanted idle instances were gone, and release only what it needs."""
        size, released = ledger.network.size, np.zeros_like(ledger.idle)
        unwanted = np.floor(ledger.live + ledger.idle - self._plan().demand)
        unwanted = np.clip(unwanted, 0, ledger.idle).astype(np.int64)
        is_tight = ledger.free < size[items.function].sum(dtype=np.float64)
        if not unwanted[:, is_tight].any():
            return released
        bins = self.price(ledger.batch(items, self.settings)).unconstrained_bins()
        spare_room = size @ unwanted
        roomier = replace(bins, free=bins.free + spare_room)
        left = roomier.after(pack_by_auction(roomier))
        unwanted, lacking = np.minimum(unwanted, left.idle), spare_room - left.free
        for site in np.flatnonzero(lacking > 0):
            for function in np.argsort(-unwanted[:, site], kind="stable"):
                needed = max(-(-lacking[site] // size[function]), 0)
                released[function, site] = min(needed, unwanted[function, site])
                lacking[site] -= released[function, site] * size[function]
        return released
