"""`attach.scale`, on a whole controller with scripted switches."""

import socket
from contextlib import contextmanager

import pytest

from tests.controller.openflow.scripted import ScriptedSwitch
from tests.controller.running import request, serving
from tests.support import make_scenario
from tests.testbed.support import wait_until
from tollway.admission.settings import Settings
from tollway.controller.openflow import scaling
from tollway.controller.openflow.dataplane import OpenFlowDataplane
from tollway.topology.scenario import Scenario

SCRIPT = """#!/bin/sh
cd "$(dirname "$0")"
[ -e hang ] && exec sleep 60
[ -e "fail-$2-$3" ] && echo "no room for $3" && exit 3
echo "$1 $2 $3$TOLLWAY_TOKEN" >>calls
"""
BOX = "box; $(true)"


class Command:
    def __init__(self, folder):
        self.folder, self.path = folder, folder / "scale"
        self.path.write_text(SCRIPT)
        self.path.chmod(0o755)
        (folder / "calls").touch()

    def told(self, datacenter):
        lines = (self.folder / "calls").read_text().splitlines()
        start = f"{BOX} {datacenter} "
        return [int(line.removeprefix(start)) for line in lines if line.startswith(start)]

    def scenario(self, **attach):
        data = make_scenario([("s1", "s2"), ("s2", "s3")], ["s2", "s3"], {BOX: 4.0}).model_dump()
        wire = {"mode": "wire", "ports": [20, 21], "scale": [str(self.path)]}
        for cost, datacenter in enumerate(data["datacenters"], 1):
            datacenter["functions"][BOX] |= {"attach": wire | attach, "processing_cost": cost}
        return data


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.setattr(scaling, "RETRY_SECONDS", 0.05)
    monkeypatch.setenv("TOLLWAY_TOKEN", "not for the command")
    return Command(tmp_path)


@contextmanager
def controlling(data, **options):
    scenario = Scenario.model_validate(data)
    dataplane = OpenFlowDataplane(scenario, ("127.0.0.1", 0))
    with serving(scenario, dataplane, **options) as api:
        for dpid in (1, 2, 3):
            ScriptedSwitch(socket.create_connection(dataplane.address), dpid)
        wait_until(lambda: all(each["health"] == "up" for each in api.read("state")["switches"]))
        api.dataplane = dataplane
        yield api


def box(name):
    return request(name, function=BOX, bandwidth=50)


def without_first_offer(data):
    first, second = data["datacenters"]
    return data | {"datacenters": [first | {"functions": {}}, second]}


def test_the_command_follows_admissions_moves_restarts_and_edits(command):
    state, data = command.folder / "state.db", command.scenario()
    with controlling(data, state=state) as api:
        wait_until(lambda: command.told("dc1") == command.told("dc2") == [0])
        assert api.decide(box("a"))["admitted"] and command.told("dc1") == [0, 1]
        assert api.decide(box("b"))["admitted"] and command.told("dc1") == [0, 1, 2]
        api.delete("/v1/requests/b").raise_for_status()
        assert api.decide(box("reuses"))["admitted"] and command.told("dc1") == [0, 1, 2]
        api.migrate("a", "dc2").raise_for_status()
        assert command.told("dc2") == [0, 1]
    before = len(command.told("dc1"))
    with controlling(data, state=state) as api:
        wait_until(lambda: command.told("dc2") == [0, 1, 1] and command.told("dc1")[before:])
        api.edit(without_first_offer(data)).raise_for_status()
        assert command.told("dc2")[-1] == 2
        wait_until(lambda: command.told("dc1")[-1] == 0)


def test_a_release_is_tried_until_it_succeeds(command):
    with controlling(command.scenario(), settings=Settings(threshold=1)) as api:
        assert api.decide(box("a") | {"duration": 1})["admitted"]
        (failure := command.folder / "fail-dc1-0").touch()
        wait_until(lambda: api.tick() and any(e["event"] == "release" for e in api.events()))
        problem = wait_until(lambda: api.read("state")["function_hosts"][0]["problem"])
        assert "cannot be scaled to 0" in problem and command.told("dc1")[-1] == 1
        assert api.decide(box("elsewhere"))["placements"][0]["datacenter"] == "dc2"
        failure.unlink()
        wait_until(lambda: not api.read("state")["function_hosts"][0]["problem"])
        assert command.told("dc1")[-1] == 0


def test_a_failing_command_undoes_the_change(command):
    data = command.scenario(scale_seconds=30)
    with controlling(data) as api:
        api.decide(box("a"))
        for name in ("fail-dc1-2", "fail-dc2-1"):
            (command.folder / name).touch()
        before = api.read("requests"), api.events()
        for answer in (
            api.submit(box("b")),
            api.migrate("a", "dc2"),
            api.edit(without_first_offer(data)),
        ):
            assert answer.status_code == 503
            assert "ended with code 3; it printed: no room for" in answer.text
            assert (api.read("requests"), api.events()) == before
        wait_until(lambda: command.told("dc1")[-2:] == [1, 1] and not api.dataplane.differences())
        assert set(command.told("dc2")) == {0}


def test_a_function_that_only_loses_its_command_keeps_its_instances(command):
    with controlling(command.scenario()) as api:
        api.decide(box("a"))
        api.edit(command.scenario(scale=None)).raise_for_status()
        api.decide(box("b"))
        scaler = api.dataplane._scaler
        wait_until(lambda: not api.dataplane.differences() and not scaler._following)
        assert command.told("dc1")[-1] == 1


def test_a_command_that_hangs_is_ended(command):
    with controlling(command.scenario(scale_seconds=0.5)) as api:
        wait_until(lambda: command.told("dc1") and command.told("dc2"))
        (command.folder / "hang").touch()
        assert "did not end within 0.5 s" in api.submit(box("a")).text


@pytest.mark.parametrize("change", [{"scale": ["/bin/true"]}, {"scale_seconds": 600}])
def test_a_command_cannot_arrive_over_rest(command, change):
    with serving(Scenario.model_validate(command.scenario())) as api:
        answer = api.edit(command.scenario(**change))
        assert answer.status_code == 422 and "attach.scale: a new or changed" in answer.text
        api.edit(command.scenario(scale=None)).raise_for_status()
        assert api.edit(command.scenario()).status_code == 422
    assert not command.told("dc1")
