"""Who may call the REST API: roles, and the tokens that stand for them."""

import logging
import secrets
from hashlib import sha256
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import Field, field_validator, model_validator

from tollway.admission.requests import customer_name
from tollway.controller.customers import Customer
from tollway.controller.failures import NotFound
from tollway.controller.limits import CUSTOMER_CALLS_PER_SECOND, CUSTOMER_REQUESTS, MAX_BATCH
from tollway.controller.records import Json, timestamp
from tollway.controller.store.state_file import StateFile
from tollway.errors import quoted
from tollway.topology.scenario import Name, Record

log = logging.getLogger(__name__)

Role = Literal["operator", "viewer", "customer"]
PREFIX = "tollway_"
"""Tells a person, or a scanner for leaked secrets, what such a text is."""


class TokenBody(Record):
    """A customer's token names the customer, and may have limits."""

    role: Role
    customer: Name | None = None
    note: Name | None = Field(None, description="What the token is for.")
    max_requests: Annotated[int, Field(ge=0, le=MAX_BATCH, strict=True)] | None = Field(
        None, description=f"Live requests of the customer; by default {CUSTOMER_REQUESTS}."
    )
    calls_per_second: Annotated[float, Field(ge=0.01, le=1e6, strict=True)] | None = Field(
        None, description=f"Of the customer; by default {CUSTOMER_CALLS_PER_SECOND:g}."
    )

    @field_validator("customer")
    @classmethod
    def _tidy_customer(cls, name: str | None) -> str | None:
        return customer_name(name or "") or None

    @model_validator(mode="after")
    def _check_role(self) -> Self:
        if self.role == "customer" and not self.customer:
            raise ValueError("customer: the role `customer` needs the customer's name")
        for key in ("customer", "max_requests", "calls_per_second"):
            if self.role != "customer" and getattr(self, key) is not None:
                raise ValueError(f"{key}: only the role `customer` takes it")
        return self


class Caller(NamedTuple):
    """The identity that every route receives."""

    role: Role
    customer: Customer | None = None
    digest: str | None = None
    """Of its token. The controller's own token has none, and cannot be revoked."""


class Tokens:
    """Any thread may call it. A token has 256 random bits, so a plain hash is enough to hide it."""

    def __init__(self, file: StateFile) -> None:
        self._writer = file.writer
        self._by_digest = file.reader.tokens()

    def __len__(self) -> int:
        return len(self._by_digest)

    def listed(self) -> list[Json]:
        return sorted(self._by_digest.values(), key=lambda each: (each["created"], each["id"]))

    def create(self, body: TokenBody) -> Json:
        """The only answer that ever holds the token."""
        token = PREFIX + secrets.token_urlsafe(32)
        grant = {"id": secrets.token_hex(6), **body.model_dump(), "created": timestamp()}
        if body.customer:
            usual = Customer(body.customer)._asdict()
            grant |= {key: usual[key] for key in grant if grant[key] is None and key in usual}
        self._writer.write_token(_digest(token), grant)
        self._by_digest[_digest(token)] = grant
        whose = f" {quoted(body.customer)}" if body.customer else ""
        log.info("token %s was made for the %s%s", grant["id"], body.role, whose)
        return grant | {"token": token}

    def revoke(self, token_id: str) -> Json:
        for digest, grant in self._by_digest.copy().items():
            if grant["id"] == token_id:
                self._writer.write_token(digest, None)
                self._by_digest.pop(digest, None)
                log.info("token %s was revoked", token_id)
                return grant
        raise NotFound("no token has this id")  # It may be a token, so it is not repeated.

    def caller(self, token: str) -> Caller | None:
        if (grant := self._by_digest.get(digest := _digest(token))) is None:
            return None
        limits = grant["max_requests"], grant["calls_per_second"]
        customer = Customer(grant["customer"], *limits) if grant["role"] == "customer" else None
        return Caller(grant["role"], customer, digest)

    def is_revoked(self, caller: Caller) -> bool:
        return caller.digest is not None and caller.digest not in self._by_digest


def _digest(token: str) -> str:
    return sha256(token.encode()).hexdigest()
