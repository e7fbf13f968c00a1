"""The routes for requests, quotes and usage. Their docstrings are the text of `/docs`."""

from asyncio import wrap_future
from collections.abc import Sequence
from datetime import datetime
from itertools import chain
from typing import Annotated, Literal

from fastapi import APIRouter, Query
from fastapi import Request as Call
from starlette.responses import Response, StreamingResponse

from tollway.controller.limits import MAX_PAGE
from tollway.controller.records import (
    RUNNING_STATES,
    USAGE_COLUMNS,
    AmendmentBody,
    State,
    timestamp,
)
from tollway.controller.rest import customer_view, schemas
from tollway.controller.rest.bodies import (
    LARGEST_NUMBER,
    JsonResponse,
    RequestId,
    as_seen,
    customer_of,
    if_request_matches,
    list_response,
    parse_json,
    read_body,
    read_requests,
    require_match,
    service_of,
    tagged,
    whose,
)
from tollway.controller.rest.schemas import failures
from tollway.controller.rest.streams import (
    as_csv,
    as_json,
    present_counts,
    usage_pages,
    usage_totals,
)
from tollway.controller.store.reader import UsageFilter
from tollway.controller.views import describe_trace
from tollway.errors import quoted
from tollway.validation import validated

router = APIRouter(responses=failures(401, 403))

_ONE = "/v1/requests/{id:free_text}"


@router.post(
    "/v1/requests",
    status_code=201,
    response_model=schemas.Decision,
    response_description="One request's decision, admitted or not.",
    responses={200: {"model": list[schemas.Decision], "description": "A list's decisions."}}
    | failures(409, 413, 422, 429, 503),
    openapi_extra=schemas.REQUESTS_BODY,
)
async def post_requests(call: Call) -> Response:
    """Decide one request, or a list as one batch. The same id and body give the same decision."""
    requests, is_list = await read_requests(call)
    decisions = await wrap_future(service_of(call).submit(requests, customer_of(call)))
    if customer_of(call):
        decisions = [as_seen(call, each) for each in decisions]
    return await list_response(decisions) if is_list else tagged(decisions[0], 201)


@router.post(
    "/v1/quotes",
    response_model=schemas.Quote | list[schemas.Quote],
    responses=failures(409, 413, 422, 429, 503),
    openapi_extra=schemas.REQUESTS_BODY,
)
async def post_quotes(call: Call) -> Response:
    """The decision that a request, or a list as one batch, would get now. Nothing changes."""
    requests, is_list = await read_requests(call)
    quotes = await wrap_future(service_of(call).quote(requests, customer_of(call)))
    quotes = [as_seen(call, each) for each in quotes]
    return await list_response(quotes) if is_list else JsonResponse(quotes[0])


@router.get("/v1/requests", response_model=schemas.Page, responses=failures(422))
def list_requests(
    call: Call,
    search: Annotated[
        str,
        Query(
            description="Part of an id, an end, a customer, a function, a data centre or a reason."
        ),
    ] = "",
    state: State | None = None,
    order: Literal["oldest", "newest"] = "oldest",
    exact_first: Annotated[
        bool, Query(description="A request whose id is the search comes before the others.")
    ] = False,
    offset: Annotated[int, Query(ge=0, le=LARGEST_NUMBER)] = 0,
    limit: Annotated[int, Query(ge=1, le=MAX_PAGE)] = 100,
) -> Response:
    """A page of the requests that were decided, as they are now."""
    reader = service_of(call).transactions.reader
    asked = search, state, order == "newest", offset, limit
    if customer := customer_of(call):
        total, records = reader.page(
            *asked, customer.name, customer_view.rewording(customer), exact_first
        )
    else:
        total, records = reader.page(*asked, exact_first=exact_first)
    requests = [customer_view.request(customer, record.as_it_is()) for record in records]
    return JsonResponse({"total": total, "offset": offset, "limit": limit, "requests": requests})


@router.get(_ONE, response_model=schemas.Decision, responses=failures(404, 412, 422))
def read_request(call: Call, request_id: RequestId) -> Response:
    """One request as it is now, with its packet and byte counts while switches carry it."""
    transactions = service_of(call).transactions
    shown = as_seen(call, transactions.reader.get(request_id).as_it_is())
    require_match(call, shown, f"request {quoted(request_id)}")
    if shown["state"] in RUNNING_STATES and (counts := present_counts(transactions, [request_id])):
        return tagged(shown, traffic=counts[request_id])
    return tagged(shown)


@router.patch(
    _ONE,
    response_model=schemas.Decision,
    responses={409: {"model": schemas.AmendmentFailure, "description": "It goes on as it was."}}
    | failures(404, 412, 413, 422, 429, 503),
    openapi_extra=schemas.AMENDMENT_BODY,
)
async def amend_request(call: Call, request_id: RequestId) -> Response:
    """Renew, shorten, resize or reconfigure a running request. A retry changes nothing more."""
    amendment = validated(AmendmentBody, parse_json(await read_body(call)), "body")
    only_if = if_request_matches(call, request_id)
    amending = service_of(call).amend(request_id, amendment, only_if, customer_of(call))
    return tagged(as_seen(call, (await wrap_future(amending)).as_it_is()))


@router.delete(_ONE, response_model=schemas.Decision, responses=failures(404, 412, 422, 429, 503))
async def end_request(call: Call, request_id: RequestId) -> Response:
    """End a request early. Its booked profit stays, but it earns nothing more."""
    ending = service_of(call).end(request_id, if_request_matches(call, request_id))
    return tagged(as_seen(call, (await wrap_future(ending)).as_it_is()))


@router.post(
    f"{_ONE}/migrate",
    response_model=schemas.Decision,
    responses=failures(404, 409, 412, 413, 422, 429, 503),
    openapi_extra=schemas.MIGRATION_BODY,
)
async def migrate_request(call: Call, request_id: RequestId) -> Response:
    """Move a request, or one function of its chain, to another data centre now."""
    move = validated(schemas.Migration, parse_json(await read_body(call)), "body")
    moving = service_of(call).migrate(
        request_id,
        move.datacenter,
        move.function,
        move.position,
        move.pin,
        if_request_matches(call, request_id),
    )
    return tagged((await wrap_future(moving)).as_it_is())


@router.get("/v1/traces/{id:free_text}", response_model=schemas.Trace, responses=failures(404, 422))
def trace_request(call: Call, request_id: RequestId) -> Response:
    """Watch a request's way for a moment, and say at which hop its packets stop."""
    traced = describe_trace(service_of(call).transactions, request_id)
    return JsonResponse(customer_view.trace(customer_of(call), traced))


@router.get(
    "/v1/usage",
    response_model=list[schemas.UsageRecord],
    responses={200: {"content": {"text/csv": {}}}} | failures(422, 503),
)
def list_usage(
    call: Call,
    customer: Annotated[str | None, Query(description="The exact name.")] = None,
    since: Annotated[datetime | None, Query(description="Not those that ended before.")] = None,
    until: Annotated[datetime | None, Query(description="Only those that began before.")] = None,
    order: Literal["oldest", "newest"] = "oldest",
    offset: Annotated[int, Query(ge=0, le=LARGEST_NUMBER)] = 0,
    limit: Annotated[int | None, Query(ge=1, le=LARGEST_NUMBER)] = None,
    request_id: Annotated[str | None, Query(alias="id", description="Only this request's.")] = None,
    file_format: Annotated[
        Literal["json", "csv", "excel"] | None,
        Query(alias="format", description="`excel` is CSV with a byte-order mark."),
    ] = None,
) -> Response:
    """A usage record for each admitted request, running or not. Times without a zone are UTC."""
    transactions, own = service_of(call).transactions, customer_of(call)
    if own and request_id is not None:
        request_id = own.look_up(transactions.reader, [request_id])[request_id][0]
    wanted = _usage_filter(call, customer, since, until)._replace(id=request_id)
    pages = usage_pages(transactions, wanted, order == "newest", limit, offset)
    columns: Sequence[str] = USAGE_COLUMNS
    if own:
        pages = ([customer_view.usage(own, each) for each in page] for page in pages)
        columns = customer_view.USAGE_KEYS
    pages = chain([next(pages)], pages)  # A failure here can still have its status.
    accepted = "csv" if "text/csv" in call.headers.get("accept", "") else "json"
    if (file_format or accepted) != "json":
        headers = {"Content-Disposition": 'attachment; filename="usage.csv"'}
        return StreamingResponse(
            as_csv(pages, columns, file_format == "excel"), 200, headers, "text/csv"
        )
    return StreamingResponse(as_json(pages), 200, None, "application/json")


@router.get("/v1/usage/totals", response_model=schemas.UsageTotals, responses=failures(422, 503))
def sum_usage(
    call: Call,
    customer: str | None = None,
    since: datetime | None = None,
    until: datetime | None = None,
) -> Response:
    """The number of the usage records that `/v1/usage` would give, and their sums."""
    totals = usage_totals(
        service_of(call).transactions, _usage_filter(call, customer, since, until)
    )
    shown = ("records", *customer_view.USAGE_KEYS) if customer_of(call) else totals
    return JsonResponse({key: total for key, total in totals.items() if key in shown})


def _usage_filter(call: Call, customer: str | None, *period: datetime | None) -> UsageFilter:
    return UsageFilter(whose(call, customer), *(timestamp(at) if at else None for at in period))
