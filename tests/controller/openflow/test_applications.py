"""Tollway among other applications of Ryu and os-ken."""

import os
import socket
import subprocess
import sys
from contextlib import suppress

import httpx
import pytest

from tests.controller.openflow.scripted import ScriptedSwitch
from tests.controller.openflow.watch import Watch
from tests.support import make_scenario
from tests.testbed.support import free_port, wait_until
from tollway.controller.openflow.protocol import codec
from tollway.controller.openflow.transport.applications import framework_for
from tollway.errors import InputError, TollwayError
from tollway.formats.scenarios import save_scenario
from tollway.testbed.launch import start_testbed

SCENARIO = make_scenario([("s1", "s2")], ["s2"])
FRAMEWORKS = {"os-ken": ("os_ken", "OSKenApp"), "ryu": ("ryu", "RyuApp")}
DIARY = """
from {package}.base import app_manager
from {package}.controller import ofp_event
from {package}.controller.handler import DEAD_DISPATCHER, MAIN_DISPATCHER, set_ev_cls

class Diary(app_manager.{base}):
    def note(self, *words):
        with open({path!r}, "a") as diary:
            print(*words, file=diary)

    @set_ev_cls(ofp_event.EventOFPStateChange, [MAIN_DISPATCHER, DEAD_DISPATCHER])
    def changed(self, event):
        self.note(event.state, event.datapath.id)
        event.datapath.send_barrier()

    @set_ev_cls(ofp_event.EventOFPBarrierReply, MAIN_DISPATCHER)
    def answered(self, event):
        self.note("barrier", event.msg.datapath.id)
"""


@pytest.fixture(params=FRAMEWORKS)
def diary(request, tmp_path):
    """The framework, an application for it, and a function that reads what that has noted."""
    (package, base), notes = FRAMEWORKS[request.param], tmp_path / "notes"
    source = tmp_path / f"diary_{package}.py"
    source.write_text(DIARY.format(package=package, base=base, path=str(notes)))
    notes.touch()
    return request.param, str(source), lambda: sorted(notes.read_text().splitlines())


def connect(address, *dpids):
    return [ScriptedSwitch(socket.create_connection(address), dpid) for dpid in dpids]


def test_another_application_hears_of_the_switches_and_gets_only_its_own_answers(diary):
    framework, source, notes = diary
    assert framework_for([source]) == framework
    watch = Watch(SCENARIO, framework=framework, apps=[source])
    try:
        _, first, _ = connect(watch.address, codec.AGENT_DATAPATH_ID, 1, 2)
        watch.wait_until_ready()
        wait_until(lambda: len(notes()) == 4)
        first.channel.shutdown()
        wait_until(lambda: "dead 1" in notes())
        assert notes() == ["barrier 1", "barrier 2", "dead 1", "main 1", "main 2"]
    finally:
        watch.stop()


def test_the_frameworks_own_manager_starts_the_whole_controller(diary, tmp_path):
    framework, source, notes = diary
    package, rest, openflow = FRAMEWORKS[framework][0], free_port(), free_port()
    save_scenario(SCENARIO, tmp_path / "net.yaml")
    script = f"""
import tollway.{package}_app
from {package}.base.app_manager import AppManager
AppManager.run_apps(["tollway.{package}_app", {source!r}])
"""
    arguments = f"net.yaml --port {rest} --openflow {openflow} --policy online --algorithm greedy"
    environment = os.environ | {"TOLLWAY_SERVE": arguments, "NUMBA_DISABLE_JIT": "1"}
    manager = subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path, env=environment)

    def is_serving():
        assert manager.poll() is None
        with socket.socket() as caller:
            return caller.connect_ex(("127.0.0.1", rest)) == 0

    try:
        wait_until(is_serving, seconds=200)
        connect(("127.0.0.1", openflow), 1, 2)
        request = {"source": "s1", "destination": "s2", "function": "firewall"}
        request |= {"bandwidth": 1, "duration": 1, "payment": 1000}
        url = f"http://127.0.0.1:{rest}/v1/requests"
        wait_until(lambda: httpx.post(url, json=request, timeout=60).status_code == 201)
        wait_until(lambda: notes() == ["barrier 1", "barrier 2", "main 1", "main 2"])
    finally:
        manager.kill()
        manager.wait()


@pytest.mark.mininet
@pytest.mark.parametrize("starter", ["ryu-manager", "serve"])
def test_ryus_topology_application_lists_the_links_while_traffic_passes(starter, tmp_path):
    rest, openflow, web = free_port(), free_port(), free_port()
    save_scenario(SCENARIO, tmp_path / "net.yaml")
    arguments = f"net.yaml --port {rest} --policy online --algorithm greedy"
    command = {
        "ryu-manager": f"tollway.ryu_manager --wsapi-port {web} --ofp-tcp-listen-port {openflow}"
        " --observe-links tollway.ryu_app ryu.app.rest_topology",
        "serve": f"tollway serve {arguments} --openflow {openflow} --app-port {web}"
        " --app ryu.app.rest_topology --app-option=--observe-links",
    }[starter]
    environment = os.environ | {"TOLLWAY_SERVE": arguments, "NUMBA_DISABLE_JIT": "1"}
    controller = subprocess.Popen(
        [sys.executable, "-m", *command.split()], cwd=tmp_path, env=environment
    )

    def get(port, path):
        assert controller.poll() is None
        with suppress(httpx.TransportError):
            return httpx.get(f"http://127.0.0.1:{port}/{path}", timeout=60).json()

    try:
        with start_testbed(SCENARIO, ("127.0.0.1", openflow)) as bed:
            wait_until(lambda: get(rest, "v1/state"), seconds=200)
            request = {"source": "s1", "destination": "s2", "function": "firewall"}
            request |= {"bandwidth": 1, "duration": 9, "payment": 999, "match": {"protocol": "any"}}
            url = f"http://127.0.0.1:{rest}/v1/requests"
            wait_until(lambda: httpx.post(url, json=request, timeout=60).status_code == 201)
            wait_until(lambda: len(get(web, "v1.0/topology/links")) == 2)
            links = get(web, "v1.0/topology/links")
            ends = {(int(each["src"]["dpid"]), int(each["dst"]["dpid"])) for each in links}
            assert ends == {(1, 2), (2, 1)}
            assert " 0% packet loss" in bed.host("s1").run("ping", "-c3", "-i.1", "10.0.0.2")
            controller.terminate()
            assert controller.wait(30) == 0
    finally:
        controller.kill()
        controller.wait()


def test_ryu_manager_ends_and_says_why_if_there_is_no_scenario(tmp_path):
    command = [sys.executable, "-m", "tollway.ryu_manager", "tollway.ryu_app"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert result.returncode == 1 and "there is no net.yaml in this folder" in result.stderr


def test_a_bad_application_is_explained():
    for name, framework, cause in (
        ("no.such.module", "os-ken", "cannot be loaded: ModuleNotFoundError"),
        ("json", "os-ken", "holds no application for os-ken"),
        ("ryu.app.ofctl_rest", "os-ken", "holds no application for os-ken"),
        ("ryu.app.simple_switch", "ryu", "does not speak OpenFlow 1.3"),
    ):
        with pytest.raises(InputError, match=f"--app '{name}' {cause}"):
            Watch(SCENARIO, framework=framework, apps=[name])
    with socket.create_server(("127.0.0.1", 0)) as taken:
        options = {"apps": ["ryu.app.ofctl_rest"], "apps_address": taken.getsockname()}
        with pytest.raises(TollwayError, match="the applications cannot listen on"):
            Watch(SCENARIO, framework="ryu", **options)


@pytest.mark.mininet
def test_ofctl_rest_works_beside_us_and_its_entries_are_left_alone():
    web = "127.0.0.1", free_port()
    watch = Watch(
        SCENARIO, framework="ryu", apps=["ryu.app.ofctl_rest"], apps_address=web, shared=True
    )
    try:
        with (
            start_testbed(SCENARIO, watch.address) as watch.bed,
            httpx.Client(base_url="http://{}:{}/stats".format(*web), timeout=30) as api,
        ):
            bed = watch.bed
            watch.wait_until_healthy()
            assert sorted(api.get("/switches").json()) == [1, 2]
            ours = bed.flows("s1")
            meter = {"meter_id": 7, "flags": "KBPS", "bands": [{"type": "DROP", "rate": 1}]}
            rule = {"priority": 5, "match": {"in_port": 1}, "cookie": 9}
            rule["actions"] = [{"type": "METER", "meter_id": 7}]
            api.post("/meterentry/add", json={"dpid": 1, **meter})
            api.post("/groupentry/add", json={"dpid": 1, "type": "ALL", "group_id": 3})
            api.post("/flowentry/add", json={"dpid": 1, **rule})
            api.post("/flowentry/add", json={"dpid": 1, "table_id": 254})  # This one is refused.
            wait_until(lambda: len(api.get("/flow/1").json().get("1", [])) == len(ours) + 1)
            with_theirs = bed.flows("s1")
            assert watch.peers.status("s1").ready
            bed.ofctl("add-flow", "s1", f"cookie={codec.COOKIE},priority=6,actions=drop")
            watch.restart()
            watch.wait_until_healthy()
            assert bed.flows("s1") == with_theirs
            assert "group_id=3" in bed.ofctl("dump-groups", "s1")
            assert list(watch.reconciler.differences()) == []

            watch.shared = False
            watch.restart()
            watch.wait_until_healthy()
            assert bed.flows("s1") == ours
            assert "group_id" not in bed.ofctl("dump-groups", "s1")
    finally:
        watch.stop()
