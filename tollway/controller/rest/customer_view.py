"""What a customer is shown. A key or a text that is not named here stays hidden."""

from collections.abc import Mapping
from typing import Any

import orjson

from tollway.admission.amendments import AmendmentRefused
from tollway.controller.customers import Customer
from tollway.controller.dataplane import COUNT_NAMES, TraceHop
from tollway.controller.failures import (
    Conflict,
    Forbidden,
    NotFound,
    Outdated,
    OverLimit,
    TooLarge,
)
from tollway.controller.records import SEPARATOR, Json, searchable
from tollway.controller.views import summarize_trace
from tollway.errors import InputError

ROUTES = frozenset((
    "read_caller", "post_requests", "post_quotes", "list_requests", "read_request",
    "amend_request", "end_request", "trace_request", "read_events", "list_usage", "list_invoices",
    "sum_usage",
))  # fmt: skip
"""By the names of their functions. A route must keep to `Caller.customer` before it is added."""

USAGE_KEYS = (
    "id", "customer", "state", "start", "end", "slots_served", "slots_interrupted", "revenue",
    *COUNT_NAMES,
)  # fmt: skip
_REQUEST_KEYS = frozenset((
    "id", "customer", "source", "destination", "function", "bandwidth", "reply_bandwidth",
    "duration", "payment", "max_delay", "match", "config", "apart", "attributes", "renew", "start",
    "start_slot", "admitted", "state", "slot", "end", "revenue", "path", "delay", "traffic",
    "start_time", "end_time",
))  # fmt: skip
_EVENT_KEYS = frozenset((
    "slot", "event", "time", "customer", "recovered", "path", "function", "datacenter", "position",
    "start_slot", "continued", "duration", "bandwidth", "reply_bandwidth", "revenue", "end",
))  # fmt: skip
_INVOICE_KEYS = ("customer", "currency", "since", "until", "total")
_LINE_KEYS = ("function", "bandwidth", "start", "end", "seconds", "price_per_slot", "amount")

_SAME_AS_BELOW_PRICE = ("unprofitable", "not_chosen")
"""The difference would tell whether the costs are above the payment."""
_DETAILS = {
    "below_price": "It cannot be had for this payment now.",
    "no_capacity": "No data centre has room for it now.",
    "no_bandwidth": "No route has this bandwidth free now.",
    "delay": "No route within its max_delay can be had for this payment.",
    "unreachable": "No route leads through its functions now.",
    "unavailable": "It was not decided, and can be sent again.",
    "elapsed": "That duration is over already. Delete the request to end it now.",
    "renewing": 'Its duration can change only together with "renew": false.',
    "too_large": "The payment would be too large.",
}
_FAULT = "a part of the network is out of service"
_OWN_MISTAKES = Conflict, Forbidden, InputError, NotFound, Outdated, OverLimit, TooLarge


def request(customer: Customer | None, shown: Json) -> Json:
    """A decision, a quote, or a request as it is now."""
    if customer is None:
        return shown
    own = {key: value for key, value in shown.items() if key in _REQUEST_KEYS}
    own["id"] = shown["id"] and customer.own_id(shown["id"])
    own |= _placements(shown) | _cause(shown) | {"reason": None}
    if shown["reason"]:
        own |= _refusal(shown["reason"])
    if "rounded_payment" in shown and "acceptable_payment" in shown:
        own["acceptable_payment"] = shown["rounded_payment"]
    return own


def usage(customer: Customer, record: Json) -> Json:
    return {key: record[key] for key in USAGE_KEYS} | {"id": customer.own_id(record["id"])}


def invoice(customer: Customer | None, whole: Json) -> Json:
    if customer is None:
        return whole
    lines = [
        {"request": customer.own_id(line["request"])} | {key: line[key] for key in _LINE_KEYS}
        for line in whole["lines"]
    ]
    return {key: whole[key] for key in _INVOICE_KEYS} | {"lines": lines}


def event(customer: Customer | None, line: str) -> str | None:
    """None for one that is not about the customer's own request."""
    if customer is None:
        return line
    if '"customer"' not in line or (whole := orjson.loads(line)).get("customer") != customer.name:
        return None
    own = {key: value for key, value in whole.items() if key in _EVENT_KEYS}
    own |= {"request": customer.own_id(whole["request"])} | _placements(whole) | _cause(whole)
    return orjson.dumps(own).decode()


def trace(customer: Customer | None, traced: Json) -> Json:
    """A link's count, and a host's other packets, may be those of other customers."""
    if customer is None:
        return traced
    hops = [
        TraceHop(
            hop["direction"], hop["kind"], hop["name"],
            None if hop["kind"] == "link" else hop["packets"], hop["problem"] and _FAULT,
        )
        for hop in traced["hops"]
    ]  # fmt: skip
    shown = {"id": customer.own_id(traced["id"]), "state": traced["state"], "cause": _FAULT}
    return summarize_trace(shown, hops)


def failure(error: Exception) -> Json:
    if isinstance(error, AmendmentRefused):
        return _refusal(error.reason) | {"acceptable_payment": error.acceptable_payment}
    if isinstance(error, _OWN_MISTAKES):
        return {"detail": str(error)}
    return {"detail": "the controller cannot do this now; try again, or tell the operator"}


def rewording(customer: Customer) -> Mapping[str, str]:
    """What a search must read differently in `RequestRecord.words`, to find only what is shown."""
    reasons = {f"{SEPARATOR}{each}{SEPARATOR}" for each in _SAME_AS_BELOW_PRICE}
    own_id = {searchable(customer.suffix) + SEPARATOR: SEPARATOR}
    return own_id | dict.fromkeys(reasons, f"{SEPARATOR}below_price{SEPARATOR}")


def _refusal(reason: str) -> Json:
    reason = "below_price" if reason in _SAME_AS_BELOW_PRICE else reason
    return {"reason": reason, "detail": _DETAILS.get(reason, "It cannot be had now.")}


def _placements(shown: Mapping[str, Any]) -> Json:
    if "placements" not in shown:
        return {}
    keys = "function", "datacenter"
    return {"placements": [{key: each[key] for key in keys} for each in shown["placements"]]}


def _cause(shown: Mapping[str, Any]) -> Json:
    return {"cause": _FAULT} if shown.get("cause") else {}
