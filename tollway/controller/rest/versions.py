"""ETags and `If-Match`, with which two operators cannot overwrite each other's changes.

A tag is a digest of what is shown, so it outlasts a restart and needs no storage.
"""

from hashlib import blake2b

import orjson
from starlette.requests import Request as Call

from tollway.controller.edits import describe_topology
from tollway.controller.failures import Outdated
from tollway.controller.records import Json
from tollway.controller.rest.bodies import JsonResponse, service_of
from tollway.controller.service import Precondition
from tollway.errors import quoted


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
        require_match(call, record.as_it_is(), f"request {quoted(request_id)}")

    return check if "if-match" in call.headers else None


def if_topology_matches(call: Call) -> Precondition:
    def check() -> None:
        require_match(call, describe_topology(service_of(call).scenario), "the topology")

    return check if "if-match" in call.headers else None


def _etag(shown: Json) -> str:
    text = orjson.dumps(shown, option=orjson.OPT_SORT_KEYS | orjson.OPT_SERIALIZE_NUMPY)
    return f'"{blake2b(text, digest_size=12).hexdigest()}"'
