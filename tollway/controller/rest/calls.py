"""What every route takes from its call."""

from typing import Annotated

from fastapi import Path
from fastapi import Request as Call
from starlette.convertors import PathConvertor, register_url_convertor

from tollway.controller.service import Service

LARGEST_NUMBER = 2**53
RequestId = Annotated[str, Path(alias="id")]


class _FreeText(PathConvertor):
    regex = r"[\s\S]+"  # slashes and line ends too


register_url_convertor("free_text", _FreeText())


def service_of(call: Call) -> Service:
    service: Service = call.app.state.service
    return service
