"""What routes take from a call and give back.

A body is JSON whatever its content type, so that plain `curl -d` works. An ETag, with which two
operators cannot overwrite each other's changes, is a digest of what is shown. It therefore outlasts
a restart, and needs no storage.
"""

import asyncio
from codecs import BOM_UTF8
from hashlib import blake2b
from typing import Annotated, Any

import orjson
from fastapi import Depends, Path
from starlette.concurrency import run_in_threadpool
from starlette.convertors import PathConvertor, register_url_convertor
from starlette.requests import Request as Call
from starlette.responses import JSONResponse, Response

from tollway.admission.requests import Request, customer_name
from tollway.controller.customers import Customer
from tollway.controller.edits import describe_topology
from tollway.controller.failures import Forbidden, Outdated, OverLimit, TooLarge
from tollway.controller.limits import CUSTOMER_BODY_BYTES, MAX_BATCH, MAX_BODY_BYTES, MAX_NESTING
from tollway.controller.records import Json
from tollway.controller.rest import customer_view
from tollway.controller.service import Precondition, Service
from tollway.controller.tokens import Caller
from tollway.errors import InputError, quoted
from tollway.formats.requests.headers import field_named
from tollway.formats.scenarios import parse_scenario
from tollway.topology.scenario import Scenario
from tollway.validation import validated

_ITEMS_AT_ONCE = 200
_PARSED_ON_THE_SPOT = 2**14
_MAX_BRACKETS = 16 * MAX_BATCH
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"'))
_REQUEST_KEYS = frozenset(Request.model_fields)
LARGEST_NUMBER = 2**53


class _FreeText(PathConvertor):
    regex = r"[\s\S]+"  # slashes and line ends too


register_url_convertor("free_text", _FreeText())


def service_of(call: Call) -> Service:
    service: Service = call.app.state.service
    return service


def caller_of(call: Call) -> Caller:
    caller: Caller = call.scope["caller"]
    return caller


def customer_of(call: Call) -> Customer | None:
    """The customer to whose own requests the call is confined."""
    return caller_of(call).customer if "caller" in call.scope else None


def whose(call: Call, asked: str | None) -> str | None:
    """The customer to whom a list is narrowed. A customer cannot choose another."""
    asked = asked and customer_name(asked)
    if (own := customer_of(call)) and asked not in (None, own.name):
        raise Forbidden(f"customer: this token is that of {quoted(own.name)}")
    return own.name if own else asked


async def _stored_id(call: Call, request_id: Annotated[str, Path(alias="id")]) -> str:
    if customer := customer_of(call):
        reader = service_of(call).transactions.reader
        return await run_in_threadpool(customer.stored_id, reader, request_id)
    return request_id


RequestId = Annotated[str, Depends(_stored_id)]


def as_seen(call: Call, shown: Json) -> Json:
    """A request for this caller. Its ETag too is made of this, or it would tell the profit."""
    return customer_view.request(customer_of(call), shown)


class JsonResponse(JSONResponse):
    def render(self, content: Any) -> bytes:
        return _encode(content)


async def list_response(items: list[Any]) -> Response:
    """A long list is encoded in parts, between which other callers are served."""
    parts = []
    for start in range(0, len(items), _ITEMS_AT_ONCE):
        parts.append(_encode(items[start : start + _ITEMS_AT_ONCE])[1:-1])
        await asyncio.sleep(0)
    return Response(b"[%s]" % b",".join(parts), media_type="application/json")


def _encode(content: object) -> bytes:
    return orjson.dumps(content, option=orjson.OPT_SERIALIZE_NUMPY)


async def read_body(call: Call) -> bytes:
    limit = CUSTOMER_BODY_BYTES if customer_of(call) else MAX_BODY_BYTES
    too_large = TooLarge(f"the body is larger than the limit of {limit / 2**20:g} MiB")
    if int(call.headers.get("content-length", 0)) > limit:
        raise too_large
    body = bytearray()
    async for chunk in call.stream():
        body += chunk
        if len(body) > limit:
            raise too_large
    return bytes(body)


def parse_json(body: bytes) -> object:
    _limit_structure(body)
    try:
        return orjson.loads(body.removeprefix(BOM_UTF8))
    except orjson.JSONDecodeError as error:
        raise InputError(
            f"the body is not JSON: line {error.lineno}, column {error.colno}: {error.msg}"
        ) from None


def parse_topology(body: bytes) -> Scenario:
    try:
        return parse_scenario(body.decode("utf-8-sig"), "body")
    except UnicodeDecodeError as error:
        raise InputError(f"the body is not UTF-8, at byte {error.start}") from None


async def read_requests(call: Call) -> tuple[list[Request], bool]:
    """The requests, and whether they came as a list."""
    body = await read_body(call)
    if len(body) <= _PARSED_ON_THE_SPOT:
        requests, is_list = _parse_requests(body)
    else:
        requests, is_list = await run_in_threadpool(_parse_requests, body)
    if (customer := customer_of(call)) and len(requests) > 1:
        if len(requests) > (limit := customer.max_requests):
            raise OverLimit(f"{len(requests):,} requests in one call, but your limit is {limit:,}")
        call.scope["allowance"].calls -= len(requests) - 1  # Each of them counts as a call.
    return requests, is_list


def _parse_requests(body: bytes) -> tuple[list[Request], bool]:
    posted = parse_json(body)
    records = posted if isinstance(posted, list) else [posted]
    if len(records) > MAX_BATCH:
        raise TooLarge(f"{len(records):,} requests in one call; the limit is {MAX_BATCH:,}")
    requests = [
        validated(Request, _with_usual_keys(record), f"request {number}")
        for number, record in enumerate(records, 1)
    ]
    return requests, records is posted


def _with_usual_keys(record: object) -> object:
    """A request may name its fields as a file does, such as `chain` for `function`."""
    if not isinstance(record, dict) or record.keys() <= _REQUEST_KEYS or len(record) > 100:
        return record
    renamed = {}
    for key, value in record.items():
        field, unit = field_named(key)
        is_free = field in _REQUEST_KEYS and field not in record and field not in renamed
        renamed[field if is_free and not unit else key] = value
    return renamed


def _limit_structure(body: bytes) -> None:
    """Looks at the brackets outside strings before anything is built from them."""
    unescaped = body.replace(b"\\\\", b"").replace(b'\\"', b"")
    pieces = unescaped.translate(None, _NOT_STRUCTURE).replace(b'""', b"").split(b'"')
    depth = opened = 0
    for bracket in b"".join(pieces[::2]):
        if bracket not in b"[{":
            depth -= 1
        else:
            depth, opened = depth + 1, opened + 1
        if depth > MAX_NESTING:
            raise InputError(f"the body is nested deeper than the limit of {MAX_NESTING}")
        if opened > _MAX_BRACKETS:
            raise TooLarge(
                f"the body holds more than {_MAX_BRACKETS:,} lists and objects; "
                f"a call takes at most {MAX_BATCH:,} requests"
            )
        if depth < 0:
            return


def tagged(shown: Json, status: int = 200, **counts: object) -> JsonResponse:
    """`counts` are shown too, but a packet that passes does not outdate the tag."""
    return JsonResponse(shown | counts, status, {"ETag": _etag(shown)})


def require_match(call: Call, shown: Json, what: str) -> None:
    if "if-match" in call.headers:
        given = {each.strip() for each in ",".join(call.headers.getlist("if-match")).split(",")}
        if given.isdisjoint(("*", _etag(shown))):
            raise Outdated(
                f"{what} has changed since it was read, or If-Match is not its ETag with the "
                "quotes; read it again"
            )


def if_request_matches(call: Call, request_id: str) -> Precondition:
    def check() -> None:
        record = service_of(call).transactions.reader.get(request_id)
        require_match(call, as_seen(call, record.as_it_is()), f"request {quoted(request_id)}")

    return check if "if-match" in call.headers else None


def if_topology_matches(call: Call) -> Precondition:
    def check() -> None:
        require_match(call, describe_topology(service_of(call).scenario), "the topology")

    return check if "if-match" in call.headers else None


def _etag(shown: Json) -> str:
    text = orjson.dumps(shown, option=orjson.OPT_SORT_KEYS | orjson.OPT_SERIALIZE_NUMPY)
    return f'"{blake2b(text, digest_size=12).hexdigest()}"'
