"""The routes for the network and the controller. Their docstrings are the text of `/docs`."""

from asyncio import wrap_future
from typing import Annotated

from fastapi import APIRouter, Header, Query
from fastapi import Request as Call
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.concurrency import run_in_threadpool
from starlette.responses import PlainTextResponse, Response, StreamingResponse

from tollway.controller.edits import describe_topology
from tollway.controller.operations import describe_drain
from tollway.controller.rest import schemas
from tollway.controller.rest.bodies import (
    LARGEST_NUMBER,
    JsonResponse,
    caller_of,
    if_topology_matches,
    parse_topology,
    read_body,
    require_match,
    service_of,
    tagged,
)
from tollway.controller.rest.schemas import failures
from tollway.controller.rest.streams import live_events, stored_events
from tollway.controller.views import describe_instances

router = APIRouter(responses=failures(401, 403))

_DRAIN = "/v1/datacenters/{name:free_text}/drain"


@router.post("/v1/tick", response_model=schemas.ControllerState, responses=failures(409, 429, 503))
async def tick(call: Call) -> Response:
    """Begin the next slot, and give the state then. Under `billing` only the clock does that."""
    return JsonResponse(await wrap_future(service_of(call).tick()))


@router.get("/v1/state", response_model=schemas.ControllerState)
def read_state(call: Call) -> Response:
    """The slot, the profit, each data centre's use and price, and the health of the network."""
    return JsonResponse(service_of(call).state())


@router.get("/v1/instances", response_model=list[schemas.InstanceState])
def read_instances(call: Call) -> Response:
    """Each instance of a `per_instance` program, with its request and its use of CPU and memory."""
    return JsonResponse(describe_instances(service_of(call).transactions))


@router.get(
    "/v1/topology", responses={200: {"content": {"application/json": {"schema": schemas.SCENARIO}}}}
)
def read_topology(call: Call) -> Response:
    """The network, in the form of a scenario file, with every id and port spelled out."""
    shown = describe_topology(service_of(call).scenario)
    require_match(call, shown, "the topology")
    return tagged(shown)


@router.put(
    "/v1/topology",
    response_model=schemas.TopologyChange,
    responses={409: {"model": schemas.StrandedFailure, "description": "It would strand requests."}}
    | failures(412, 413, 422, 429, 503),
    openapi_extra=schemas.SCENARIO_BODY,
)
async def put_topology(
    call: Call,
    dry_run: Annotated[bool, Query(description="Only report what would happen.")] = False,
    force: Annotated[bool, Query(description="Apply it even if it strands requests.")] = False,
) -> Response:
    """Replace the scenario, given as JSON or YAML, while requests go on running."""
    scenario = await run_in_threadpool(parse_topology, await read_body(call))
    editing = service_of(call).edit(
        scenario, dry_run=dry_run, force=force, only_if=if_topology_matches(call)
    )
    return JsonResponse(await wrap_future(editing))


@router.get(_DRAIN, response_model=schemas.Drain, responses=failures(404, 422))
def read_drain(call: Call, name: str) -> Response:
    """Whether a data centre is drained, and which requests cannot leave it. Nothing moves."""
    return JsonResponse(describe_drain(service_of(call).transactions, name))


@router.post(_DRAIN, response_model=schemas.Drain, responses=failures(404, 422, 429, 503))
async def start_drain(call: Call, name: str) -> Response:
    """Move what can move out of a data centre, and place nothing new there."""
    return JsonResponse(await wrap_future(service_of(call).drain(name, True)))


@router.delete(_DRAIN, response_model=schemas.Drain, responses=failures(404, 422, 429, 503))
async def end_drain(call: Call, name: str) -> Response:
    """Let a drained data centre take requests again."""
    return JsonResponse(await wrap_future(service_of(call).drain(name, False)))


@router.get("/v1/history", response_model=list[schemas.Profit])
def read_history(call: Call) -> Response:
    """The profit at the end of each slot, thinned to about 1,000 points, and then the present."""
    transactions = service_of(call).transactions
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
        int | None, Query(ge=0, le=LARGEST_NUMBER, description="The last event already seen.")
    ] = None,
    follow: Annotated[bool, Query(description="False: the stored events, as JSON Lines.")] = True,
    recent: Annotated[
        int | None,
        Query(ge=0, le=LARGEST_NUMBER, description="Without `after`: begin this many events back."),
    ] = None,
    last_event_id: Annotated[int | None, Header(ge=0, le=LARGEST_NUMBER)] = None,
) -> Response:
    """Server-sent events from now on, or from a given number. They are numbered from 1."""
    service = service_of(call)
    after = after if last_event_id is None else last_event_id
    last = service.transactions.committed.totals.events
    if after is None and recent is not None:
        after = max(last - recent, 0)
    if not follow:
        return StreamingResponse(
            stored_events(service, caller_of(call), after or 0), 200, None, "application/x-ndjson"
        )
    events = live_events(service, caller_of(call), last if after is None else min(after, last))
    return StreamingResponse(events, 200, {"Cache-Control": "no-store"}, "text/event-stream")


@router.get("/healthz", responses=failures(503))
async def check_health(call: Call) -> Response:
    """200 while the controller takes requests and its slots pass. It needs no token."""
    if problem := service_of(call).problem():
        return JsonResponse({"detail": problem}, 503)
    return JsonResponse({"status": "ok"})


@router.get("/readyz", responses=failures(503))
async def check_readiness(call: Call) -> Response:
    """200 on the controller that takes changes, and 503 on a standby. It needs no token."""
    if service_of(call).stopping.is_set():
        return JsonResponse({"detail": "the controller is stopping"}, 503)
    return JsonResponse({"status": "ok"})


@router.get("/metrics", response_class=PlainTextResponse)
def read_metrics(call: Call) -> Response:
    """Metrics for Prometheus."""
    return Response(
        generate_latest(service_of(call).transactions.metrics.registry),
        media_type=CONTENT_TYPE_LATEST,
    )
