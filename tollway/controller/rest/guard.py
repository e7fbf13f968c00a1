"""What a call passes before its route: the token, checks that keep web pages out, and HEAD."""

from hmac import compare_digest
from ipaddress import ip_address
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from tollway.errors import quoted

_WITHOUT_DATA = ("/", "/docs", "/openapi.json", "/healthz", "/favicon.ico")
_WITH_ETAG = ("/v1/topology", "/v1/requests/", "/static/")


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class Guard:
    def __init__(self, app: ASGIApp, token: str | None) -> None:
        self._app, self._token = app, token

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        refusal = self._refusal(scope) if scope["type"] == "http" else None
        await (refusal or self._app)(scope, receive, send)

    def _refusal(self, scope: Scope) -> JSONResponse | None:
        headers, path = Headers(scope=scope), scope["path"]
        host, origin = headers.get("host", "localhost"), headers.get("origin")
        # A page can point its own name at this machine, but it cannot know the token.
        if not self._token and not is_loopback(_host_name(host)):
            detail = f"without a token only loopback names are served, not the Host {quoted(host)}"
            return JSONResponse({"detail": detail}, 403)
        if origin is not None and origin.lower().partition("://")[2] != host.lower():
            return JSONResponse({"detail": f"pages from {quoted(origin)} may not call this"}, 403)
        if self._token and path not in _WITHOUT_DATA and not path.startswith("/static/"):
            scheme, _, given = headers.get("authorization", "").partition(" ")
            if scheme.lower() != "bearer" or not compare_digest(
                given.strip().encode(), self._token.encode()
            ):
                detail = "send this controller's token as 'Authorization: Bearer TOKEN'"
                return JSONResponse({"detail": detail}, 401, {"WWW-Authenticate": "Bearer"})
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
