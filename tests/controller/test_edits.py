"""A scenario that changes while requests run: over REST, by a restart, and by a drain."""

import pytest
import yaml

from tests.controller.running import (
    EXAMPLE,
    FakeDataplane,
    example_with,
    refusing,
    request,
    serving,
)
from tests.testbed.support import wait_until
from tollway.controller import service
from tollway.controller.rest import schemas
from tollway.errors import InputError
from tollway.formats.scenarios import load_scenario
from tollway.topology.scenario import Scenario

SHORTCUT = {"ends": ["s1", "s3"], "cost": 0.01}


def edited(**sections):
    return example_with() | sections


def without_switch_s3():
    data = example_with()
    links = [link for link in data["links"] if "s3" not in link["ends"]]
    return edited(switches=[each for each in data["switches"] if each["name"] != "s3"], links=links)


def priced_at(compute):
    return Scenario.model_validate(edited(prices={"compute": compute, "bandwidth": 0.9}))


def test_prices_a_new_link_and_a_new_order_leave_running_requests_alone(api, dataplane):
    first, ports = api.decide(request("a")), dataplane.inventory.port_towards
    data = example_with()
    data["links"].append(SHORTCUT)
    data["prices"]["compute"] = 3.6
    for section in ("switches", "links", "functions", "datacenters"):
        data[section].reverse()
    before, rehearsed = api.everything(), api.edit(data, dry_run=True).json()
    assert api.everything() == before
    answer = api.put("/v1/topology", content=yaml.safe_dump(data)).json()
    report = schemas.TopologyChange.model_validate(answer, extra="forbid")
    assert answer == rehearsed | {"dry_run": False}
    assert (report.links.added, report.prices.changed) == ([["s1", "s3"]], ["compute"])
    assert (report.switches.changed, report.moved, dataplane.batches[-1]) == ([], [], [])
    assert ports.items() < dataplane.inventory.port_towards.items()
    assert api.read("requests")["requests"] == [first]
    assert api.decide(request())["revenue"] == pytest.approx(first["revenue"] + 3 * 1.8 * 4)
    assert api.edit(api.read("topology")).json()["changed"] is False


def test_requests_leave_a_data_centre_that_is_removed(api, dataplane):
    api.decide(request("a"))
    without_dc1, before = edited(datacenters=example_with()["datacenters"][1:]), api.everything()
    dataplane.before_commit = refusing("a")
    assert (api.edit(without_dc1).status_code, api.everything()) == (503, before)
    dataplane.before_commit = refusing()
    report = api.edit(without_dc1).json()
    assert (report["moved"], report["datacenters"]["removed"]) == (["a"], ["dc1"])
    assert api.read("requests/a")["path"] == ["s1", "s4", "dc2", "s4", "s3"]
    assert dataplane.intents["a"].datacenters == ("dc2",)


def test_a_forced_edit_reports_a_move_that_a_switch_refuses(api, dataplane):
    api.decide([request("a"), request("b")])
    dataplane.before_commit = refusing("a")
    report = api.edit(edited(links=example_with()["links"][1:]), force=True).json()
    stranded = [{"id": "a", "cause": "switch 's4' refused a rule"}]
    assert (report["moved"], report["stranded"]) == (["b"], stranded)


def test_an_edit_that_strands_requests_needs_force(api, dataplane):
    api.decide([request("a"), request("b", destination="s2")])
    before, refusal = api.everything(), api.edit(without_switch_s3())
    assert (refusal.status_code, [each["id"] for each in refusal.json()["stranded"]]) == (
        409,
        ["a"],
    )
    rehearsed = api.edit(without_switch_s3(), dry_run=True)
    assert (rehearsed.status_code, rehearsed.json()["stranded"]) == (
        200,
        refusal.json()["stranded"],
    )
    assert api.everything() == before
    assert api.edit(without_switch_s3(), force=True).json()["stranded"][0]["id"] == "a"
    ended = api.read("requests/a")
    assert (ended["state"], "'s3' is gone" in ended["detail"]) == ("ended", True)
    assert (list(dataplane.intents), api.decide(request("a"))["state"]) == (["b"], "ended")


def test_settings_that_an_edit_would_make_invalid_strand_their_request(api):
    api.decide(request("a", config={"firewall": {"deny_ports": [7000]}}))
    data = example_with()
    data["functions"][0]["kind"] = "nat"
    assert "no settings" in api.edit(data).json()["stranded"][0]["cause"]


def test_a_bad_scenario_or_one_with_new_code_changes_nothing(api):
    functions, before = example_with()["functions"], (api.everything(), api.read("topology"))
    program = {"mode": "tap", "command": ["true"]}
    for body, said in [
        (edited(links=[{"ends": ["s1", "s9"], "cost": 1}]), "links[0].ends: unknown switch 's9'"),
        (edited(functions=[*functions, {"name": "x", "size": 1, "kind": "mine:Kind"}]), "SIGHUP"),
        (edited(functions=[*functions, {"name": "x", "size": 1, "program": program}]), "SIGHUP"),
        (edited(links=[SHORTCUT | {"capacity": 5}]), "approx"),
        ([1], "not a scenario"),
    ]:
        answer = api.edit(body, force=True)
        assert (answer.status_code, said in answer.json()["detail"]) == (422, True), answer.text
    assert api.put("/v1/topology", content=b"\xff").status_code == 422
    assert (api.everything(), api.read("topology")) == before


def test_requests_name_hosts_and_follow_them_through_an_edit(dataplane):
    hosts = [
        {"name": "ann", "switch": "s1", "ip": "172.20.5.11", "prefixes": ["192.0.2.0/24"]},
        {"name": "bob", "switch": "s1", "ip": "172.20.5.12"},
        {"name": "cat", "switch": "s3", "ip": "172.20.5.13"},
    ]
    with serving(Scenario.model_validate(edited(hosts=hosts)), dataplane) as api:
        assert "several hosts" in api.submit(request()).json()["detail"]
        behind = {"source_ip": "192.0.2.0/25"}
        assert "not behind" in api.submit(request(source="bob", match=behind)).json()["detail"]
        match = api.decide(request("a", source="ann", match=behind))["match"]
        assert (match["source_ip"], match["destination_ip"]) == ("192.0.2.0/25", "172.20.5.13")
        assert api.decide(request("b", source="bob", match={}))["admitted"]
        hosts[2] |= {"switch": "s4", "ip": "172.20.5.99"}
        assert api.edit(edited(hosts=hosts)).json()["moved"] == ["a", "b"]
        shown = api.read("requests/a")
        assert (shown["match"]["destination_ip"], shown["path"][-1]) == ("172.20.5.99", "s4")
        assert dataplane.intents["a"][:2] == ("ann", "cat")
        assert api.submit(request(source="ann", destination="cat", match=behind)).status_code == 409


def test_at_a_restart_the_latest_edit_wins_and_none_is_lost(tmp_path, caplog):
    def price_after_start(scenario, then=None):
        with serving(scenario, state=tmp_path / "state.db") as api:
            assert api.decide(request("a"))["revenue"] == pytest.approx(3 * 16.2)
            price = api.read("topology")["prices"]["compute"]
            if then:
                api.edit(then.model_dump(mode="json", exclude_none=True)).raise_for_status()
            return price

    assert price_after_start(EXAMPLE) == 1.8
    assert price_after_start(priced_at(2), then=priced_at(3)) == 2
    assert price_after_start(priced_at(2)) == 3
    assert "changes made over REST are kept" in caplog.text
    assert price_after_start(priced_at(4)) == price_after_start(priced_at(4)) == 4
    (kept,) = tmp_path.glob("*replaced*")
    assert (load_scenario(kept).prices.compute, str(kept) in caplog.text) == (3, True)


def test_a_restart_with_a_file_that_strands_requests_needs_force(tmp_path):
    state, smaller = tmp_path / "state.db", Scenario.model_validate(without_switch_s3())
    with serving(state=state) as api:
        api.decide(request("a"))
        before = api.everything()
    with pytest.raises(InputError, match=r"'a'.*--force"), serving(smaller, state=state):
        pass
    with serving(state=state) as api:
        assert api.everything() == before
    with serving(smaller, state=state, force=True) as api:
        assert api.read("requests/a")["state"] == "ended"


def test_an_edit_at_a_restart_ends_no_request_whose_switches_are_late(tmp_path, monkeypatch):
    class Late(FakeDataplane):
        def start(self, *arguments):
            super().start(*arguments)
            self.report(disconnected_switches=dict.fromkeys(self.inventory.switches, "late"))
            self.before_commit = refusing("a")

    monkeypatch.setattr(service, "_REDIAL_SECONDS", 0)
    with serving(state=tmp_path / "state.db") as api:
        api.decide(request("a"))
    without_dc1 = Scenario.model_validate(edited(datacenters=example_with()["datacenters"][1:]))
    with serving(without_dc1, dataplane := Late(), tmp_path / "state.db") as api:
        assert api.read("requests/a")["state"] == "interrupted"
        dataplane.before_commit = refusing()
        dataplane.report()
        wait_until(lambda: "dc2" in api.read("requests/a")["path"])


def test_a_drain_moves_what_it_can_and_outlasts_the_policy_and_a_restart(tmp_path):
    data = example_with(capacity=14)
    data["datacenters"][1]["capacity"] = 5
    options = {"state": tmp_path / "state.db", "policy": "priced"}
    paid = {"duration": 50, "payment": 5000}
    with serving(Scenario.model_validate(data), FakeDataplane(), **options) as api:
        api.post("/v1/datacenters/dc2/drain")
        api.decide(
            [request("a", **paid), request("b", **paid), request("p", function="proxy", **paid)]
        )
        assert api.delete("/v1/datacenters/dc2/drain").json()["drained"] is False
        answer = schemas.Drain.model_validate(api.post("/v1/datacenters/dc1/drain").json())
        causes = {each.id: each.cause for each in answer.staying}
        assert (answer.moved, list(causes)) == (["a"], ["b", "p"])
        assert "capacity" in causes["b"]
        assert "not migratable" in causes["p"]
        assert api.post("/v1/datacenters/dc3/drain").status_code == 404
    with serving(Scenario.model_validate(data), FakeDataplane(), **options) as api:
        assert [api.tick() for _ in range(5)][-1]["datacenters"][0]["drained"]
        assert "dc2" in api.read("requests/a")["path"]
        assert not api.decide(request(**paid))["admitted"]
        assert "drained" in api.migrate("a", "dc1").json()["detail"]
        api.delete("/v1/requests/a")
        assert "dc2" in api.read("requests/b")["path"]
        api.delete("/v1/datacenters/dc1/drain")
        assert "dc1" in api.decide(request(**paid))["path"]


@pytest.mark.parametrize("address", ["192.0.2.9", "192.0.2.0/25"])
def test_an_edit_that_gives_one_request_the_traffic_of_another_strands_it(dataplane, address):
    hosts = [
        {"name": "ann", "switch": "s1", "ip": "172.20.5.11", "prefixes": ["192.0.2.0/24"]},
        {"name": "cat", "switch": "s3", "ip": "172.20.5.13"},
    ]
    with serving(Scenario.model_validate(edited(hosts=hosts)), dataplane) as api:
        for name, match in (("own", {}), ("behind", {"source_ip": address}), ("port", None)):
            assert api.decide(request(name, match=match))["admitted"]
        hosts[0]["ip"] = "192.0.2.200"
        assert api.edit(edited(hosts=hosts), dry_run=True).json()["stranded"] == []
        hosts[0]["ip"] = "192.0.2.9"
        stranded = [{"id": "own", "cause": "its traffic would belong to request 'behind'"}]
        assert api.edit(edited(hosts=hosts), dry_run=True).json()["stranded"] == stranded
        assert api.edit(edited(hosts=hosts)).status_code == 409
        assert api.edit(edited(hosts=hosts), force=True).json()["stranded"] == stranded
        assert dataplane.intents.keys() == {"behind", "port"}
