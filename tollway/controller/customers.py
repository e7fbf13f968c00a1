"""What a customer may order: from its own hosts, under its own ids, at the list price or more."""

import math
import secrets
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, NamedTuple
from urllib.parse import quote as escape

import numpy as np

from tollway.admission.amendments import Amendment, AmendmentRefused, as_payment
from tollway.admission.booking import Booking
from tollway.admission.engine import Engine
from tollway.admission.events import Step
from tollway.admission.profit import revenue
from tollway.admission.requests import TERMS, Request, Requests, customer_name
from tollway.admission.running import Running
from tollway.controller import admissions
from tollway.controller.failures import Conflict, Forbidden, NotFound, OverLimit
from tollway.controller.limits import CUSTOMER_CALLS_PER_SECOND, CUSTOMER_REQUESTS
from tollway.controller.records import Json, RequestRecord
from tollway.controller.store.reader import StateReader
from tollway.controller.transactions import CommittedState, TransactionManager
from tollway.errors import InputError, quoted
from tollway.topology.inventory import Inventory, InventoryHost
from tollway.topology.network import Network

_ROUNDING = 1e-9


class Customer(NamedTuple):
    """Its request `web` is stored as `web`, or as `web@north` if that id is another's.

    An id with `@` always gets the suffix, so that no customer can take another's second choice.
    """

    name: str
    max_requests: int = CUSTOMER_REQUESTS
    calls_per_second: float = CUSTOMER_CALLS_PER_SECOND

    @property
    def suffix(self) -> str:
        return "@" + escape(self.name, safe="")

    def own_id(self, stored_id: str) -> str:
        return stored_id.removesuffix(self.suffix)

    def owns(self, record: RequestRecord) -> bool:
        return customer_name(record.request.get("customer") or "") == self.name

    def stored_id(self, reader: StateReader, own_id: str) -> str:
        """Of a request that exists. Another's gets the same error as one that does not."""
        stored_id, record = self.look_up(reader, [own_id])[own_id]
        if record is None:
            raise NotFound(f"no request has the id {quoted(own_id)}")
        return stored_id

    def look_up(
        self, reader: StateReader, own_ids: Iterable[str]
    ) -> dict[str, tuple[str, RequestRecord | None]]:
        """The id under which each request is stored, with its record, or would be stored."""
        choices = {
            name: [each for each in (name, name + self.suffix) if self.own_id(each) == name]
            for name in own_ids
        }
        stored = reader.find(each for names in choices.values() for each in names)
        found = {}
        for name, names in choices.items():
            own = (each for each in names if each in stored and self.owns(stored[each]))
            record = stored.get(next(own, ""))
            free = name + self.suffix if name in stored or "@" in name else name
            found[name] = record.id if record else free, record
        return found

    def may_send_from(self, host: InventoryHost) -> bool:
        return customer_name(host.customer or "") == self.name

    def may_send_to(self, host: InventoryHost) -> bool:
        return host.customer is None or self.may_send_from(host)

    def check_ends(self, inventory: Inventory, source: str, destination: str) -> None:
        """A host of another customer gets the same error as one that does not exist."""
        for key, end, may_use, rule in (
            ("source", source, self.may_send_from, "one of your hosts"),
            ("destination", destination, self.may_send_to, "one of your hosts, or an open one"),
        ):
            host = inventory.hosts.get(inventory.ends.get(end, ""))
            if host is None or not may_use(host):
                raise Forbidden(f"{key}: {quoted(end)} is not {rule}; GET /v1/me lists them")


def submit(
    transactions: TransactionManager, customer: Customer, posted: Sequence[Request]
) -> list[Json]:
    """A batch of its own, so that its offers cannot move the prices that others meet in theirs."""
    order = _Order(transactions, customer, posted)
    submission = admissions.Submission(order.requests, time=order.time)
    with order.with_own_ids_in_errors():
        admissions.decide(transactions, [submission], learns_from_refusals=False)
        return order.with_payments(submission.answer.result())


def quote(
    transactions: TransactionManager, customer: Customer, posted: Sequence[Request]
) -> list[Json]:
    order = _Order(transactions, customer, posted)
    with order.with_own_ids_in_errors():
        quotes = order.with_payments(admissions.quote(transactions, order.requests, order.time))
    return [
        each | {"id": asked.id and each["id"]} for each, asked in zip(quotes, posted, strict=True)
    ]


class _Order:
    """One call's requests, checked, and with their stored ids. It needs the decisions' thread."""

    def __init__(
        self, transactions: TransactionManager, customer: Customer, posted: Sequence[Request]
    ) -> None:
        self._customer, self._reader = customer, transactions.reader
        committed, self.time = transactions.committed, transactions.now()
        # The usual numbers would tell how many requests others have made.
        ids = [each.id or f"auto-{secrets.token_hex(6)}" for each in posted]
        stored = customer.look_up(self._reader, ids)
        self.requests = [
            each.model_copy(update={"id": stored[name][0], "customer": customer.name})
            for each, name in zip(posted, ids, strict=True)
        ]
        self._list_prices = [
            _list_price_if_valid(committed, each, self.time) for each in self.requests
        ]
        for row, (request, name) in enumerate(zip(posted, ids, strict=True)):
            try:
                if request.customer not in (None, customer.name):
                    raise Forbidden(f"customer: this token is that of {quoted(customer.name)}")
                if stored[name][1] is None:  # A retry gets its answer, whatever has changed.
                    customer.check_ends(committed.inventory, request.source, request.destination)
                    _check_payment(request.payment, self._list_prices[row])
            except Forbidden as error:
                raise Forbidden(f"request {row + 1}: {error}") from None
        new = sum(record is None for _, record in stored.values())
        if new and (live := self._reader.count_live(customer.name)) + new > customer.max_requests:
            raise OverLimit(
                f"you have {live:,} live requests and ask for {new:,} more, "
                f"but your limit is {customer.max_requests:,}"
            )

    def with_payments(self, decisions: Sequence[Json]) -> list[Json]:
        return [
            each | {"rounded_payment": _rounded_up(each.get("acceptable_payment"), listed)}
            for each, listed in zip(decisions, self._list_prices, strict=True)
        ]

    @contextmanager
    def with_own_ids_in_errors(self) -> Iterator[None]:
        try:
            yield
        except (Conflict, InputError) as error:
            text, own = str(error), [each.id or "" for each in self.requests]
            if isinstance(error, Conflict) and (rival := error.rival) and rival not in own:
                if self._customer.owns(self._reader.get(rival)):
                    own.append(rival)
                else:
                    place = text.partition("match: ")[0]
                    text = f"{place}match: this traffic is not free; choose other ports"
            for name in own:
                text = text.replace(quoted(name), quoted(self._customer.own_id(name)))
            raise (Conflict if isinstance(error, Conflict) else InputError)(text) from None


def _check_payment(payment: float | None, listed: float | None) -> None:
    if payment is not None and listed is not None and _is_below(payment, listed):
        raise Forbidden(f"payment: it is at least the list price, {_in_cents(listed):.2f}")


def _list_price_if_valid(committed: CommittedState, request: Request, time: int) -> float | None:
    """The decision on an invalid request will say what is wrong with it."""
    with suppress(InputError):
        return _list_price(committed.engine.ledger.network, committed.parse([request], time))
    return None


def _list_price(network: Network, request: Requests) -> float:
    return float(revenue(network, replace(request, payment=np.array([np.nan])))[0])


def amend(engine: Engine, request_id: str, amendment: Amendment) -> Step:
    """`Engine.amend`, but never below the list price."""
    old, slot = engine.booking(request_id), engine.ledger.slot
    least = as_payment(old, amendment, slot, _least_total(engine, old, amendment))
    if amendment.payment is None:
        usual, trial = -math.inf, engine.copy()
        with suppress(AmendmentRefused):
            trial.amend(request_id, amendment)
            usual = as_payment(old, amendment, slot, trial.booking(request_id).billing.revenue)
        if _is_below(usual, least):
            amendment = amendment._replace(payment=least)
    try:
        if amendment.payment is not None and _is_below(amendment.payment, least):
            engine.copy().amend(request_id, amendment._replace(payment=least))
            raise AmendmentRefused("below_price", "It pays less than the list price.", least)
        return engine.amend(request_id, amendment)
    except AmendmentRefused as refusal:
        refusal.acceptable_payment = _rounded_up(refusal.acceptable_payment, least)
        raise


def _least_total(engine: Engine, old: Booking, amendment: Amendment) -> float:
    """What is past, and the list price of what is to come.

    What is kept stays cheaper if the operator has sold it for less, or has raised prices since.
    """
    slot, rate = engine.ledger.slot, old.billing.revenue_per_slot
    asked = {key: each for key, each in amendment._asdict().items() if each is not None}
    widths: Any = {key: asked[key] for key in TERMS if key in asked and "bandwidth" in key}
    kept = {key: min(each, getattr(old, key) or 0.0) for key, each in widths.items()}

    def per_slot(terms: Any) -> float:
        one_slot = Running.from_bookings([old._replace(duration=1, **terms)]).requests
        return _list_price(engine.ledger.network, one_slot)

    left = old.end - max(slot, old.start)
    to_come = max(left + asked.get("duration", old.duration) - old.duration, 0)
    discount = max(1 - rate / listed, 0.0) if (listed := per_slot({})) else 0.0
    listed_to_come = per_slot(widths) * to_come - discount * per_slot(kept) * min(left, to_come)
    return max(old.billing.revenue - rate * left + listed_to_come, 0.0)


def _rounded_up(acceptable: float | None, listed: float | None) -> float | None:
    """The list price, or the next multiple of it. The exact amount would give away the costs."""
    if acceptable is None or not listed or not math.isfinite(acceptable / listed):
        return None
    return _in_cents(listed * max(math.ceil(acceptable / listed - _ROUNDING), 1))


def _in_cents(amount: float) -> float:
    return math.ceil(amount * 100 * (1 - _ROUNDING / 10)) / 100


def _is_below(payment: float, least: float) -> bool:
    return payment < least * (1 - _ROUNDING)
