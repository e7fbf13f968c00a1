"""What a call passes before its route: token, role, limits, checks on web pages, and HEAD."""

import math
from collections import defaultdict
from dataclasses import dataclass
from hmac import compare_digest
from ipaddress import ip_address
from time import monotonic
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.requests import Request as Call
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from tollway.controller.customers import Customer
from tollway.controller.failures import Forbidden
from tollway.controller.limits import CUSTOMER_BURST_SECONDS, CUSTOMER_OPEN_CALLS
from tollway.controller.rest import customer_view
from tollway.controller.tokens import PREFIX, Caller, Tokens
from tollway.errors import quoted

_WITHOUT_DATA = ("/", "/docs", "/openapi.json", "/healthz", "/readyz", "/favicon.ico")
_WITH_ETAG = ("/v1/topology", "/v1/requests/", "/static/")


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


async def authorize(call: Call) -> None:
    """Runs before every route, so that a new one is closed to customers until it is listed."""
    if _is_public(call.scope["path"]):
        return
    role = call.scope["caller"].role
    if role == "viewer" and call.method != "GET":
        raise Forbidden("a viewer's token can only read")
    if role == "customer" and call.scope["route"].name not in customer_view.ROUTES:
        raise Forbidden("a customer's token cannot do this")


def _is_public(path: str) -> bool:
    return path in _WITHOUT_DATA or path.startswith("/static/")


@dataclass
class _Allowance:
    """A token bucket of calls. All tokens of a customer share one."""

    calls: float = math.inf
    counted_at: float = 0.0
    open_calls: int = 0

    def take(self, customer: Customer) -> JSONResponse | None:
        """Count a call, or refuse it."""
        rate, now = customer.calls_per_second, monotonic()
        most = max(rate * CUSTOMER_BURST_SECONDS, 1)
        self.calls, self.counted_at = min(self.calls + (now - self.counted_at) * rate, most), now
        if self.calls < 1:
            wait = {"Retry-After": str(math.ceil((1 - self.calls) / rate))}
            return JSONResponse({"detail": f"your limit is {rate:g} calls a second"}, 429, wait)
        if self.open_calls >= CUSTOMER_OPEN_CALLS:
            detail = f"your limit is {CUSTOMER_OPEN_CALLS} calls and streams at a time"
            return JSONResponse({"detail": detail}, 429, {"Retry-After": "1"})
        self.calls -= 1
        return None


class _Revoked(Exception):
    """The rest of an answer must not be sent."""


class Guard:
    """Puts the `Caller` into the scope."""

    def __init__(self, app: ASGIApp, token: str | None, tokens: Tokens) -> None:
        self._app, self._token, self._tokens = app, token, tokens
        self._allowances: dict[str, _Allowance] = defaultdict(_Allowance)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        refusal = self._refusal(scope) if scope["type"] == "http" else None
        if refusal or "caller" not in scope or not scope["caller"].digest:
            await (refusal or self._app)(scope, receive, send)
            return
        allowance = scope.get("allowance") or _Allowance()
        allowance.open_calls += 1
        try:
            await self._until_revoked(scope, receive, send)
        except* _Revoked:
            pass  # The server closes the connection, so a part cannot pass for the whole.
        finally:
            allowance.open_calls -= 1

    async def _until_revoked(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def receive_more() -> Message:
            message = await receive()
            is_cut = message.get("body") and self._tokens.is_revoked(scope["caller"])
            return {"type": "http.disconnect"} if is_cut else message

        async def send_more(message: Message) -> None:
            if message.get("more_body") and self._tokens.is_revoked(scope["caller"]):
                raise _Revoked
            await send(message)

        await self._app(scope, receive_more, send_more)

    def _caller(self, authorization: str) -> Caller | None:
        scheme, _, given = authorization.partition(" ")
        given = given.strip() if scheme.lower() == "bearer" else ""
        if self._token and compare_digest(given.encode(), self._token.encode()):
            return Caller("operator")
        if given.startswith(PREFIX):  # also on an open controller, where a revoked one stays so
            return self._tokens.caller(given)
        return None if self._token else Caller("operator")

    def _refusal(self, scope: Scope) -> JSONResponse | None:
        headers, path = Headers(scope=scope), scope["path"]
        host, origin = headers.get("host", "localhost"), headers.get("origin")
        # A page can point its own name at this machine, but it cannot know the token.
        if not self._token and not is_loopback(_host_name(host)):
            detail = f"without a token only loopback names are served, not the Host {quoted(host)}"
            return JSONResponse({"detail": detail}, 403)
        if origin is not None and origin.lower().partition("://")[2] != host.lower():
            return JSONResponse({"detail": f"pages from {quoted(origin)} may not call this"}, 403)
        if not _is_public(path):
            if (caller := self._caller(headers.get("authorization", ""))) is None:
                detail = "send this controller's token as 'Authorization: Bearer TOKEN'"
                return JSONResponse({"detail": detail}, 401, {"WWW-Authenticate": "Bearer"})
            scope["caller"] = caller
            if caller.customer:
                allowance = scope["allowance"] = self._allowances[caller.customer.name]
                if refusal := allowance.take(caller.customer):
                    return refusal
        if headers.get("if-match", "*") != "*" and not path.startswith(_WITH_ETAG):
            detail = "If-Match cannot hold here: only the topology and each request have an ETag"
            return JSONResponse({"detail": detail}, 412)
        return None


class HeadAsGet:
    """HEAD gets the status and the headers of GET, and ends there, also on an endless stream."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                await send(message)
                await send({"type": "http.response.body"})

        if scope.get("method") == "HEAD":
            await self._app({**scope, "method": "GET"}, receive, send_headers)
        else:
            await self._app(scope, receive, send)


def _host_name(host: str) -> str:
    try:
        return "" if "@" in host else urlsplit(f"//{host}").hostname or ""
    except ValueError:
        return ""
