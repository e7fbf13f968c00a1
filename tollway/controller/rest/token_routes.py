"""The routes for tokens and for the caller itself. Their docstrings are the text of `/docs`."""

from collections.abc import Callable
from typing import Annotated

from fastapi import APIRouter, Path
from fastapi import Request as Call
from pydantic import BaseModel, Field
from starlette.concurrency import run_in_threadpool
from starlette.responses import Response

from tollway.controller.customers import Customer
from tollway.controller.failures import Conflict
from tollway.controller.rest.bodies import (
    JsonResponse,
    caller_of,
    parse_json,
    read_body,
    service_of,
)
from tollway.controller.rest.schemas import TOKEN_BODY, failures
from tollway.controller.tokens import Role, TokenBody
from tollway.topology.inventory import InventoryHost
from tollway.validation import validated

router = APIRouter(responses=failures(401, 403))


class Token(TokenBody):
    id: str
    created: str


class NewToken(Token):
    token: str = Field(description="Shown only this once.")


class UsableHost(BaseModel):
    name: str
    ip: str | None
    ipv6: str | None = None
    prefixes: list[str]


class OfferedFunction(BaseModel):
    name: str
    size: float = Field(description="GHz for one instance.")
    throughput: float | None = Field(description="Mbps for one instance, if requests share them.")


class ListPrices(BaseModel):
    compute: float = Field(description="For one GHz and one slot.")
    bandwidth: float = Field(description="For one Mbps and one slot.")


class Limits(BaseModel):
    max_requests: int
    calls_per_second: float


class Me(BaseModel):
    role: Role
    customer: str | None
    limits: Limits | None
    sources: list[UsableHost] = Field(description="The hosts from which the caller may send.")
    destinations: list[UsableHost]
    functions: list[OfferedFunction]
    prices: ListPrices
    currency: str | None = Field(description="Null without `billing`.")
    slot: int
    slot_seconds: float


@router.get("/v1/me", response_model=Me)
def read_caller(call: Call) -> Response:
    """The caller's role, and what it can order: its hosts, the functions and the list prices."""
    service, (role, customer, _) = service_of(call), caller_of(call)
    engine, _, inventory, *_ = service.transactions.committed
    scenario = inventory.scenario

    def hosts(may_use: Callable[[Customer, InventoryHost], bool]) -> list[UsableHost]:
        return [
            UsableHost(name=host.name, ip=host.ip, ipv6=host.ipv6, prefixes=list(host.prefixes))
            for host in inventory.hosts.values()
            if customer is None or may_use(customer, host)
        ]

    me = Me(
        role=role,
        customer=customer.name if customer else None,
        limits=Limits.model_validate(customer._asdict()) if customer else None,
        sources=hosts(Customer.may_send_from),
        destinations=hosts(Customer.may_send_to),
        functions=[OfferedFunction(**each.model_dump()) for each in scenario.functions],
        prices=ListPrices(**scenario.prices.model_dump()),
        currency=scenario.billing.currency if scenario.billing else None,
        slot=engine.ledger.slot,
        slot_seconds=service.slot_seconds,
    )
    return JsonResponse(me.model_dump())


@router.post(
    "/v1/tokens",
    status_code=201,
    response_model=NewToken,
    responses=failures(409, 413, 422, 503),
    openapi_extra=TOKEN_BODY,
)
async def create_token(call: Call) -> Response:
    """Make a token for an operator, a viewer or a customer. Only its hash is stored."""
    body = validated(TokenBody, parse_json(await read_body(call)), "body")
    if call.app.state.is_open:
        raise Conflict(
            "this controller lets anybody in as the operator, so a token would limit nobody; "
            "start it with TOLLWAY_TOKEN set"
        )
    made = await run_in_threadpool(service_of(call).tokens.create, body)
    return JsonResponse(made, 201, {"Cache-Control": "no-store"})


@router.get("/v1/tokens", response_model=list[Token])
async def list_tokens(call: Call) -> Response:
    """The tokens that are in force, without their secret texts."""
    return JsonResponse(service_of(call).tokens.listed())


@router.delete("/v1/tokens/{id}", response_model=Token, responses=failures(404, 422, 503))
def revoke_token(call: Call, token_id: Annotated[str, Path(alias="id")]) -> Response:
    """Revoke a token at once. Its open streams end, and its customer's requests go on."""
    service = service_of(call)
    revoked = service.tokens.revoke(token_id)
    service.transactions.wake_watchers()
    return JsonResponse(revoked)
