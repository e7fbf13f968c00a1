"""The routes. Their docstrings are the text of `/docs`."""

from asyncio import wrap_future
from typing import Annotated, Literal

from fastapi import APIRouter, Header, Path, Query
from fastapi import Request as Call
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.concurrency import run_in_threadpool
from starlette.convertors import PathConvertor, register_url_convertor
from starlette.responses import PlainTextResponse, Response, StreamingResponse

from tollway.controller.limits import MAX_PAGE
from tollway.controller.records import State
from tollway.controller.rest import schemas
from tollway.controller.rest.bodies import JsonResponse, parse_json, parse_requests, read_body
from tollway.controller.rest.schemas import failures
from tollway.controller.rest.streams import live_events, stored_events
from tollway.controller.service import Service
from tollway.controller.views import describe_topology
from tollway.validation import validated


class _FreeText(PathConvertor):
    regex = r"[\s\S]+"  # slashes and line ends too


register_url_convertor("free_text", _FreeText())
router = APIRouter(responses=failures(401, 403))

_ONE = "/v1/requests/{id:free_text}"
_PARSED_ON_THE_SPOT = 2**14
_LARGEST_NUMBER = 2**53
RequestId = Annotated[str, Path(alias="id")]


def _service(call: Call) -> Service:
    service: Service = call.app.state.service
    return service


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
    service, body = _service(call), await read_body(call)
    if len(body) <= _PARSED_ON_THE_SPOT:
        requests, is_list = parse_requests(body)
    else:
        requests, is_list = await run_in_threadpool(parse_requests, body)
    decisions = await wrap_future(service.submit(requests))
    return JsonResponse(decisions) if is_list else JsonResponse(decisions[0], 201)


@router.get("/v1/requests", response_model=schemas.Page, responses=failures(422))
def list_requests(
    call: Call,
    search: Annotated[
        str, Query(description="Part of an id, an end, a function, a data centre or a reason.")
    ] = "",
    state: State | None = None,
    order: Literal["oldest", "newest"] = "oldest",
    offset: Annotated[int, Query(ge=0, le=_LARGEST_NUMBER)] = 0,
    limit: Annotated[int, Query(ge=1, le=MAX_PAGE)] = 100,
) -> Response:
    """A page of the requests that were decided, as they are now."""
    reader = _service(call).transactions.reader
    total, records = reader.page(search, state, order == "newest", offset, limit)
    requests = [record.as_it_is() for record in records]
    return JsonResponse({"total": total, "offset": offset, "limit": limit, "requests": requests})


@router.get(_ONE, response_model=schemas.Decision, responses=failures(404, 422))
def read_request(call: Call, request_id: RequestId) -> Response:
    """One request as it is now, with its packet and byte counts while switches carry it."""
    transactions = _service(call).transactions
    shown = transactions.reader.get(request_id).as_it_is()
    if counts := transactions.dataplane.traffic([request_id]).get(request_id):
        shown["traffic"] = counts._asdict()
    return JsonResponse(shown)


@router.delete(_ONE, response_model=schemas.Decision, responses=failures(404, 422, 429, 503))
async def end_request(call: Call, request_id: RequestId) -> Response:
    """End a request early. Its profit stands."""
    return JsonResponse((await wrap_future(_service(call).end(request_id))).as_it_is())


@router.post(
    f"{_ONE}/migrate",
    response_model=schemas.Decision,
    responses=failures(404, 409, 413, 422, 429, 503),
    openapi_extra=schemas.MOVE_BODY,
)
async def migrate_request(call: Call, request_id: RequestId) -> Response:
    """Move a request, or one function of its chain, to another data centre now."""
    move = validated(schemas.Move, parse_json(await read_body(call)), "body")
    moving = _service(call).migrate(request_id, move.datacenter, move.function, move.position)
    return JsonResponse((await wrap_future(moving)).as_it_is())


@router.post("/v1/tick", response_model=schemas.ControllerState, responses=failures(429, 503))
async def tick(call: Call) -> Response:
    """Begin the next slot, and give the state then."""
    return JsonResponse(await wrap_future(_service(call).tick()))


@router.get("/v1/state", response_model=schemas.ControllerState)
def read_state(call: Call) -> Response:
    """The slot, the profit, each data centre's use and price, and the health of the network."""
    return JsonResponse(_service(call).state())


@router.get("/v1/topology")
def read_topology(call: Call) -> Response:
    """The network, in the form of a scenario file."""
    return JsonResponse(describe_topology(_service(call).scenario))


@router.get("/v1/history", response_model=list[schemas.Profit])
def read_history(call: Call) -> Response:
    """The profit at the end of each slot, thinned to about 1,000 points, and then the present."""
    transactions = _service(call).transactions
    ledger = transactions.committed.engine.ledger
    points = [*transactions.reader.profits(ledger.slot), (ledger.slot, ledger.profit)]
    return JsonResponse([{"slot": slot, "profit": profit} for slot, profit in points])


@router.get(
    "/v1/events",
    response_class=StreamingResponse,
    responses={200: {"content": {"text/event-stream": {}, "application/x-ndjson": {}}}}
    | failures(422),
)
async def read_events(
    call: Call,
    after: Annotated[
        int | None, Query(ge=0, le=_LARGEST_NUMBER, description="The last event already seen.")
    ] = None,
    follow: Annotated[bool, Query(description="False: the stored events, as JSON Lines.")] = True,
    last_event_id: Annotated[int | None, Header(ge=0, le=_LARGEST_NUMBER)] = None,
) -> Response:
    """Server-sent events from now on, or from a given number. They are numbered from 1."""
    service = _service(call)
    after = after if last_event_id is None else last_event_id
    if not follow:
        return StreamingResponse(
            stored_events(service, after or 0), 200, None, "application/x-ndjson"
        )
    last = service.transactions.committed.totals.events
    events = live_events(service, last if after is None else min(after, last))
    return StreamingResponse(events, 200, {"Cache-Control": "no-store"}, "text/event-stream")


@router.get("/healthz", responses=failures(503))
async def check_health(call: Call) -> Response:
    """200 while the controller takes requests and its slots pass. It needs no token."""
    if problem := _service(call).problem():
        return JsonResponse({"detail": problem}, 503)
    return JsonResponse({"status": "ok"})


@router.get("/metrics", response_class=PlainTextResponse)
def read_metrics(call: Call) -> Response:
    """Metrics for Prometheus."""
    return Response(
        generate_latest(_service(call).transactions.metrics.registry),
        media_type=CONTENT_TYPE_LATEST,
    )
