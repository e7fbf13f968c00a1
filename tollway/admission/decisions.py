"""The decisions on one batch."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add
from typing import Any, NotRequired, Self

import numpy as np
from typing_extensions import ReadOnly, TypedDict

from tollway.admission.batch import Batch, Placement
from tollway.admission.booking import Booking
from tollway.admission.events import FunctionPlacement, placements
from tollway.admission.offers import Quoter
from tollway.admission.refusals import count_reasons, explain_refusals
from tollway.admission.running import Running
from tollway.topology.arrays import Floats, Ints
from tollway.topology.network import Network

_ROWS_AT_ONCE = 4096
_BOOKINGS_COUNT = "What bookings hold in its slots counts as taken."


class Decision(TypedDict):
    """A plain dictionary for users, which no code of this package may change."""

    id: ReadOnly[str]
    admitted: ReadOnly[bool]
    profit: ReadOnly[float]
    revenue: ReadOnly[float]
    reason: ReadOnly[str | None]
    placements: ReadOnly[list[FunctionPlacement]]
    path: ReadOnly[list[str]]
    delay: ReadOnly[NotRequired[float | None]]
    attributes: ReadOnly[NotRequired[dict[str, Any]]]
    detail: ReadOnly[NotRequired[str | None]]
    acceptable_payment: ReadOnly[NotRequired[float | None]]
    slot: ReadOnly[NotRequired[int]]
    start_slot: ReadOnly[NotRequired[int]]


@dataclass(frozen=True, eq=False)
class Decisions:
    """Iterating gives a decision for each request, in input order. They are written on demand."""

    batch: Batch
    offered: Batch
    placement: Placement
    admitted: Running
    profit: Floats
    """Of each admitted request."""
    bound: float | None
    optimal: bool | None
    quoter: Quoter
    """For the moment just after the batch."""
    unreachable: Mapping[int, tuple[str, str]] = field(default_factory=dict)
    """By row of the input: the id of a request that was kept out of the batch, and why."""
    attributes: Mapping[int, dict[str, Any]] = field(default_factory=dict)
    """By row of the input, for the requests that have any."""
    turns: Sequence[tuple[Ints, "Decisions"]] = ()
    """If bookings made the batch fall into groups: the rows of each, and its own decisions."""

    @classmethod
    def joined(cls, batch: Batch, turns: Sequence[tuple[Ints, Self]], quoter: Quoter) -> Self:
        """Each turn was decided in what those before it had left, so nothing is proved."""
        parts = [part for _, part in turns]
        order = np.concatenate([rows for rows, _ in turns])
        back = np.argsort(order)
        datacenter = np.concatenate([part.placement.datacenter for part in parts])
        new = np.concatenate([part.placement.new for part in parts])
        routes = {
            rows.item(at): route
            for rows, part in turns
            for at, route in part.placement.routes.items()
        }
        placement = Placement(datacenter[back], new[back], routes)
        taken = np.argsort(order[placement.admitted[order]])
        admitted = reduce(add, (part.admitted for part in parts))[taken]
        profit = np.concatenate([part.profit for part in parts])[taken]
        return cls(batch, batch, placement, admitted, profit, None, None, quoter, turns=turns)

    def __len__(self) -> int:
        return len(self.batch.requests) + len(self.unreachable)

    def reasons(self) -> Counter[str]:
        """The refusals by reason, which takes far less time than writing the decisions."""
        parts = (count_reasons(*part) for part in self._refused_parts())
        return sum(parts, Counter()) + Counter(unreachable=len(self.unreachable))

    def __iter__(self) -> Iterator[Decision]:
        rows = sorted(self.unreachable)
        kept_out = (refusal(*self.unreachable[row], "unreachable", None) for row in rows)
        sources = self._refusals(), self._admissions(), kept_out
        source = self.placement.admitted.astype(np.int64).tolist()
        for row in rows:
            source.insert(row, 2)
        decisions: Iterator[Decision] = map(next, map(sources.__getitem__, source))
        if not (own := self.attributes):
            return decisions
        return (
            {**each, "attributes": own[row]} if row in own else each
            for row, each in enumerate(decisions)
        )

    def _admissions(self) -> Iterator[Decision]:
        network, new = self.batch.network, self.placement.new[self.placement.admitted].tolist()
        bookings = self.admitted.bookings(network, placement_only=True)
        money = self.profit.tolist(), self.batch.revenue[self.placement.admitted].tolist()
        starts = self.admitted.requests.start_slot.tolist()
        for booking, earned, revenue, created, start in zip(
            bookings, *money, new, starts, strict=True
        ):
            decision: Decision = {
                "id": booking.id,
                "admitted": True,
                "profit": earned,
                "revenue": revenue,
                "reason": None,
                "placements": placements(network, booking, created),
                "path": network.path_names(booking.route, booking.datacenters),
                "delay": delay_of(network, booking),
            }
            yield {**decision, "start_slot": int(start)} if start >= 0 else decision

    def _refusals(self) -> Iterator[Decision]:
        if self.turns:
            sources: dict[int, Iterator[Decision]] = {}
            for rows, part in self.turns:
                sources |= dict.fromkeys(
                    rows.tolist(), replace(part, quoter=self.quoter)._refusals()
                )
            yield from (
                next(sources[row]) for row in np.flatnonzero(~self.placement.admitted).tolist()
            )
            return
        for left, priced in self._refused_parts():
            reasons, details = explain_refusals(left, priced)
            if self.quoter.has_bookings:
                details = [
                    f"{detail} {_BOOKINGS_COUNT}"
                    if reason in ("no_capacity", "no_bandwidth")
                    else detail
                    for reason, detail in zip(reasons, details, strict=True)
                ]
            payments = self.quoter.payments(left.requests)
            yield from map(refusal, left.requests.id.tolist(), details, reasons, payments)

    def _refused_parts(self) -> Iterator[tuple[Batch, Batch | None]]:
        """Some refused requests with what is left for them, and the same at the policy's prices."""
        for _, part in self.turns:
            yield from part._refused_parts()
        if self.turns or self.placement.admitted.all():
            return
        capacity = self.placement.what_is_left(self.batch)
        left, offered = self.batch.within(capacity), self.offered.within(capacity)
        refused = np.flatnonzero(~self.placement.admitted)
        for start in range(0, len(refused), _ROWS_AT_ONCE):
            rows = refused[start : start + _ROWS_AT_ONCE]
            yield left.only(rows), None if self.offered is self.batch else offered.only(rows)


def delay_of(network: Network, booking: Booking) -> float | None:
    """In milliseconds, without the rounding errors of a sum. None if the scenario has no delays."""
    if not network.has_delays or not booking.route:
        return None
    return float(f"{network.delay(booking.route, booking.functions):.12g}")


def refusal(name: str, detail: str, reason: str, payment: float | None) -> Decision:
    return {
        "id": name,
        "admitted": False,
        "profit": 0.0,
        "revenue": 0.0,
        "reason": reason,
        "placements": [],
        "path": [],
        "delay": None,
        "detail": detail,
        "acceptable_payment": payment,
    }
