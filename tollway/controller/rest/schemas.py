"""The shapes of bodies and answers, for the OpenAPI document."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field, create_model
from pydantic.json_schema import models_json_schema
from typing_extensions import get_type_hints

from tollway.admission.requests import MAX_CHAIN, Request
from tollway.controller.limits import MAX_BATCH
from tollway.controller.records import AmendmentBody, ControllerDecision, Json, State
from tollway.controller.tokens import TokenBody
from tollway.topology.scenario import Name, Record, Scenario

_SCHEMAS = "#/components/schemas/"
_FAILURES = {
    401: "The token is missing or wrong.",
    403: "The token's role does not allow it, or the Host or the Origin is foreign.",
    404: "No request, data centre or token has this name.",
    409: "It clashes with what was decided before.",
    412: "`If-Match` is not the present ETag.",
    413: "The body or the list is too large.",
    422: "The input is invalid.",
    429: "The queue is full, or a customer is at its limit.",
    503: "A switch or the disk failed, and the change was undone.",
}
_MEANINGS = {
    "revenue": "What the customer pays.",
    "detail": "A refusal's cause, with the numbers.",
    "acceptable_payment": "A payment that is admitted now.",
    "slot": "When it was decided.",
    "delay": "Milliseconds on its links and in its functions. Null if the scenario has no delays.",
    "end": "The first slot after its duration.",
    "start_time": "Under `billing`: when it began or is to begin, in UTC.",
    "end_time": "Under `billing`: when it ends or ended, or when a subscription is next renewed.",
}
_BOTH_WAYS = "From the first end to the second, and back."


class Migration(Record):
    """Without `function` or `position`, all functions of a chain move."""

    datacenter: Name
    function: Name | None = None
    position: Annotated[int, Field(ge=0, lt=MAX_CHAIN, strict=True)] | None = None
    pin: Annotated[bool, Field(strict=True)] | None = Field(
        None, description="True keeps policies from moving the request, and false lets them again."
    )


class Failure(BaseModel):
    detail: str


class CountedTraffic(BaseModel):
    """What the first switch in each direction let through, and dropped as above the bandwidth."""

    packets: int | None = Field(description="Each count is null if the switch has not given it.")
    bytes: int | None
    reply_packets: int | None
    reply_bytes: int | None
    dropped_packets: int | None
    dropped_bytes: int | None
    dropped_reply_packets: int | None
    dropped_reply_bytes: int | None


class Placement(BaseModel):
    function: str
    datacenter: str | None = Field(description="Null if an edit has removed the instance.")
    instance: Literal["existing", "new"] | None = Field(None, description="Not for customers.")


def _answer_fields() -> Json:
    """An answer holds the fields of its request, and over them those of its decision."""
    posted = Request.model_fields.items()
    fields = {name: (each.annotation, each.default) for name, each in posted}
    for name, kind in get_type_hints(ControllerDecision).items():
        default = ... if name in ControllerDecision.__required_keys__ else None
        fields[name] = kind, Field(default, description=_MEANINGS.get(name))
    return fields | {
        "id": (str | None, ...),
        "profit": (float, Field(None, description="Customers do not see it.")),
        "placements": (list[Placement], ...),
    }


Quote: Any = create_model("Quote", **_answer_fields())


class Decision(Quote):  # type: ignore[misc]
    id: str
    state: State
    cause: str | None = Field(None, description="Why it is interrupted.")
    pinned: bool = Field(False, description="Whether policies must leave it where it is.")
    traffic: CountedTraffic | None = Field(None, description="When one live request is read.")


class Page(BaseModel):
    total: int
    offset: int
    limit: int
    requests: list[Decision]


class _Earnings(BaseModel):
    id: str
    customer: str | None
    state: State
    start: str | None = Field(description="When it was admitted, in UTC.")
    end: str | None = Field(description="When it ended; null while it runs.")
    slots_served: float = Field(description="Whole, unless the scenario has `billing`.")
    slots_interrupted: float
    revenue: float = Field(description="Of the slots served.")
    costs: float | None = Field(None, description="Not for customers.")
    earned: float | None = Field(None, description="Revenue less costs. Not for customers.")


class UsageRecord(CountedTraffic, _Earnings):
    """What one admitted request has used and earned so far."""


class UsageTotals(BaseModel):
    records: int
    slots_served: float
    slots_interrupted: float
    revenue: float
    costs: float | None = Field(None, description="Not for customers.")
    earned: float | None = Field(None, description="Not for customers.")


class InvoiceLine(BaseModel):
    """A span of time in which one request was served at one price."""

    request: str
    function: str
    bandwidth: float
    start: str
    end: str
    seconds: float
    price_per_slot: float
    amount: str = Field(description="A decimal number, such as `12.30`.")


class Invoice(BaseModel):
    customer: str | None
    currency: str
    since: str | None
    until: str = Field(description="As asked, or the present time if that is earlier.")
    total: str = Field(description="The exact sum of the lines' amounts.")
    lines: list[InvoiceLine]


class ResourceState(BaseModel):
    capacity: float
    used: float = Field(description="By live and idle instances.")


class DatacenterState(BaseModel):
    name: str
    capacity: float
    used: float
    price: float | None
    drained: bool
    live: dict[str, int]
    idle: dict[str, int]
    shares: dict[str, float] = Field(description="The part of `live` that requests take.")
    resources: dict[str, ResourceState]


class SwitchState(BaseModel):
    name: str
    ready: bool
    problem: str | None
    health: Literal["up", "disconnected", "dead"]
    limitations: list[str] = Field(description="What it cannot do, and what happens instead.")
    repairs: dict[str, int] = Field(
        description="The `missing`, `changed` and `stray` rules, groups and meters put right."
    )
    wrong_vlan_frames: dict[str, int] = Field(
        description="By port, the frames that were dropped because no host there has their VLAN."
    )


class UnknownSwitchState(BaseModel):
    """A connected switch whose datapath id is not in the scenario."""

    dpid: str = Field(description="Hexadecimal, as in `0xa1`.")
    address: str


class LinkState(BaseModel):
    ends: tuple[str, str]
    up: bool
    problem: str | None = Field(description="For wrong cabling: what was expected and found.")
    capacity: float | None
    reserved: tuple[float, float] = Field(description=f"Mbps. {_BOTH_WAYS}")
    measured: tuple[float, float] | None = Field(description=f"Mbps. {_BOTH_WAYS}")
    price: tuple[float, float] | None = Field(description=f"For one Mbps and slot. {_BOTH_WAYS}")


class AccessLinkState(BaseModel):
    """A data centre's link with a `link_capacity`, or a host's port with a `capacity`."""

    ends: tuple[str, str] = Field(description="The data centre or the host, and its switch.")
    kind: Literal["datacenter", "host"]
    capacity: float
    reserved: tuple[float, float] = Field(description=f"Mbps. {_BOTH_WAYS}")


class FunctionHostState(BaseModel):
    datacenter: str
    function: str
    mode: Literal["agent", "wire", "router"]
    health: Literal["up", "unmanaged", "down"] = Field(
        description="An unmanaged one has no agent: it keeps its requests, and takes no new one."
    )
    problem: str | None
    counters: dict[str, int] = Field(description="As last reported, drops and alerts included.")


class InstanceState(BaseModel):
    datacenter: str
    function: str
    state: Literal["live", "idle"]
    number: int = Field(description="A new one for each instance that its agent starts.")
    request: str | None
    problem: str | None = Field(description="Why it has failed, until it is ready again.")
    pid: int | None = Field(description="As its agent sees it. Null while it is not ready.")
    restarts: int
    cpu: float = Field(description="In cores, over the last second.")
    cpu_seconds: float = Field(description="Since its process started.")
    memory_bytes: int
    cpu_limit: float | None = Field(description="In cores. Null where cgroups cannot be used.")
    memory_limit_bytes: int | None


class FailedHost(BaseModel):
    name: str
    problem: str


class ControllerState(BaseModel):
    slot: int
    profit: float = Field(description="Booked at admission, for each request's whole duration.")
    earned: float = Field(description="The profit of the slots served so far.")
    idle_cost: float = Field(description="Paid so far. It is in `profit`, and not in `earned`.")
    active: int
    interrupted: int
    scheduled: int = Field(0, description="Bookings that have yet to start.")
    at_risk: int = Field(0, description="Those of them for which a fault has left no way.")
    admitted: int
    refused: int
    migrations: int
    last_event: int
    topology_version: int = Field(description="Rises whenever `/v1/topology` changes.")
    dataplane: str = Field(description='"mininet" for any real network. See `dataplane_kind`.')
    dataplane_kind: Literal["openflow", "dry-run"]
    openflow_port: int | None
    algorithm: str
    policy: str
    slot_seconds: float
    currency: str | None = Field(None, description="Only under `billing`, like the two times.")
    time: str | None = Field(None, description="The controller's own, which never goes back.")
    slot_end_time: str | None = None
    datacenters: list[DatacenterState]
    links: list[LinkState]
    access_links: list[AccessLinkState]
    failed_links: list[list[str]]
    switches: list[SwitchState]
    unknown_switches: list[UnknownSwitchState]
    function_hosts: list[FunctionHostState]
    instances: list[InstanceState]
    failed_hosts: list[FailedHost]


class Profit(BaseModel):
    slot: int
    profit: float


class Differences(BaseModel):
    """Names; for links, pairs of names."""

    added: list[str | list[str]]
    removed: list[str | list[str]]
    changed: list[str | list[str]]


class RequestProblem(BaseModel):
    id: str
    cause: str


class TopologyChange(BaseModel):
    dry_run: bool
    changed: bool = Field(description="Whether anything but the order differs.")
    prices: Differences
    functions: Differences
    switches: Differences
    links: Differences
    hosts: Differences
    datacenters: Differences
    moved: list[str] = Field(description="Requests that get another route or data centre.")
    stranded: list[RequestProblem] = Field(description="Requests that lose their service.")


class StrandedFailure(Failure):
    stranded: list[RequestProblem]


class AmendmentFailure(Failure):
    reason: str | None = None
    acceptable_payment: float | None = Field(None, description="A new total that would do.")


class Drain(BaseModel):
    datacenter: str
    drained: bool
    moved: list[str] = Field(description="The requests that have left it.")
    staying: list[RequestProblem] = Field(description="Those that cannot leave now.")


class Hop(BaseModel):
    direction: Literal["forward", "reply"]
    kind: Literal["host", "switch", "link", "function"]
    name: str
    packets: int | None = Field(description="How many passed during the trace, where counted.")
    problem: str | None = Field(description="Why packets stop here.")
    unmatched: int | None = Field(
        description="For a host that sent nothing for this request: the other packets that it sent."
    )


class Trace(BaseModel):
    id: str
    state: State
    hops: list[Hop]
    stops_at: Hop | None
    summary: str


def failures(*statuses: int) -> dict[int | str, Json]:
    return {status: {"model": Failure, "description": _FAILURES[status]} for status in statuses}


def posted_models() -> Json:
    """The routes read their own bodies, so FastAPI does not know these."""
    _, schemas = models_json_schema(
        [
            (model, "validation")
            for model in (Request, Migration, AmendmentBody, TokenBody, Scenario)
        ],
        ref_template=_SCHEMAS + "{model}",
    )
    definitions: Json = schemas["$defs"]
    return definitions


def _body(schema: Json, example: Json | None = None) -> Json:
    content = {"application/json": {"schema": schema} | ({"example": example} if example else {})}
    return {"requestBody": {"required": True, "content": content}}


_REQUEST = {"$ref": f"{_SCHEMAS}Request"}
SCENARIO = {"$ref": f"{_SCHEMAS}Scenario"}
REQUESTS_BODY = _body(
    {"anyOf": [_REQUEST, {"type": "array", "items": _REQUEST, "maxItems": MAX_BATCH}]},
    {"source": "s1", "destination": "s3", "function": "firewall", "bandwidth": 10, "duration": 5},
)
MIGRATION_BODY = _body({"$ref": f"{_SCHEMAS}Migration"}, {"datacenter": "dc2"})
AMENDMENT_BODY = _body({"$ref": f"{_SCHEMAS}AmendmentBody"}, {"duration": 10})
TOKEN_BODY = _body({"$ref": f"{_SCHEMAS}TokenBody"}, {"role": "customer", "customer": "north"})
SCENARIO_BODY = _body(SCENARIO)
