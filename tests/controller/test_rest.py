"""The REST contract."""

import json

import pytest

from tests.controller.running import COUNTS, EXAMPLE, request, serving
from tests.testbed.support import wait_until
from tollway.client import Client
from tollway.controller.rest import schemas
from tollway.topology.inventory import complete
from tollway.topology.scenario import Scenario


def test_one_request_gets_201_and_its_decision(api, dataplane):
    answer = api.submit(request("r1", slot=7))
    assert answer.status_code == 201
    assert answer.json() == {
        "id": "r1",
        "admitted": True,
        "profit": pytest.approx(3 * (1.8 * 4 + 0.9 * 10) - 3 * (1 + 10 * 0.4)),
        "revenue": pytest.approx(3 * (1.8 * 4 + 0.9 * 10)),
        "reason": None,
        "placements": [{"function": "firewall", "datacenter": "dc1", "instance": "existing"}],
        "path": ["s1", "s2", "dc1", "s2", "s3"],
        "delay": None,
        "match": {
            "protocol": "any",
            "source_ip": "10.0.0.1",
            "destination_ip": "10.0.0.3",
            "source_port": None,
            "destination_port": 10000,
        },
        "state": "active",
        "slot": 0,
        "end": 3,
        **request(),
    }
    assert dataplane.intents["r1"].match.destination_port == 10000
    assert api.read("requests/r1") == answer.json() | {"traffic": COUNTS}


def test_a_refusal_says_why_and_what_would_do(api):
    answer = api.submit(request(payment=1))
    refusal = answer.json()
    assert answer.status_code == 201
    assert (refusal["state"], refusal["reason"]) == ("refused", "unprofitable")
    assert (refusal["profit"], refusal["placements"], refusal["path"]) == (0, [], [])
    assert "15.00" in refusal["detail"]
    assert api.decide(request(payment=refusal["acceptable_payment"]))["admitted"]


def test_a_list_is_one_batch_answered_in_order(api, dataplane):
    answer = api.submit([request("b"), request("a", payment=0), request()])
    assert answer.status_code == 200
    outcomes = [(each["id"], each["admitted"]) for each in answer.json()]
    assert outcomes == [("b", True), ("a", False), ("auto-1", True)]
    assert dataplane.batches == [["b", "auto-1"]]
    assert api.decide([]) == []


def test_the_same_id_and_body_change_nothing_and_another_body_is_409(api):
    bodies = [request("live", duration=9), request("over", duration=1), request("no", payment=0)]
    first = api.decide(bodies)
    api.migrate("live", "dc2").raise_for_status()
    api.tick()
    before = api.everything()
    first[1]["state"] = "expired"
    assert api.decide(bodies) == first
    assert api.decide(bodies[0] | {"bandwidth": 10.0, "function": ["firewall"]}) == first[0]
    for body in bodies:
        clash = api.submit([request("new"), body | {"bandwidth": 11}])
        assert clash.status_code == 409
        assert f"request 2: id: '{body['id']}'" in clash.json()["detail"]
    assert api.everything() == before


def test_an_id_may_repeat_within_a_list_only_with_the_same_body(api):
    first, second = api.decide([request("a"), request("a")])
    assert first == second
    assert api.submit([request("b"), request("b", duration=1)]).status_code == 409
    assert api.read("state")["active"] == 1


def test_a_generated_id_is_never_a_callers(api):
    api.decide(request("auto-2"))
    ids = [each["id"] for each in api.decide([request(), request("auto-3"), request()])]
    assert ids == ["auto-4", "auto-3", "auto-5"]


def test_ids_are_free_text(api):
    names = ["a/b", "a", "a\n", "/", "...", "x/migrate", "50% ?#", "Zürich 東京", "'; --", "a\0b"]
    with Client(str(api.base_url)) as client:
        for name in names:
            client.post(request(name))
            assert client.read(name)["id"] == name
            assert client.migrate(name, "dc2")["id"] == name
            assert client.end(name)["id"] == name
    assert api.read("state")["active"] == 0
    assert api.read("requests/a/b")["state"] == "ended"


def test_a_match_is_409_while_it_is_in_use(api):
    match = {"protocol": "udp", "destination_port": 53}
    assert not api.decide(request("refused", match=match, payment=0))["admitted"]
    api.decide(request("holder", match=match))
    clash = api.submit([request("bystander", match={"protocol": "tcp"}), request(match=match)])
    assert (clash.status_code, "'holder'" in clash.json()["detail"]) == (409, True)
    assert api.get("/v1/requests/bystander").status_code == 404
    api.delete("/v1/requests/holder")
    assert api.decide(request(match={"protocol": "any"}))["admitted"]


def test_invalid_input_is_422_names_the_place_and_changes_nothing(api):
    before = api.everything()
    for body, said in [
        (request(source="s11"), "source: unknown switch 's11'; did you mean 's1'"),
        (request(bandwith=1), "did you mean 'bandwidth'"),
        (request(bandwidth=-1), "bandwidth: should be greater than 0"),
        (request(duration=True), "duration"),
        (request(match={"protocol": "icmp", "source_port": 1}), "icmp has no ports"),
        ([request(), request(function="nta")], "request 2: function: unknown function"),
        ([request(), 3], "request 2: expected keys and values"),
        (request(function="firewall>nat"), "is a chain, which approx cannot"),
        (b"", "not JSON"),
        (b'{"bandwidth": NaN}', "line 1, column 15"),
        (b'{"id": "\\ud800"}', "not JSON"),
        (b"\xff\xfe", "not JSON"),
    ]:
        content = body if isinstance(body, bytes) else json.dumps(body)
        answer = api.post("/v1/requests", content=content)
        assert (answer.status_code, said in answer.json()["detail"]) == (422, True), answer.text
    assert "limit:" in api.get("/v1/requests?limit=0").json()["detail"]
    assert api.everything() == before


def test_a_request_runs_for_its_duration_or_until_it_is_deleted(api, dataplane):
    profit = sum(each["profit"] for each in api.decide([request("a", duration=2), request("b")]))
    assert api.delete("/v1/requests/b").json()["state"] == "ended"
    assert api.delete("/v1/requests/b").json()["state"] == "ended"
    assert api.delete("/v1/requests/c").status_code == 404
    assert (api.tick()["active"], list(dataplane.intents)) == (1, ["a"])
    state = api.tick()
    assert (state["slot"], state["active"], dataplane.intents) == (2, 0, {})
    assert state["profit"] == pytest.approx(profit)
    assert api.read("requests/a")["state"] == "expired"


def test_the_clock_advances_slots_by_itself():
    with serving(slot_seconds=0.05) as api:
        api.decide(request("a", duration=2))
        wait_until(lambda: api.read("requests/a")["state"] == "expired")


def test_migration_moves_a_request_at_its_cost(api, dataplane):
    earned = api.decide(request("a"))["profit"]
    moved = api.migrate("a", "dc2").json()
    assert moved["path"] == ["s1", "s4", "dc2", "s4", "s3"]
    assert moved["placements"][0]["datacenter"] == "dc2"
    assert api.read("requests/a")["path"] == moved["path"]
    assert dataplane.intents["a"].datacenters == ("dc2",)
    transfer, dearer = 0.5 * 10 * 0.45, 3 * (0.5 + 10 * 0.1)
    assert api.read("state")["profit"] == pytest.approx(earned - transfer - dearer)


def test_a_migration_that_cannot_be_says_why(api):
    api.decide([request("a"), request("fixed", function="proxy"), request("no", payment=0)])
    before = api.everything()
    for name, datacenter, which, status, said in [
        ("a", "dc1", {}, 409, "already runs"),
        ("fixed", "dc1", {}, 409, "not migratable"),
        ("no", "dc2", {}, 409, "refused"),
        ("nobody", "dc2", {}, 404, "'nobody'"),
        ("a", "dc22", {}, 422, "did you mean 'dc2'"),
        ("a", "dc2", {"function": "nat"}, 422, "['firewall']"),
        ("a", "dc2", {"position": 1}, 422, "['firewall']"),
    ]:
        answer = api.migrate(name, datacenter, **which)
        assert (answer.status_code, said in answer.json()["detail"]) == (status, True), answer.text
    assert api.everything() == before


def test_one_function_of_a_chain_or_the_whole_of_it_migrates():
    def places(answer):
        return [each["datacenter"] for each in answer.raise_for_status().json()["placements"]]

    with serving(policy="priced") as api:
        assert places(api.submit(request("c", function="firewall>nat>shaper"))) == ["dc1"] * 3
        assert places(api.migrate("c", "dc2", function="nat")) == ["dc1", "dc2", "dc1"]
        assert places(api.migrate("c", "dc2", position=2)) == ["dc1", "dc2", "dc2"]
        assert places(api.migrate("c", "dc1")) == ["dc1"] * 3
        assert api.read("state")["migrations"] == 4


def test_the_list_is_paged_searched_and_filtered(api):
    api.decide([request(f"Job_{number}", duration=1 + number % 2) for number in range(6)])
    api.decide([request("100%", function="nat", source="s4"), request("poor", payment=0)])
    api.tick()
    api.migrate("Job_1", "dc2").raise_for_status()

    def found(**query):
        page = api.read("requests", **query)
        return page["total"], [each["id"] for each in page["requests"]]

    assert found(limit=2, offset=1) == (8, ["Job_1", "Job_2"])
    assert found(limit=2, order="newest") == (8, ["poor", "100%"])
    assert found(search="job_", state="expired") == (3, ["Job_0", "Job_2", "Job_4"])
    assert found(search="DC2", state="active") == (2, ["Job_1", "100%"])
    assert found(search="%") == found(search="nat") == found(search="s4") == (1, ["100%"])
    assert found(search="unprofitable") == found(state="refused") == (1, ["poor"])


def test_state_history_topology_and_metrics_agree(api):
    first = api.decide(request())["profit"]
    api.tick()
    api.decide([request(payment=0), *[request(function="shaper")] * 5])
    state = schemas.ControllerState.model_validate(api.read("state"), extra="forbid")
    assert (state.active, state.admitted, state.refused) == (6, 6, 1)
    for datacenter in state.datacenters:
        sizes = [
            each.size * (datacenter.live[each.name] + datacenter.idle[each.name])
            for each in EXAMPLE.functions
        ]
        assert datacenter.used == sum(sizes)
    assert sum(datacenter.live["shaper"] for datacenter in state.datacenters) == 5
    assert api.read("history") == [
        {"slot": 0, "profit": first},
        {"slot": 1, "profit": state.profit},
    ]
    assert Scenario.model_validate(api.read("topology")).links == complete(EXAMPLE).links
    samples = api.metrics()
    assert samples["profit",] == state.profit
    assert samples["decisions_total", "unprofitable"] == 1
    assert samples["instances", "dc1", "firewall", "live"] == 1
    schemas.Page.model_validate(api.read("requests"), extra="forbid")


def test_events_can_be_read_to_the_end_followed_and_resumed(api):
    def next_event(lines):
        number = next(line for line in lines if line.startswith("id: "))
        return int(number[4:]), json.loads(next(lines).removeprefix("data: "))["request"]

    api.decide([request("a"), request("b")])
    with api.stream("GET", "/v1/events") as stream:
        assert stream.headers["content-type"].startswith("text/event-stream")
        lines = stream.iter_lines()
        api.decide(request("c"))
        assert next_event(lines) == (3, "c")
        api.tick()
        assert ": slot 1" in lines
    with api.stream("GET", "/v1/events?after=0", headers={"Last-Event-ID": "1"}) as stream:
        lines = stream.iter_lines()
        assert [next_event(lines), next_event(lines)] == [(2, "b"), (3, "c")]
    for after, names in enumerate(["abc", "bc", "c", "", ""]):
        text = api.get(f"/v1/events?follow=false&after={after}").text
        assert [json.loads(line)["request"] for line in text.splitlines()] == list(names)
    wait_until(lambda: not api.service.transactions.watchers)
