"""What one call of the engine did, and its event lines."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NotRequired

import numpy as np
from typing_extensions import TypedDict

from tollway.admission.actions import Action, Create, Migrate, Release
from tollway.admission.billing import BillingColumn
from tollway.admission.booking import Booking
from tollway.admission.capacity import Counts
from tollway.admission.ledger import Ledger
from tollway.admission.requests import NONE
from tollway.admission.running import Running
from tollway.errors import AnswerError
from tollway.topology.arrays import Bools, Ints
from tollway.topology.network import Network

Event = dict[str, Any]
_WITHOUT_PATH = "amend", "renew", "end", "at_risk", "miss"


class FunctionPlacement(TypedDict):
    """Where one function runs. The data centre is null if an edit has removed the instance."""

    function: str
    datacenter: str | None
    instance: Literal["existing", "new"]
    share: NotRequired[float]
    """Of a function with a throughput: how many instances' worth the request takes."""
    new_instances: NotRequired[int]
    """Of such a function: how many were created for it."""


def placements(network: Network, booking: Booking, new: list[int]) -> list[FunctionPlacement]:
    places: list[FunctionPlacement] = [
        {
            "function": network.function_names[function],
            "datacenter": network.datacenter_names[datacenter],
            "instance": "new" if is_new else "existing",
        }
        for function, datacenter, is_new in zip(
            booking.functions, booking.datacenters, new, strict=False
        )
    ]
    for position, function in enumerate(booking.functions if network.shares_instances else ()):
        if network.is_shared[function]:
            places[position]["share"] = booking.bandwidth / network.throughput.item(function)
            places[position]["new_instances"] = int(new[position])
    return places


def revised_placements(
    network: Network, booking: Booking, earlier: list[FunctionPlacement], moves: dict[int, Event]
) -> list[FunctionPlacement]:
    """Where a running request is now. `moves` has its latest `migrate` events, by position."""
    latest: list[Any] = [moves.get(position, each) for position, each in enumerate(earlier)]
    new = [each.get("new_instances", each["instance"] == "new") for each in latest]
    places = zip(placements(network, booking, new), booking.datacenters, strict=True)
    return [each | {"datacenter": None} if place == NONE else each for each, place in places]


@dataclass(frozen=True, eq=False)
class InstanceChange:
    kind: Literal["create", "release"]
    count: Ints

    def __len__(self) -> int:
        return int(self.count.sum())

    def lines(self, network: Network) -> Iterator[Event]:
        for datacenter, function in np.argwhere(self.count.T).tolist():
            yield {
                "datacenter": network.datacenter_names[datacenter],
                "function": network.function_names[function],
                "count": self.count.item(function, datacenter),
            }


@dataclass(frozen=True, eq=False)
class RequestChange:
    kind: Literal[
        "admit", "migrate", "reroute", "interrupt", "amend", "renew", "end",
        "book", "replan", "at_risk", "start", "miss",
    ]  # fmt: skip
    requests: Running
    """As they are after the change."""
    new: Counts | None = None
    """`[request, position]`, wherever the event says where functions run."""
    moved: Bools | None = None
    """`[request, position]`, for a migration."""

    def __len__(self) -> int:
        return len(self.requests) if self.moved is None else int(self.moved.sum())

    def lines(self, network: Network) -> Iterator[Event]:
        for index, booking in enumerate(self.requests.bookings(network, placement_only=True)):
            # A reader can work out cheapest paths; any other route has to be on the line.
            path = {}
            if self.requests.route[index] and booking.route and self.kind not in _WITHOUT_PATH:
                path["path"] = network.path_names(booking.route, booking.datacenters)
            is_ahead = (start := self.requests.requests.start_slot.item(index)) >= 0
            when = {"start_slot": int(start)} if is_ahead else {}
            for keys in self._own_keys(network, index, booking):
                yield {"request": booking.id, **when, **keys, **path}

    def _own_keys(self, network: Network, index: int, booking: Booking) -> Iterator[Event]:
        running = self.requests
        places = [] if self.new is None else placements(network, booking, self.new[index].tolist())
        if self.moved is not None:
            positions = np.flatnonzero(self.moved[index]).tolist()
            for position in positions:
                keys: Event = {"position": position} if len(places) > 1 else {}
                if position != positions[-1]:
                    keys["continued"] = True
                yield {**places[position], **keys}
        elif self.new is not None:
            yield {"placements": places}
        elif self.kind in ("interrupt", "at_risk"):
            yield {"cause": running.cause[index]}
        elif self.kind == "renew":
            yield {"end": booking.end}
        elif self.kind == "amend":
            replies = running.requests.reply_bandwidth.item(index)
            yield {
                "duration": running.requests.duration.item(index),
                "bandwidth": booking.bandwidth,
                "revenue": running.billing.item(index, BillingColumn.REVENUE),
                **({"reply_bandwidth": replies} if replies else {}),
            }
        else:
            yield {}


@dataclass(eq=False)
class Step:
    """Changes in the order applied. They stay columns until somebody asks for lines."""

    ledger: Ledger
    """After the changes so far."""
    changes: list[InstanceChange | RequestChange] = field(default_factory=list)
    finished: Running | None = None
    """The requests that expired or were ended."""
    revised: list[str] = field(default_factory=list)
    """Ids of requests that changed in a way that has no event, such as the cause of a wait."""
    _has_left_out_moves: bool = False

    @property
    def network(self) -> Network:
        return self.ledger.network

    @property
    def slot(self) -> int:
        return self.ledger.slot

    @property
    def ended(self) -> list[str]:
        return [] if self.finished is None else self.finished.requests.id.tolist()

    def apply(self, action: Action) -> None:
        """Do what a policy asks, and record it. Its moves of pinned requests are left out,
        and so are those that would break a promise."""
        if (
            isinstance(action, Migrate)
            and (stays := self.ledger.running.are_pinned(action.row)).any()
        ):
            action, self._has_left_out_moves = action.only(np.flatnonzero(~stays)), True
        elif isinstance(action, Release) and self._has_left_out_moves:
            action = Release(np.minimum(action.count, self.ledger.idle))  # they vacated nothing
        before = self.ledger
        try:
            if (
                isinstance(action, Migrate)
                and (kept := before.keeping_promises(action)) is not action
            ):
                action, self._has_left_out_moves = kept, True
            self.ledger = before.apply(action)
        except AnswerError:
            if self._has_left_out_moves:  # it has counted on them
                return
            raise
        if not isinstance(action, Migrate):
            is_creation = isinstance(action, Create)
            self.changes.append(
                InstanceChange("create" if is_creation else "release", action.count)
            )
        elif len(action.row):
            after = self.ledger.running[action.row]
            moved = after.datacenter != before.running.datacenter[action.row]
            self.changes.append(RequestChange("migrate", after, before.created_by(action), moved))

    def expire(self) -> None:
        """Of the requests whose time is over, renew the subscriptions and stop the others."""
        running = self.ledger.running
        is_over = running.end <= self.slot
        if len(rows := np.flatnonzero(is_over & running.requests.renew)):
            self.ledger = self.ledger.renew(rows)
            self.changes.append(RequestChange("renew", self.ledger.running[rows]))
        if (expired := is_over & ~running.requests.renew).any():
            self.stop(expired)

    def stop(self, ending: Bools) -> Running:
        """Take running requests off the ledger."""
        return self._finish(self.ledger.running[ending], self.ledger.stop(ending))

    def cancel(self, bookings: Sequence[Booking]) -> Running:
        """Take scheduled requests off the ledger, with all their money."""
        return self._finish(Running.from_bookings(bookings), self.ledger.promising(bookings, []))

    def _finish(self, requests: Running, ledger: Ledger) -> Running:
        self.finished = requests if self.finished is None else self.finished + requests
        self.ledger = ledger
        return requests

    def events(self) -> Iterator[Event]:
        for change in self.changes:
            for line in change.lines(self.network):
                yield {"slot": self.slot, "event": change.kind, **line}

    def bookings(self) -> dict[str, Booking]:
        """The requests that were admitted or changed, as they are now."""
        bookings = {
            booking.id: booking
            for change in self.changes
            if isinstance(change, RequestChange) and change.kind not in ("end", "miss")
            for booking in change.requests.bookings(self.network)
        }
        if scheduled := self.ledger.scheduled:  # only they can have both a route and a cause
            bookings |= {name: scheduled[name] for name in bookings if name in scheduled}
        return bookings | self.ledger.running.named(self.network, set(self.revised))

    def finished_bookings(self) -> list[Booking]:
        return [] if self.finished is None else list(self.finished.bookings(self.network))

    def total(self, kind: str) -> int:
        """How many requests or instances the changes of one kind concern."""
        return sum(len(change) for change in self.changes if change.kind == kind)
