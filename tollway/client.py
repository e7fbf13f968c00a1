"""A small client of the REST API."""

import json
import ssl
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self
from urllib.parse import quote, urlencode

import httpx

from tollway.errors import InputError, TollwayError, quoted
from tollway.topology.scenario import Scenario
from tollway.validation import validated

_BAD_INPUT = (404, 409, 413, 422)
_NEVER_ARRIVED = httpx.ConnectError, httpx.ConnectTimeout


class Client:
    """Raises `InputError` where the controller blames the call, and else `TollwayError`."""

    def __init__(
        self,
        url: str | Sequence[str],
        token: str | None = None,
        authority: Path | None = None,
        timeout: float | None = None,
    ) -> None:
        """Without `timeout`, in seconds, a call waits as long as the controller's solver takes.

        `url` may be several, as a list or with commas. A call goes on to the next if one cannot be
        reached or answers 503, as a standby does. `self.url` is the one that answered last.
        """
        given = (each.strip() for each in (url.split(",") if isinstance(url, str) else url))
        self._urls = [each if "://" in each else f"http://{each}" for each in given if each]
        if not self._urls:
            raise InputError(f"{quoted(url)} is not a URL")
        self.url = self._urls[0]
        try:
            for each in self._urls:
                httpx.URL(each)
            self._http = httpx.Client(
                headers={"Authorization": f"Bearer {token}"} if token else None,
                verify=any(each.startswith("https") for each in self._urls)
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

    def get(self, path: str, **query: object) -> Any:
        """A value of None is left out of the query."""
        return self.call("GET", _with_query(path, query))

    def download(self, path: str, **query: object) -> bytes:
        """As `get`, for an answer that is not JSON."""
        with self._explaining():
            return self._send("GET", _with_query(path, query)).content

    def call(self, method: str, path: str, body: object = None) -> Any:
        with self._explaining():
            return self._send(method, path, body).json()

    def _send(self, method: str, path: str, body: object = None) -> httpx.Response:
        failures = []
        for url in sorted(self._urls, key=self.url.__ne__):
            try:
                answer = self._http.request(method, url.rstrip("/") + path, json=body)
            except httpx.HTTPError as error:
                failures.append(f"no answer from a controller at {url}: {error}")
                if method == "GET" or isinstance(error, _NEVER_ARRIVED):
                    continue
                break  # The change may have been made, and must not be made twice.
            except (httpx.InvalidURL, ValueError) as error:
                raise InputError(f"this cannot be sent: {error}") from None
            self.url = url
            if answer.is_success:
                return answer
            failures.append(_explain(answer, "" if len(self._urls) == 1 else f" at {url}"))
            if answer.status_code != 503:
                failure = InputError if answer.status_code in _BAD_INPUT else TollwayError
                raise failure(failures[-1])
        raise TollwayError("; ".join(failures))

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except (json.JSONDecodeError, UnicodeError, KeyError, TypeError):
            raise TollwayError(f"what answers at {self.url} is not a Tollway controller") from None


def _explain(answer: httpx.Response, place: str) -> str:
    body = answer.json()
    text = f"the controller{place} answered {answer.status_code}: {body['detail']}"
    if payment := body.get("acceptable_payment"):
        text += f" A payment of {payment:.2f} in all would do."
    return text


def _with_query(path: str, query: Mapping[str, object]) -> str:
    given = urlencode({key: value for key, value in query.items() if value is not None})
    return f"{path}?{given}" if given else path


def _path_of(request_id: str, collection: str = "requests") -> str:
    return f"/v1/{collection}/" + quote(request_id, safe="").replace(".", "%2E")
