"""A small client of the REST API."""

import json
import ssl
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self
from urllib.parse import quote

import httpx

from tollway.errors import InputError, TollwayError, quoted
from tollway.topology.scenario import Scenario
from tollway.validation import validated

_BAD_INPUT = (404, 409, 413, 422)


class Client:
    """Raises `InputError` where the controller blames the call, and else `TollwayError`."""

    def __init__(
        self,
        url: str,
        token: str | None = None,
        authority: Path | None = None,
        timeout: float | None = None,
    ) -> None:
        """Without `timeout`, in seconds, a call waits as long as the controller's solver takes."""
        self.url = url if "://" in url else f"http://{url}"
        try:
            self._http = httpx.Client(
                base_url=self.url,
                headers={"Authorization": f"Bearer {token}"} if token else None,
                verify=self.url.startswith("https")
                and ssl.create_default_context(cafile=authority),
                timeout=httpx.Timeout(timeout, connect=10),
                trust_env=False,
            )
        except httpx.InvalidURL as error:
            raise InputError(f"{quoted(url)} is not a URL: {error}") from None
        except UnicodeError:
            raise InputError("a URL and a token are written in ASCII") from None
        except OSError as error:
            raise InputError(f"{authority}: not a PEM certificate: {error.strerror}") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._http.close()

    def post(self, requests: Mapping[str, Any] | Sequence[Mapping[str, Any]]) -> Any:
        """One request's decision, or a list's decisions."""
        return self.call("POST", "/v1/requests", requests)

    def read(self, request_id: str) -> Any:
        return self.call("GET", _path_of(request_id))

    def end(self, request_id: str) -> Any:
        return self.call("DELETE", _path_of(request_id))

    def migrate(self, request_id: str, datacenter: str, **which: str | int) -> Any:
        """`which` is `function=NAME` or `position=N`, to move one function of a chain."""
        body = {"datacenter": datacenter, **which}
        return self.call("POST", f"{_path_of(request_id)}/migrate", body)

    def quote(self, requests: Mapping[str, Any] | Sequence[Mapping[str, Any]]) -> Any:
        """What `post` would answer now. Nothing changes."""
        return self.call("POST", "/v1/quotes", requests)

    def amend(self, request_id: str, **changes: object) -> Any:
        """`changes` are `duration`, `bandwidth`, `config` and `payment`."""
        return self.call("PATCH", _path_of(request_id), changes)

    def trace(self, request_id: str) -> Any:
        return self.call("GET", _path_of(request_id, "traces"))

    def tick(self) -> Any:
        return self.call("POST", "/v1/tick")

    def state(self) -> Any:
        return self.call("GET", "/v1/state")

    def scenario(self) -> Scenario:
        return validated(Scenario, self.call("GET", "/v1/topology"), self.url)

    def events(self, after: int = 0) -> list[Any]:
        """The stored events."""
        with self._explaining():
            answer = self._send("GET", f"/v1/events?follow=false&after={after}")
            return [json.loads(line) for line in answer.content.splitlines()]

    def call(self, method: str, path: str, body: object = None) -> Any:
        with self._explaining():
            return self._send(method, path, body).json()

    def _send(self, method: str, path: str, body: object = None) -> httpx.Response:
        answer = self._http.request(method, path, json=body)
        if not answer.is_success:
            failure = InputError if answer.status_code in _BAD_INPUT else TollwayError
            raise failure(
                f"the controller answered {answer.status_code}: {answer.json()['detail']}"
            )
        return answer

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except httpx.HTTPError as error:
            raise TollwayError(f"no answer from a controller at {self.url}: {error}") from None
        except (json.JSONDecodeError, UnicodeError, KeyError, TypeError):
            raise TollwayError(f"what answers at {self.url} is not a Tollway controller") from None


def _path_of(request_id: str, collection: str = "requests") -> str:
    return f"/v1/{collection}/" + quote(request_id, safe="").replace(".", "%2E")
