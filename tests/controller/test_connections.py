"""Silent, slow and many clients, the methods of HTTP, and a log that they cannot flood."""

import json
import logging
import socket
import time
from contextlib import ExitStack, suppress

import pytest

from tests.controller.openflow.rig import Rig, make_tls
from tests.controller.openflow.scripted import ScriptedSwitch
from tests.controller.running import Api, Controller, request, serving
from tests.support import make_scenario
from tests.testbed.support import wait_until
from tollway.controller import logs
from tollway.controller.rest import connections
from tollway.controller.server import Access

POST = b"POST /v1/requests HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n"


@pytest.fixture(autouse=True)
def quick_seconds(monkeypatch):
    monkeypatch.setattr(connections, "_SWEEP_SECONDS", 0.02)


def connect(api):
    return socket.create_connection((api.base_url.host, api.base_url.port), timeout=60)


def read_to_the_end(client):
    with client.makefile("rb") as stream, suppress(ConnectionError):
        return stream.read()
    return b""


@pytest.mark.parametrize(
    "sent",
    [b"", b"\r\n", b"GET /healthz HTTP/1.1\r\nHo", POST % 50 + b"{", POST % 2 + b"[]\r\n"],
)
def test_a_client_that_falls_silent_is_closed(api, sent):
    with connect(api) as client:
        client.sendall(sent)
        assert read_to_the_end(client).startswith(b"HTTP/1.1 200") == (b"[]" in sent)


@pytest.mark.parametrize("start", [b"GET /healthz HTTP/1.1\r\nX: ", POST % 100_000])
def test_a_client_that_drips_is_closed(api, start):
    with connect(api) as client, pytest.raises(ConnectionError):
        client.sendall(start)
        for _ in range(6_000):
            client.sendall(b" ")
            time.sleep(0.01)


def test_a_silent_tls_client_is_closed(tmp_path):
    tls = make_tls(tmp_path / "tls")
    with serving(access=Access(certificate=tls.certificate, key=tls.key)) as api:
        with connect(api) as client:
            assert read_to_the_end(client) == b""
        assert api.get("/healthz").is_success


def test_a_client_that_does_not_read_is_closed(api, caplog):
    caplog.set_level(logging.DEBUG, connections.__name__)
    with connect(api) as client:
        call = b"GET /static/swagger/swagger-ui-bundle.js HTTP/1.1\r\nHost: localhost\r\n\r\n"
        client.sendall(call * 30)
        wait_until(lambda: f"slow HTTP connection from {client.getsockname()}" in caplog.text)


def test_a_steady_upload_and_a_quiet_event_stream_outlast_the_timeouts(api):
    body = json.dumps(request("slow")).encode()
    with api.stream("GET", "/v1/events") as events, connect(api) as client:
        client.sendall(POST % (len(body) + 200 * 10_000))
        for _ in range(200):
            client.sendall(b" " * 10_000)
            time.sleep(0.01)
        client.sendall(body)
        assert client.recv(12) == b"HTTP/1.1 201"
        assert any('"slow"' in line for line in events.iter_lines())


def test_silent_clients_take_neither_the_api_nor_the_stores_files(tmp_path):
    few_files = ["prlimit", "--nofile=256:256"]
    with Controller(tmp_path, "--dry-run", prefix=few_files) as controller, ExitStack() as stack:
        for _ in range(400):
            stack.enter_context(connect(controller.api))
        with Api(controller.url) as api:
            assert api.get("/healthz").is_success and api.decide(request("r"))["admitted"]
            assert api.read("requests/r")["state"] == "active"
    assert len(controller.log) < 120 and "Too many open files" not in "".join(controller.log)


def test_silent_connections_do_not_keep_a_switch_out():
    rig = Rig(make_scenario([("s1", "s2")], ["s2"]))
    with ExitStack() as stack:
        stack.callback(rig.fabric.stop)
        for _ in range(200):
            stack.enter_context(socket.create_connection(rig.address))
        for dpid in (1, 2):
            ScriptedSwitch(socket.create_connection(rig.address), dpid)
        rig.wait_until_ready()


def test_repeated_warnings_are_counted_and_others_pass(capfd, monkeypatch):
    monkeypatch.setattr(logs, "_FLUSH_SECONDS", 60)
    log = logging.getLogger("tollway.test")
    with logs.logging_to_stderr("warning"):
        for number in range(1_000):
            log.warning("again %d", number)
        log.warning("something else")
    logging.getLogger("tollway").setLevel(logging.NOTSET)
    *repeats, other, summary = capfd.readouterr().err.splitlines()
    assert len(repeats) == 100 and other.endswith("something else")
    assert summary.endswith("900 more lines like this one were left out: again 999")


@pytest.mark.parametrize(
    "path",
    ["/", "/healthz", "/static/main.js", "/v1/topology", "/v1/requests/r", "/v1/requests/none"],
)
def test_head_answers_as_get_does(api, path):
    api.decide(request("r"))
    head, got = api.head(path), api.get(path)
    for answer in (head, got):
        del answer.headers["date"]
    assert (head.status_code, head.headers, head.content) == (got.status_code, got.headers, b"")


def test_head_leaves_no_stream_running(api):
    assert api.head("/v1/events").headers["content-type"].startswith("text/event-stream")
    assert api.head("/v1/usage?format=csv").is_success and api.get("/healthz").is_success
    wait_until(lambda: not api.service.transactions.watchers)


def test_allow_names_every_method_of_a_path(api):
    for path, allowed in {
        "/v1/requests": "GET, HEAD, POST",
        "/v1/requests/r": "GET, HEAD, PATCH, DELETE",
        "/v1/topology": "GET, HEAD, PUT",
        "/v1/datacenters/dc1/drain": "GET, HEAD, POST, DELETE",
        "/static/main.js": "GET, HEAD",
    }.items():
        answer = api.options(path)
        assert (answer.status_code, answer.headers["allow"]) == (405, allowed)
    assert api.head("/v1/tick").status_code == 405 and api.read("state")["slot"] == 0
