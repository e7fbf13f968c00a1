"""Who may call, and how much."""

import json
import subprocess

import pytest
import schemathesis
from hypothesis import HealthCheck, given, settings
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi.checks import response_schema_conformance

from tests.controller.running import example_with, request, serving
from tests.testbed.support import wait_until
from tollway.client import Client
from tollway.controller.limits import MAX_BATCH, MAX_BODY_BYTES, MAX_NESTING
from tollway.controller.rest import connections
from tollway.controller.server import Access
from tollway.errors import InputError, TollwayError


def test_plain_curl_works(api):
    command = ["curl", "-s", "--noproxy", "*", f"{api.base_url}/v1/requests", "-d"]
    printed = subprocess.check_output([*command, json.dumps(request("a&b=c"))])
    assert json.loads(printed)["id"] == "a&b=c"


def test_a_foreign_page_cannot_drive_the_api(api):
    own = api.base_url.netloc.decode()
    for headers in [
        {"Origin": "https://foreign.example"},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
        {"Host": "foreign.example", "Origin": "http://foreign.example"},
        {"Host": "localhost.foreign.example"},
        {"Host": "127.0.0.1.foreign.example:80"},
    ]:
        assert api.post("/v1/tick", headers=headers).status_code == 403, headers
        assert api.get("/v1/state", headers=headers).status_code == 403, headers
    assert api.read("state")["slot"] == 0
    for headers in [{"Origin": f"http://{own}"}, {"Host": "localhost:9"}, {"Host": "[::1]:9"}]:
        assert api.post("/v1/tick", headers=headers).is_success


def test_a_token_guards_all_that_holds_data():
    with serving(access=Access(token="secret")) as api:
        for given_header in ["", "Bearer", "Bearer secre", "Basic secret", "Bearer é".encode()]:
            for path in ["/v1/state", "/v1/events", "/metrics", "/v1/requests/healthz"]:
                assert api.get(path, headers={"Authorization": given_header}).status_code == 401
        assert api.submit(request()).status_code == 401
        assert api.get("/healthz").is_success
        headers = {"Authorization": "Bearer secret", "Host": "controller.example"}
        assert api.get("/v1/state", headers=headers).json()["admitted"] == 0


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "192.0.2.1", "controller.example"])
def test_any_address_but_loopback_needs_a_token(host):
    with pytest.raises(InputError, match="bearer token"):
        Access(host=host, token="")


def test_https(tmp_path):
    certificate, key = tmp_path / "certificate.pem", tmp_path / "key.pem"
    making = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
    names = ["-addext", "subjectAltName=IP:127.0.0.1", "-out", certificate, "-keyout", key]
    subprocess.run([*making.split(), *names], check=True, capture_output=True)
    with serving(access=Access(certificate=certificate, key=key)) as api:
        assert api.base_url.scheme == "https"
        with Client(str(api.base_url), authority=certificate) as client:
            assert client.post(request())["admitted"]
        with Client(str(api.base_url)) as client, pytest.raises(TollwayError, match="CERTIFICATE"):
            client.state()
    with pytest.raises(InputError, match="PEM"), serving(access=Access(certificate=key, key=key)):
        pass


def test_bodies_past_a_limit_are_refused(api):
    deep = b"[" * (MAX_NESTING + 1) + b"]" * (MAX_NESTING + 1)
    for content, status, said in [
        (b" " * (MAX_BODY_BYTES + 1), 413, "8 MiB"),
        (iter([b" " * 2**20] * 9), 413, "8 MiB"),
        (json.dumps([request()] * (MAX_BATCH + 1)), 413, "20,000"),
        (b"[" + b"[]," * 10**6 + b"[]]", 413, "20,000"),
        (deep, 422, "nested"),
        (b'{"id":' * 10**5, 422, "nested"),
    ]:
        answer = api.post("/v1/requests", content=content)
        assert (answer.status_code, said in answer.json()["detail"]) == (status, True)
    assert api.decide(request('\\"' + "[" * 50 + "\\"))["admitted"]
    assert api.read("state")["admitted"] == 1


def test_one_connection_too_many_is_refused_in_json(api, monkeypatch):
    monkeypatch.setattr(connections, "MAX_CONNECTIONS", 1)
    with api.stream("GET", "/v1/events") as first:
        second = api.get("/v1/state")
    assert (first.status_code, second.status_code) == (200, 503)
    assert "open connections" in second.json()["detail"]
    wait_until(lambda: api.get("/v1/state").is_success)


def test_schemathesis_finds_no_server_error_and_no_answer_outside_the_schemas():
    with serving(policy="priced") as api:
        api.decide([request(name, duration=1000) for name in "0A"])
        document = api.get("/openapi.json").json()
        # Random names would never get past validation, nor random ids to a request.
        fields = document["components"]["schemas"]["Request"]["properties"]
        fields["source"] = fields["destination"] = {"enum": ["s1", "s2", "s3"]}
        fields["function"] = {"enum": ["firewall", "proxy", "nat>ids", ["nat", "nat"]]}
        migration = document["components"]["schemas"]["Migration"]
        migration["properties"]["datacenter"] = {"enum": ["dc2"]}
        # Random scenarios are slow to draw and never valid; the tests of edits draw their own.
        put = document["paths"]["/v1/topology"]["put"]["requestBody"]["content"]
        put["application/json"]["schema"] = {"enum": [example_with(), {"version": 1}]}
        seen = set()
        for result in schemathesis.openapi.from_dict(document).get_all_operations():
            for mode in schemathesis.GenerationMode:
                _try_operation(str(api.base_url), result.ok(), mode, seen)
        assert {200, 201, 404, 422} <= seen
        assert api.read("state")["admitted"] > 2


def _try_operation(url, operation, mode, seen):
    can_be_wrong = operation.body or operation.query
    if mode.is_negative and not can_be_wrong:
        return
    takes_input = can_be_wrong or operation.path_parameters

    @settings(max_examples=15 if takes_input else 1, suppress_health_check=list(HealthCheck))
    @given(operation.as_strategy(generation_mode=mode))
    def call(case):
        if case.path == "/v1/events":  # A stream that follows has no end to wait for.
            case.query = {**(case.query or {}), "follow": "false"}
        response = case.call(base_url=url, timeout=120)
        seen.add(response.status_code)
        case.validate_response(response, checks=[not_a_server_error, response_schema_conformance])

    call()
