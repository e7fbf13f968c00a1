"""Roles and tokens, and all that a customer's token keeps from its holder."""

import json
import logging
import re
from contextlib import ExitStack, contextmanager

import pytest
from fastapi import APIRouter

from tests.controller.running import (
    Api,
    FakeDataplane,
    MachineClock,
    example_with,
    refusing,
    serving,
)
from tests.testbed.support import wait_until
from tollway.controller.dataplane import TraceHop
from tollway.controller.limits import CUSTOMER_OPEN_CALLS
from tollway.controller.records import RequestRecord
from tollway.controller.rest import network_routes
from tollway.controller.server import Access
from tollway.topology.scenario import Scenario

SECRET = "operators-own"
LIST_PRICE = 3 * (4 * 1.8 + 10 * 0.9)
HOSTS = [
    {"name": "office", "switch": "s1", "ip": "172.20.0.1", "customer": "north"},
    {"name": "depot", "switch": "s2", "ip": "172.20.0.2", "customer": " north "},
    {"name": "shop", "switch": "s4", "ip": "172.20.0.3", "customer": "south"},
    {"name": "gateway", "switch": "s3", "ip": "172.20.0.4"},
]
FOR_CUSTOMERS = {
    "GET /healthz", "GET /readyz",
    "GET /v1/me", "GET /v1/events", "GET /v1/usage", "GET /v1/traces/{id}",
    "POST /v1/quotes", "POST /v1/requests", "GET /v1/requests", "GET /v1/requests/{id}",
    "PATCH /v1/requests/{id}", "DELETE /v1/requests/{id}", "GET /v1/invoices",
    "GET /v1/usage/totals",
}  # fmt: skip


def network(**prices):
    data = example_with() | {"hosts": HOSTS}
    return data | {"prices": data["prices"] | prices}


def order(name=None, **fields):
    body = {"source": "office", "destination": "gateway", "function": "firewall"}
    return body | {"bandwidth": 10, "duration": 3} | ({"id": name} if name else {}) | fields


@contextmanager
def selling(data=None, **options):
    """The operator's client. `api.holder(role, customer)` gives one with a new token."""
    scenario = Scenario.model_validate(data or network())
    with serving(scenario, access=Access(token=SECRET), **options) as api, ExitStack() as stack:

        def holder(role, customer=None, **limits):
            body = {"role": role, "customer": customer, **limits}
            made = api.post("/v1/tokens", json=body).raise_for_status().json()
            client = Api(api.base_url, headers={"Authorization": f"Bearer {made['token']}"})
            client.token_id, client.token = made["id"], made["token"]
            return stack.enter_context(client)

        api.headers["Authorization"], api.holder = f"Bearer {SECRET}", holder
        yield api


@pytest.fixture
def api(dataplane):
    with selling(dataplane=dataplane) as api:
        yield api


@pytest.fixture
def north(api):
    return api.holder("customer", "north")


@pytest.fixture
def south(api):
    return api.holder("customer", "south")


def test_every_route_with_every_role_and_a_new_route_is_closed(monkeypatch):
    router = APIRouter()
    router.include_router(network_routes.router)
    router.get("/v1/novelty", name="novelty")(lambda: {})
    monkeypatch.setattr(network_routes, "router", router)
    with selling() as api, Api(api.base_url) as nobody:
        paths = nobody.get("/openapi.json").json()["paths"]
        routes = {f"{method.upper()} {path}" for path in paths for method in paths[path]}
        assert {"GET /v1/novelty", "DELETE /v1/tokens/{id}", "GET /metrics"} < routes
        for client, expected in (
            (nobody, {"GET /healthz", "GET /readyz"}),
            (api.holder("customer", "north"), FOR_CUSTOMERS),
            (api.holder("viewer"), {route for route in routes if route.startswith("GET")}),
            (api.holder("operator"), routes),
        ):
            let_in = set()
            for route in routes:
                method, path = route.split()
                url = re.sub(r"\{\w+\}", "x", path) + "?follow=false"
                for each in (method, "HEAD") if method == "GET" else (method,):
                    if client.request(each, url).status_code not in (401, 403):
                        let_in.add(route)
            assert let_in == expected


def test_a_token_is_shown_once_outlasts_a_restart_and_stays_revoked(tmp_path, caplog):
    caplog.set_level(logging.DEBUG, "tollway")
    with selling(state=tmp_path / "state.db") as api:
        kept, revoked = api.holder("customer", "north"), api.holder("operator")
        assert revoked.delete(f"/v1/tokens/{revoked.token_id}").status_code == 200
        assert revoked.get("/v1/state").status_code == 401
        assert kept.token not in api.delete(f"/v1/tokens/{kept.token}").text
        assert [each["id"] for each in api.read("tokens")] == [kept.token_id]
        written = b"".join(each.read_bytes() for each in tmp_path.iterdir()).decode("latin-1")
        seen = written + api.get("/v1/tokens").text + api.get("/metrics").text + caplog.text
        assert kept.token_id in written
        assert kept.token[-20:] not in seen
    for access in (Access(token=SECRET), Access()):
        with serving(
            Scenario.model_validate(network()), state=tmp_path / "state.db", access=access
        ) as api:
            assert api.get("/v1/me", headers=kept.headers).json()["customer"] == "north"
            assert api.get("/v1/me", headers=revoked.headers).status_code == 401
    assert "any caller is the operator" in caplog.text


def test_an_open_controller_makes_no_token_and_ignores_others():
    with serving() as api:
        assert api.post("/v1/tokens", json={"role": "viewer"}).status_code == 409
        assert api.get("/v1/me", headers={"Authorization": "Bearer x"}).json()["role"] == "operator"


def test_a_bad_token_is_explained(api):
    for body, cause in (
        ({"role": "customer", "customer": " "}, "needs the customer's name"),
        ({"role": "viewer", "customer": "north"}, "only the role `customer`"),
        ({"role": "root"}, "role"),
        ({"role": "customer", "customer": "north", "calls_per_second": 0}, "calls_per_second"),
    ):
        answer = api.post("/v1/tokens", json=body)
        assert answer.status_code == 422
        assert cause in answer.json()["detail"]


@pytest.mark.parametrize("holder", [("viewer",), ("customer", "north")])
def test_revoking_ends_an_open_stream(api, holder):
    client = api.holder(*holder)
    with client.stream("GET", "/v1/events") as stream:
        lines = stream.iter_lines()
        assert next(lines) == ": slot 0"
        api.delete(f"/v1/tokens/{client.token_id}")
        api.decide(order(customer="north"))
        assert not any(lines)


def test_a_body_that_arrives_after_the_revocation_changes_nothing(api, north):
    def slowly():
        yield b" "
        api.delete(f"/v1/tokens/{north.token_id}")
        yield json.dumps(order()).encode()

    assert north.post("/v1/requests", content=slowly()).status_code in (400, 401)
    assert api.read("requests")["total"] == 0


def test_a_customer_is_told_what_it_can_order(north):
    me = north.read("me")
    assert [each["name"] for each in me["sources"]] == ["office", "depot"]
    assert [each["name"] for each in me["destinations"]] == ["office", "depot", "gateway"]
    assert me["prices"] == {"compute": 1.8, "bandwidth": 0.9}
    assert me["functions"][0] == {"name": "firewall", "size": 4, "throughput": None}


def test_a_customer_keeps_to_its_hosts_and_its_name(api, north):
    for path in ("/v1/requests", "/v1/quotes"):
        for key in ("source", "destination"):
            names = "shop", "shoq", "s4"
            answers = [north.post(path, json=[order(), order(**{key: end})]) for end in names]
            assert {each.status_code for each in answers} == {403}
            assert len({each.text.replace(end, "") for each, end in zip(answers, names)}) == 1  # noqa: B905
        assert north.post(path, json=order(source="gateway", destination="depot")).is_client_error
        assert north.post(path, json=order(customer="south")).status_code == 403
    assert api.read("requests")["total"] == 0
    assert north.decide(order("a", destination="depot"))["customer"] == "north"
    assert north.get("/v1/usage?customer=south").status_code == 403

    api.edit(network() | {"hosts": [HOSTS[0] | {"customer": "south"}, *HOSTS[1:]]})
    assert north.amend("a", duration=9).status_code == 403
    assert north.decide(order("a", destination="depot"))["admitted"]  # a retry
    assert north.delete("/v1/requests/a").json()["state"] == "ended"


def play(north):
    """Every answer that a customer gets, with what depends on the clock left out."""
    web = order("web", match={"protocol": "tcp", "destination_port": 80})
    answers = [north.get("/v1/requests/web"), north.get("/v1/traces/web")]
    answers += [north.amend("web", duration=4), north.delete("/v1/requests/web")]
    answers += [north.post("/v1/quotes", json=web), north.submit(web), north.submit(web)]
    answers += [north.submit(web | {"duration": 9}), north.submit(web | {"id": "other"})]
    answers += [north.submit([web | {"id": "web@south", "match": {"protocol": "icmp"}}] * 2)]
    answers += [north.submit(web | {"id": "web@north", "match": {"destination_port": 81}})]
    answers += [north.amend("web", duration=4), north.get("/v1/traces/web")]
    answers += [north.get("/v1/requests/web", headers={"If-Match": '"old"'})]
    answers += [north.delete("/v1/requests/web"), north.amend("web", duration=5)]
    answers += [north.get(f"/v1/requests?search={text}") for text in ("", "shop", "@north", "web")]
    answers += [north.get("/v1/requests?state=active"), north.get("/v1/events?follow=false")]
    answers += [north.get("/v1/usage"), north.get("/v1/usage?format=csv")]
    return [
        (each.status_code, each.headers.get("etag"), re.sub(r"[\d-]{10}T[\d:.]+Z", "", each.text))
        for each in answers
    ]


def test_a_customer_gets_the_same_answers_with_and_without_anothers_requests(api, north, south):
    theirs = [south.decide(order(name, source="shop")) for name in ("web", "web@north", "other")]
    with selling(dataplane=FakeDataplane()) as alone:
        expected = play(alone.holder("customer", "north"))
    assert play(north) == expected
    assert [status for status, *_ in expected[:9]] == [404] * 4 + [200, 201, 201, 409, 409]
    assert "request 'web'" in expected[8][2]
    assert south.read("requests")["requests"] == theirs
    assert api.read("requests/web")["customer"] == "south"
    assert api.read("requests/web@north@north")["customer"] == "north"


def test_the_operators_request_is_the_named_customers_and_no_one_elses(api, north):
    api.decide(order("gift", customer="north"))
    api.decide(order("hidden", match={"destination_port": 80}))
    assert [each["id"] for each in north.read("requests")["requests"]] == ["gift"]
    clash = north.submit(order(match={"destination_port": 80}))
    assert clash.status_code == 409
    assert "hidden" not in clash.text


def test_no_answer_holds_costs_a_new_key_or_the_operators_words(api, north, dataplane, monkeypatch):
    decided = RequestRecord.as_decided
    monkeypatch.setattr(RequestRecord, "as_decided", lambda self: decided(self) | {"novelty": 1})
    hops = [TraceHop("forward", "link", "s1 – s2", 987654, "novelty", 987654)]
    dataplane.trace = lambda name: hops
    answers = [north.submit(order("a")), north.post("/v1/quotes", json=[order()])]
    answers += [north.get("/v1/traces/a"), north.amend("a", bandwidth=20)]
    api.tick()
    dataplane.report(hosts={"gateway": "novelty"})
    api.tick()
    answers += [north.submit(order("b")), north.amend("a", duration=9)]
    for path in ("requests", "requests/a", "traces/a", "usage", "usage?format=csv"):
        answers.append(north.get(f"/v1/{path}"))
    dataplane.report()
    api.tick()
    dataplane.before_commit = refusing("c")
    answers += [north.submit(order("c")), north.submit([order("c"), order("d")])]
    answers += [north.delete("/v1/requests/d"), north.get("/v1/events?follow=false")]
    assert "novelty" in api.get("/v1/requests/a").text
    assert {each.status_code for each in answers} == {200, 201, 409, 503}
    for answer in answers:
        assert not re.search("profit|cost|earn|novelty|instance|987654|refused a", answer.text)


def test_refusals_and_tags_are_the_same_for_other_costs():
    def answers(cost):
        data = network()
        for datacenter in data["datacenters"]:
            datacenter["functions"]["firewall"]["processing_cost"] = cost
        with selling(data) as api:
            north = api.holder("customer", "north")
            refused, rich = north.decide(order("a")), north.submit(order("b", payment=90))
            assert api.read("requests/a")["reason"] == "unprofitable"
            assert north.read("requests", search="unprofitable")["total"] == 0
            assert north.read("requests", search="below_price")["total"] == 1
            assert north.decide(order(payment=refused["acceptable_payment"]))["admitted"]
            change = north.amend("b", duration=6, payment=100)
            return refused, rich.json(), rich.headers["etag"], change.json()

    assert (seen := answers(20)) == answers(23)
    assert seen[0]["acceptable_payment"] == pytest.approx(2 * LIST_PRICE)


def test_a_customer_pays_the_list_price_or_more(api, north):
    assert north.post("/v1/quotes", json=order()).json()["acceptable_payment"] == 48.6
    low = north.submit(order(payment=30))
    assert (low.status_code, "48.60" in low.text) == (403, True)
    assert north.decide(order("a", payment=48.6))["admitted"]
    for payment in (0, 90):  # below the costs, and above them
        low = north.amend("a", duration=6, payment=payment)
        assert (low.status_code, low.json()["acceptable_payment"]) == (409, 97.2)
    assert north.amend("a", duration=6, payment=97.2).status_code == 200

    api.decide(order("gift", customer="north", payment=30))
    assert north.amend("gift", duration=3).json()["revenue"] == 30
    assert north.amend("gift", duration=6).json()["revenue"] == pytest.approx(30 + LIST_PRICE)

    api.edit(network(compute=3.6, bandwidth=1.8))
    assert north.amend("a", duration=9).json()["revenue"] == pytest.approx(4 * LIST_PRICE)


def test_a_customer_is_invoiced_the_list_price_of_its_own_seconds():
    clock, data = MachineClock("2030-01-01T10:00:00Z"), network()
    data["billing"] = {"currency": "EUR", "slot_seconds": 3600}
    with selling(data, wall_clock=clock.for_controller()) as api:
        north, south = api.holder("customer", "north"), api.holder("customer", "south")
        south.decide(order("a", source="shop"))
        clock.set("2030-01-01T10:30:00Z")
        assert north.submit(order(duration="2h", payment=33)).status_code == 403  # three slots
        assert north.decide(order("a", duration=1, renew=True))["end_time"].endswith(
            "11:00:00.000Z"
        )
        clock.set("2030-01-01T11:30:00Z")
        low = north.amend("a", bandwidth=20, payment=17)
        assert (low.status_code, low.json()["acceptable_payment"]) == (409, 25.2)
        assert north.amend("a", bandwidth=20).status_code == 200
        clock.set("2030-01-01T12:45:00Z")
        north.delete("/v1/requests/a")

        (invoice,) = north.read("invoices")
        assert (invoice["customer"], float(invoice["total"])) == ("north", 16.2 + 31.5)
        assert {line["request"] for line in invoice["lines"]} == {"a"}
        assert not re.search("south|@", north.get("/v1/invoices?format=csv").text)
        assert north.read("invoices", customer="") == [invoice]
        assert north.get("/v1/invoices?customer=south").status_code == 403
        assert [each["end"] for each in north.events() if each["event"] == "renew"] == [2, 3]
        assert north.read("me")["currency"] == "EUR"


def test_limits_hold_for_a_customer_over_all_its_tokens(api, south):
    one, other = (api.holder("customer", "north", max_requests=2) for _ in range(2))
    assert one.submit([order("a")] * 3).status_code == 429
    one.decide([order("a"), order("b")])
    assert "your limit is 2" in other.submit(order()).text
    assert other.submit(order("a")).status_code == 201
    one.delete("/v1/requests/a")
    assert other.decide(order())["admitted"]
    assert one.post("/v1/requests", content=b" " * 2**19).status_code == 413

    with ExitStack() as streams:
        for _ in range(CUSTOMER_OPEN_CALLS):
            assert streams.enter_context(one.stream("GET", "/v1/events")).status_code == 200
        assert other.get("/v1/me").status_code == 429
        assert south.get("/v1/me").status_code == 200
    for _ in range(CUSTOMER_OPEN_CALLS + 1):  # Closed streams, and those of HEAD, count no more.
        wait_until(lambda: other.head("/v1/events").is_success)

    one, other = (api.holder("customer", "east", calls_per_second=0.01) for _ in range(2))
    assert one.get("/v1/me").status_code == 200
    assert int(other.get("/v1/me").headers["Retry-After"]) > 1


def test_each_request_of_a_list_counts_as_a_call(api):
    north = api.holder("customer", "north", calls_per_second=0.1)
    assert north.post("/v1/quotes", json=[order()] * 50).status_code == 200
    assert int(north.get("/v1/me").headers["Retry-After"]) > 400


@pytest.mark.parametrize("policy", ["priced", "exp-cost"])
def test_refused_offers_of_a_customer_move_no_price(policy):
    data = network()
    for link in data["links"]:
        link["capacity"] = 100

    def memory(hopeless):
        with selling(data, policy=policy) as api:
            north = api.holder("customer", "north")
            for _ in range(3):
                admitted = [each["admitted"] for each in north.decide([order(), *hopeless])]
                assert admitted == [True] + [False] * len(hopeless)
                north.decide(hopeless)
                api.tick()
            learned = api.service.transactions.committed.engine.policy.memory
            return {name: each.tobytes() for name, each in learned.items()}

    assert memory([]) == memory([order(bandwidth=500, payment=1e9)] * 3) != {}


def test_events_name_the_customer_and_the_recovery(api, north, south, dataplane):
    with north.stream("GET", "/v1/events") as stream:
        south.decide(order("a", source="shop"))
        north.decide(order("a"))
        for faults in ({"hosts": {"office": "it is silent"}}, {}):
            dataplane.report(**faults)
            api.tick()
        api.migrate("a@north", "dc2")
        north.delete("/v1/requests/a")
        seen = []
        for line in stream.iter_lines():
            seen += [json.loads(line[6:])] if line.startswith("data: ") else []
            if '"end"' in line:
                break
    assert seen == north.events()
    assert {(each["request"], each["customer"]) for each in seen} == {("a", "north")}
    assert [(each["event"], each.get("recovered")) for each in seen] == [
        ("admit", None), ("interrupt", None), ("reroute", True), ("migrate", None), ("end", None),
    ]  # fmt: skip
    assert api.events()[0]["customer"] == "south"
