"""The web application: routes, guard, and the status that each failure gets."""

import logging
from importlib.metadata import version

from fastapi import Depends, FastAPI, Request
from fastapi.exceptions import RequestValidationError
from starlette.requests import ClientDisconnect
from starlette.responses import Response
from starlette.routing import Match

from tollway.admission.amendments import AmendmentRefused
from tollway.admission.edits import EditRefused
from tollway.admission.moves import MoveRefused
from tollway.controller.dashboard import mount_dashboard
from tollway.controller.dataplane import DataplaneError
from tollway.controller.edits import as_problems
from tollway.controller.failures import (
    Busy,
    Conflict,
    Forbidden,
    NotFound,
    Outdated,
    TooLarge,
    Unavailable,
)
from tollway.controller.records import Json
from tollway.controller.rest import (
    customer_view,
    invoice_routes,
    network_routes,
    request_routes,
    token_routes,
)
from tollway.controller.rest.bodies import JsonResponse, customer_of
from tollway.controller.rest.guard import Guard, HeadAsGet, authorize
from tollway.controller.rest.schemas import posted_models
from tollway.controller.service import Service
from tollway.errors import InputError, TollwayError, quoted

log = logging.getLogger(__name__)

_STATUSES: dict[type[Exception], int] = {
    Forbidden: 403,
    NotFound: 404,
    Conflict: 409,
    MoveRefused: 409,
    AmendmentRefused: 409,
    EditRefused: 409,
    Outdated: 412,
    TooLarge: 413,
    InputError: 422,
    Busy: 429,
    DataplaneError: 503,
    Unavailable: 503,
}


class _Api(FastAPI):
    def openapi(self) -> Json:
        document = super().openapi()
        document["components"]["schemas"] |= posted_models()
        document["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        document["security"] = [{}, {"token": []}]
        return document


def build_app(service: Service, token: str | None) -> FastAPI:
    app = _Api(
        title="Tollway",
        summary="Admits NFV requests for the most profit, and steers their packets.",
        version=version("tollway"),
        dependencies=[Depends(authorize)],
        docs_url=None,
        redoc_url=None,
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.service, app.state.is_open = service, not token
    app.include_router(request_routes.router)
    app.include_router(invoice_routes.router)
    app.include_router(network_routes.router)
    app.include_router(token_routes.router)
    mount_dashboard(app)
    app.add_middleware(HeadAsGet)
    app.add_middleware(Guard, token=token, tokens=service.tokens)
    app.add_exception_handler(405, _explain_method)
    app.add_exception_handler(TollwayError, _explain)
    app.add_exception_handler(RequestValidationError, _explain_parameter)
    app.add_exception_handler(ClientDisconnect, _explain_nothing)
    app.add_exception_handler(Exception, _explain_crash)
    return app


async def _explain(call: Request, error: Exception) -> Response:
    status = next((code for kind, code in _STATUSES.items() if isinstance(error, kind)), 500)
    if status >= 500:
        # The trace of a plug-in's own exception is what its author needs.
        cause = error.__cause__ if status == 500 else None
        log.error("%s %s: %s", call.method, quoted(call.scope["path"]), error, exc_info=cause)
    headers = {"Retry-After": "1"} if status in (429, 503) else None
    body: Json = {"detail": str(error)}
    if customer := customer_of(call):
        body, own_id = customer_view.failure(error), call.path_params.get("id", "")
        body["detail"] = body["detail"].replace(quoted(own_id + customer.suffix), quoted(own_id))
    elif isinstance(error, EditRefused):
        body["stranded"] = as_problems(error.stranded)
    elif isinstance(error, AmendmentRefused):
        body |= {"reason": error.reason, "acceptable_payment": error.acceptable_payment}
    return JsonResponse(body, status, headers)


async def _explain_method(call: Request, error: Exception) -> Response:
    """The router's own answer names only the method of the first route with this path."""

    def is_allowed(method: str) -> bool:
        scope = {"type": "http", "path": call.scope["path"], "method": method, "headers": []}
        return any(route.matches(scope)[0] == Match.FULL for route in call.app.routes)

    is_file = call.scope["path"].startswith("/static/")
    methods = ["GET"] if is_file else filter(is_allowed, ("GET", "POST", "PUT", "PATCH", "DELETE"))
    allowed = ", ".join(methods).replace("GET", "GET, HEAD")
    return JsonResponse({"detail": f"this path takes only {allowed}"}, 405, {"Allow": allowed})


async def _explain_parameter(call: Request, error: Exception) -> Response:
    assert isinstance(error, RequestValidationError)
    finding = error.errors()[0]
    cause = finding["msg"].replace("Input should", "should")
    return JsonResponse(
        {"detail": f"{finding['loc'][-1]}: {cause}, not {quoted(finding['input'])}"}, 422
    )


async def _explain_crash(call: Request, error: Exception) -> Response:
    """The HTTP server logs the trace."""
    return JsonResponse({"detail": f"internal error: {type(error).__name__}; see the log"}, 500)


async def _explain_nothing(call: Request, error: Exception) -> Response:
    return Response(status_code=400)
