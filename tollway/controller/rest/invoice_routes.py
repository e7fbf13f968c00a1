"""The route for invoices. Its docstring is the text of `/docs`."""

import re
from typing import Annotated, Literal

from fastapi import APIRouter, Query
from fastapi import Request as Call
from starlette.responses import Response, StreamingResponse

from tollway.controller.invoices import LINE_COLUMNS
from tollway.controller.rest import customer_view, schemas
from tollway.controller.rest.bodies import JsonResponse, customer_of, service_of, whose
from tollway.controller.rest.schemas import failures
from tollway.controller.rest.streams import as_csv
from tollway.errors import InputError, quoted
from tollway.topology.clock import LAST_TIME, parse_time

router = APIRouter(responses=failures(401, 403))

_COLUMNS = "customer", "currency", *LINE_COLUMNS


@router.get(
    "/v1/invoices",
    response_model=list[schemas.Invoice],
    responses={200: {"content": {"text/csv": {}}}} | failures(409, 422, 429, 503),
)
def list_invoices(
    call: Call,
    since: Annotated[str | None, Query(description="Such as 2030-01-01T00:00:00Z.")] = None,
    until: Annotated[str | None, Query(description="The first moment after the period.")] = None,
    customer: Annotated[str | None, Query(description="The exact name.")] = None,
    file_format: Annotated[
        Literal["json", "csv", "excel"] | None,
        Query(alias="format", description="`excel` is CSV with a byte-order mark."),
    ] = None,
) -> Response:
    """An invoice for each customer who was served in the period. It needs `billing`."""
    first, last = _time("since", since, 0), _time("until", until, LAST_TIME)
    if last < first:
        raise InputError(f"until: {quoted(until)} is before since, {quoted(since)}")
    invoices = service_of(call).invoices(first, last, whose(call, customer or None) or None)
    invoices = [customer_view.invoice(customer_of(call), each) for each in invoices]
    accepted = "csv" if "text/csv" in call.headers.get("accept", "") else "json"
    if (file_format or accepted) == "json":
        return JsonResponse(invoices)
    pages = ([invoice | line for line in invoice["lines"]] for invoice in invoices)
    headers = {"Content-Disposition": 'attachment; filename="invoices.csv"'}
    rows = as_csv(pages, _COLUMNS, file_format == "excel")
    return StreamingResponse(rows, 200, headers, "text/csv")


def _time(key: str, text: str | None, default: int) -> int:
    if not text:
        return default
    try:
        # In a URL, the + of an offset that was not escaped arrives as a space.
        return parse_time(re.sub(r"(?<=:\d\d)(\.\d+)? (?=\d\d:\d\d$)", r"\1+", text))
    except ValueError as error:
        raise InputError(f"{key}: {error}") from None
