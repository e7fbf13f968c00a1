"""The dashboard at `/` and the API's reference at `/docs`: static files that hold no data."""

from importlib.resources import files
from pathlib import Path

from fastapi import FastAPI, Request
from starlette.responses import Response
from starlette.staticfiles import StaticFiles
from starlette.types import Scope

_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)
_NO_HTML_FROM_TEXT = "; require-trusted-types-for 'script'"  # Swagger UI cannot run under it


class _Files(StaticFiles):
    async def get_response(self, path: str, scope: Scope) -> Response:
        response = await super().get_response(path, scope)
        strictest = "" if path == "docs.html" else _NO_HTML_FROM_TEXT
        response.headers["Content-Security-Policy"] = _POLICY + strictest
        response.headers["X-Content-Type-Options"] = "nosniff"
        response.headers["Cache-Control"] = "no-cache"  # an upgrade shows at the next reload
        return response


def mount_dashboard(app: FastAPI) -> None:
    own = _Files(directory=Path(__file__).parent / "static")
    app.mount("/static/swagger", _Files(directory=str(files("fastapi_offline") / "static")))
    app.mount("/static", own)

    @app.get("/", include_in_schema=False)
    async def dashboard(call: Request) -> Response:
        return await own.get_response("index.html", call.scope)

    @app.get("/docs", include_in_schema=False)
    async def reference(call: Request) -> Response:
        return await own.get_response("docs.html", call.scope)
