"""The shapes of bodies and answers, for the OpenAPI document."""

from typing import Annotated, Literal

from pydantic import BaseModel, Field
from pydantic.json_schema import models_json_schema

from tollway.admission.requests import MAX_CHAIN, Request
from tollway.controller.limits import MAX_BATCH
from tollway.controller.records import Json, State
from tollway.topology.scenario import Name, Record

_SCHEMAS = "#/components/schemas/"
_FAILURES = {
    401: "The token is missing or wrong.",
    403: "The Host or the Origin is foreign.",
    404: "No request has this id.",
    409: "It clashes with what was decided before.",
    413: "The body or the list is too large.",
    422: "The input is invalid.",
    429: "The queue is full.",
    503: "A switch or the disk failed, and the change was undone.",
}


class Move(Record):
    """Without `function` or `position`, all functions of a chain move."""

    datacenter: Name
    function: Name | None = None
    position: Annotated[int, Field(ge=0, lt=MAX_CHAIN, strict=True)] | None = None


class Failure(BaseModel):
    detail: str


class Placement(BaseModel):
    function: str
    datacenter: str
    instance: Literal["existing", "new"]


class Steered(BaseModel):
    """The packets that belong to an admitted request."""

    protocol: str
    source_ip: str
    destination_ip: str
    source_port: int | None
    destination_port: int | None


class Counts(BaseModel):
    packets: int
    bytes: int
    reply_packets: int
    reply_bytes: int


class Decision(BaseModel):
    id: str
    admitted: bool
    profit: float
    reason: str | None
    detail: str | None = Field(None, description="A refusal's cause, with the numbers.")
    acceptable_payment: float | None = Field(None, description="What would have been admitted.")
    placements: list[Placement]
    path: list[str]
    match: Steered | None
    slot: int = Field(description="When it was decided.")
    end: int | None = Field(description="The first slot after its duration.")
    state: State
    source: str
    destination: str
    function: str | list[str]
    bandwidth: float
    duration: int
    payment: float | None = None
    max_delay: float | None = None
    traffic: Counts | None = Field(None, description="When one live request is read.")


class Page(BaseModel):
    total: int
    offset: int
    limit: int
    requests: list[Decision]


class DatacenterState(BaseModel):
    name: str
    capacity: float
    used: float
    price: float | None
    live: dict[str, int]
    idle: dict[str, int]


class SwitchState(BaseModel):
    name: str
    ready: bool
    problem: str | None
    limitations: list[str] = Field(description="What it cannot do, and what happens instead.")


class ControllerState(BaseModel):
    slot: int
    profit: float
    active: int
    interrupted: int
    admitted: int
    refused: int
    migrations: int
    last_event: int
    dataplane: str
    openflow_port: int | None
    algorithm: str
    policy: str
    slot_seconds: float
    datacenters: list[DatacenterState]
    failed_links: list[list[str]]
    switches: list[SwitchState]


class Profit(BaseModel):
    slot: int
    profit: float


def failures(*statuses: int) -> dict[int | str, Json]:
    return {status: {"model": Failure, "description": _FAILURES[status]} for status in statuses}


def posted_models() -> Json:
    """The routes read their own bodies, so FastAPI does not know these."""
    _, schemas = models_json_schema(
        [(Request, "validation"), (Move, "validation")], ref_template=_SCHEMAS + "{model}"
    )
    definitions: Json = schemas["$defs"]
    return definitions


def _body(schema: Json, example: Json) -> Json:
    content = {"application/json": {"schema": schema, "example": example}}
    return {"requestBody": {"required": True, "content": content}}


_REQUEST = {"$ref": f"{_SCHEMAS}Request"}
REQUESTS_BODY = _body(
    {"anyOf": [_REQUEST, {"type": "array", "items": _REQUEST, "maxItems": MAX_BATCH}]},
    {"source": "s1", "destination": "s3", "function": "firewall", "bandwidth": 10, "duration": 5},
)
MOVE_BODY = _body({"$ref": f"{_SCHEMAS}Move"}, {"datacenter": "dc2"})
