"""Instances that are processes, driven over REST, with real switches, packets and cgroups."""

import json
import os
import signal
import socket
import sys
import threading
from contextlib import chdir, contextmanager, suppress
from pathlib import Path

import pytest

from tests.controller.openflow import own_functions
from tests.controller.running import serving
from tests.support import ROOT, TOLLWAY, make_scenario, run_tollway
from tests.testbed.support import wait_until
from tollway import load_scenario
from tollway.controller.functions import Instance, Limits, tag
from tollway.controller.openflow.dataplane import OpenFlowDataplane
from tollway.errors import InputError, TollwayError
from tollway.formats.scenarios import save_scenario
from tollway.testbed.functions import instance, pool, word_filter
from tollway.testbed.functions.cgroups import find_parents
from tollway.testbed.functions.function_host import FunctionHost
from tollway.testbed.functions.kinds import temporary_node
from tollway.testbed.functions.programs import program_kind
from tollway.testbed.launch import start_testbed
from tollway.testbed.probes import UdpStream, ping
from tollway.topology.scenario import MAX_INSTANCES, Program, Scenario
from tollway.validation import validated

PYTHON = [sys.executable, "-I", "-S"]
MOODY = str(Path(__file__).with_name("instance_programs.py"))
(HAPROXY,) = load_scenario(ROOT / "examples" / "haproxy.yaml").functions
PROGRAMS = {
    "moody": {"mode": "wire", "command": [*PYTHON, MOODY, "{config}"]},
    "wire": {"mode": "wire", "command": [*PYTHON, word_filter.__file__, "{config}"]},
    "queue": {"mode": "queue", "command": [*PYTHON, own_functions.__file__, "queue"]},
    "tap": {"mode": "tap", "command": ["tcpdump", "-l", "-n", "-i", "out", "--immediate-mode"]},
    "proxy": HAPROXY.program.model_dump(),
}


def scenario_of(programs, **function_keys):
    """Only `moody` is in dc2 as well, and only it has a pre-installed instance, in dc1."""
    links = [("s1", "s2"), ("s2", "s3"), ("s3", "s4")]
    data = make_scenario(links, ["s2", "s4"], dict.fromkeys(programs, 1.0), 5000).model_dump()
    for function in data["functions"]:
        function["program"] = programs[function["name"]] | {"per_instance": True}
        function |= {"resources": {"memory": 0.1}, **function_keys}
    near, far = data["datacenters"]
    near["functions"]["moody"]["preinstalled"] = 1
    far |= {"functions": {"moody": far["functions"]["moody"]}, "core_speed": 4.0}
    return validated(Scenario, data, "scenario")


@contextmanager
def running(scenario):
    dataplane = OpenFlowDataplane(scenario, ("127.0.0.1", 0))
    with (
        chdir(ROOT),
        serving(scenario, dataplane, policy="non-mig-rel", algorithm="auction") as api,
        start_testbed(scenario, dataplane.address) as api.bed,
    ):
        api.ends = api.bed.host("s1"), api.bed.host("s3")
        wait_until(lambda: is_healthy(api.read("state")) and api.bed.agent_connected())
        yield api


def is_healthy(state):
    return all(each["ready"] for each in state["switches"]) and not any(
        each["problem"] for each in state["function_hosts"] + state["links"]
    )


@pytest.fixture(scope="module")
def module_api():
    with running(scenario_of(PROGRAMS)) as api:
        yield api


@pytest.fixture
def api(module_api):
    yield module_api
    for each in module_api.read("requests", limit=1000)["requests"]:
        if each["state"] in ("active", "interrupted"):
            module_api.delete(f"/v1/requests/{each['id']}").raise_for_status()
    wait_until(lambda: not any(each["live"] for each in module_api.bed.functions().values()))
    wait_until(lambda: all(each["pid"] for each in module_api.read("instances")))


def body(name, port, function="moody", **settings):
    request = {"id": name, "source": "s1", "destination": "s3", "function": function}
    request |= {"bandwidth": 10, "duration": 100, "payment": 10_000}
    request |= {"match": {"destination_port": port}} if port else {"match": {}}
    return request | ({"config": {function: settings}} if settings else {})


def instance_of(api, name):
    (found,) = (each for each in api.read("instances") if each["request"] == name)
    return found


def passes(api, port):
    return UdpStream(*api.ends, port, count=3, wait=20).run().delivered == 3


def say(api, port, *texts):
    """Gives the first of the texts that arrives, or None if there is only one."""
    source, destination = api.ends
    with source.socket(socket.SOCK_DGRAM) as client, destination.socket(socket.SOCK_DGRAM) as end:
        end.bind(("", port))
        end.settimeout(20)
        for text in texts:
            client.sendto(text, (destination.ip, port))
        return end.recv(100) if texts[1:] else None


def processes(bed):
    """The network namespace of each process that runs `moody`, by its id in the sandbox."""
    found = {}
    for process in bed.sandbox.path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if (process / "cmdline").read_text().split("\0")[3:4] == [MOODY]:
                found[int(process.name)] = (process / "ns/net").readlink()
    return found


def state_of(api, name):
    return api.read(f"requests/{name}")["state"]


def kill(api, pid):
    api.bed.switch_side.run("sh", "-c", f"kill -KILL {pid}")


def parent_of(pid):
    return int(Path(f"/proc/{pid}/status").read_text().partition("PPid:")[2].split()[0])


def own_cgroups():
    files = (Path("/proc/self", name).read_text() for name in ("mountinfo", "cgroup"))
    try:
        parents = find_parents(*files).values()
    except OSError as error:
        pytest.skip(str(error))
    return {each for parent in parents for each in parent.glob("tollway-instances-*")}


@pytest.mark.mininet
def test_an_instance_is_preinstalled_taken_created_kept_migrated_and_released():
    scenario = scenario_of({"moody": PROGRAMS["moody"]})
    with running(scenario) as api:
        (warm,) = api.read("instances")
        assert (warm["state"], warm["request"], [warm["pid"]]) == (
            "idle",
            None,
            [*processes(api.bed)],
        )
        sorts = [api.decide(body(f"r{port}", port))["placements"][0] for port in (7001, 7002)]
        assert [each["instance"] for each in sorts] == ["existing", "new"]
        first, second = instance_of(api, "r7001"), instance_of(api, "r7002")
        assert first["pid"] == warm["pid"] and second["state"] == "live"
        assert (
            len(set(processes(api.bed).values())) == 2 and passes(api, 7001) and passes(api, 7002)
        )

        with UdpStream(*api.ends, 7002, rate=200, wait=20) as stream:
            api.migrate("r7002", "dc2").raise_for_status()
            wait_until(lambda: second["pid"] not in processes(api.bed))
        assert stream.counts.delivered == stream.counts.sent
        assert instance_of(api, "r7002")["datacenter"] == "dc2"
        assert api.bed.functions()["dc2", "moody"]["counters"]["packets"]
        wait_until(lambda: len(processes(api.bed)) == 3)

        smaller = api.read("topology")
        smaller["datacenters"][0]["capacity"] = 1.0
        api.edit(smaller).raise_for_status()
        assert [each["state"] for each in api.read("instances")] == ["live", "live"]
        live = {first["pid"], instance_of(api, "r7002")["pid"]}
        wait_until(lambda: processes(api.bed).keys() == live)


@pytest.mark.mininet
@pytest.mark.parametrize(("port", "mode"), [(7010, "queue"), (7011, "wire")])
def test_an_inline_program_decides_on_each_packet(api, port, mode):
    settings = {"words": ["forbidden"]} if mode == "wire" else {}
    assert api.decide(body(mode, port, mode, **settings))["admitted"]
    assert say(api, port, b"forbidden", b"welcome") == b"welcome"
    assert passes(api, port)


@pytest.mark.mininet
def test_a_tap_sees_both_directions(api):
    api.decide(body("tap", None, "tap") | {"match": {"protocol": "icmp"}})
    assert ping(*api.ends, wait=20) == 3
    for line in ("ICMP echo request", "ICMP echo reply"):
        wait_until(lambda line=line: line in api.bed.functions()["dc1", "tap"]["output"])


@pytest.mark.mininet
def test_a_chain_can_pass_two_instances_of_haproxy(api):
    answer = api.submit(body("web", 7020, "proxy>proxy"))
    assert answer.is_success, answer.text
    assert len({each["pid"] for each in api.read("instances") if each["request"] == "web"}) == 2
    source, destination = api.ends
    with destination.socket() as listener, source.socket() as denied, source.socket() as client:
        listener.bind(("", 7020))
        listener.listen()
        for end, path in ((denied, b"/admin"), (client, b"/news")):
            end.settimeout(20)
            end.connect((destination.ip, 7020))
            end.sendall(b"GET %s HTTP/1.1\r\nHost: s3\r\n\r\n" % path)
        assert b"403" in denied.recv(100)
        listener.settimeout(20)
        with listener.accept()[0] as server:
            assert server.recv(100).startswith(b"GET /news")
            server.sendall(b"HTTP/1.1 204 No Content\r\n\r\n")
            assert b"204" in client.recv(100)


@pytest.mark.mininet
def test_the_next_customer_meets_nothing_of_the_last(api, tmp_path):
    text = "$(touch x) `y` '\" \\ {config} \n é"
    settings = {"copy_to": str(tmp_path / "seen"), "text": text, "daemon": True, "empty": None}
    api.decide(body("last", 7030, **settings))
    assert json.loads((tmp_path / "seen").read_text()) == settings
    say(api, 7030, b"close the door")
    used = instance_of(api, "last")
    namespace = processes(api.bed)[used["pid"]]
    theirs = {pid for pid, each in processes(api.bed).items() if each == namespace}
    assert len(theirs) == 2
    api.delete("/v1/requests/last").raise_for_status()
    assert api.decide(body("next", 7030))["placements"][0]["instance"] == "existing"
    pid = instance_of(api, "next")["pid"]
    path = api.bed.sandbox.path(f"/proc/{pid}/cmdline").read_text().split("\0")[4]
    assert api.bed.sandbox.path(path).read_text() == "{}"
    wait_until(lambda: passes(api, 7030))
    if used["cpu_limit"]:  # Only a cgroup finds a process that has left its group.
        wait_until(lambda: theirs.isdisjoint(processes(api.bed)))


@pytest.mark.mininet
def test_new_settings_take_effect_and_those_that_fail_are_undone(api):
    api.decide(body("words", 7040, "wire", words=["red"]))
    assert say(api, 7040, b"red", b"blue") == b"blue"
    api.amend("words", config={"wire": {"words": ["blue"]}}).raise_for_status()
    assert say(api, 7040, b"blue", b"red") == b"red"
    pid = instance_of(api, "words")["pid"]
    api.amend("words", bandwidth=5).raise_for_status()
    assert instance_of(api, "words")["pid"] == pid
    answer = api.amend("words", config={"wire": {"words": [5]}})
    assert answer.status_code == 503 and "AttributeError" in answer.text
    wait_until(lambda: instance_of(api, "words")["pid"] and state_of(api, "words") == "active")
    assert passes(api, 7040) and say(api, 7040, b"blue", b"red") == b"red"
    for function, settings in (("wire", {"words": ["x" * 70_000]}), ("tap", {"a": 1})):
        answer = api.submit(body("bad", 7041, function, **settings))
        assert answer.status_code == 422 and f"config.{function}" in answer.text


@pytest.mark.mininet
def test_a_crash_interrupts_only_its_request_until_the_program_starts_again(api, tmp_path):
    (needed := tmp_path / "needed").touch()
    api.decide(body("fragile", 7050, needs=str(needed)))
    api.decide(body("neighbour", 7051))
    neighbour = instance_of(api, "neighbour")["pid"]
    needed.unlink()
    kill(api, instance_of(api, "fragile")["pid"])
    wait_until(lambda: "something is missing" in str(api.read("requests/fragile").get("cause")))
    assert state_of(api, "fragile") == "interrupted" and passes(api, 7051)
    assert "something is missing" in run_tollway("status", "--url", str(api.base_url)).stdout
    needed.touch()
    wait_until(lambda: state_of(api, "fragile") == "active")
    assert passes(api, 7050) and instance_of(api, "fragile")["restarts"]
    assert instance_of(api, "neighbour")["pid"] == neighbour
    assert [each["event"] for each in api.events() if each.get("request") == "neighbour"] == [
        "admit"
    ]


@pytest.mark.mininet
def test_an_instance_has_its_limits_and_is_killed_past_its_memory(api):
    own_cgroups()
    api.decide(body("hungry", 7060))
    shown = instance_of(api, "hungry")
    assert (shown["cpu_limit"], shown["memory_limit_bytes"]) == (0.4, 10**8)
    assert shown["cpu_seconds"] > 0 and 10**6 < shown["memory_bytes"] < 10**8
    labels = sorted(["dc1", "moody", str(shown["number"]), "live", "hungry"])
    assert api.metrics()["instance_cpu_limit_cores", *labels] == 0.4
    say(api, 7060, b"eat memory")
    cause = "failed: it was killed for using more memory than its 0.1 GB"
    wait_until(lambda: cause in json.dumps(api.events()))
    wait_until(lambda: state_of(api, "hungry") == "active")
    assert passes(api, 7060)

    before = api.read("topology")
    near, far = before["datacenters"]
    api.edit(before | {"datacenters": [near | {"core_speed": 10}, far]}).raise_for_status()
    wait_until(lambda: instance_of(api, "hungry")["cpu_limit"] == 0.1)
    api.edit(before).raise_for_status()


@pytest.mark.mininet
def test_one_that_never_gets_ready_is_refused_alone(api):
    answer = api.submit([body("stuck", 7070, hang=True), body("fine", 7071)])
    stuck, fine = answer.raise_for_status().json()
    assert stuck["reason"] == "unavailable" and "was not ready within 10 s" in stuck["detail"]
    assert fine["admitted"] and passes(api, 7071)


@pytest.fixture
def host(monkeypatch):
    """Without a switch, on a machine that has room for two instances."""
    monkeypatch.setattr(pool, "_room", threading.BoundedSemaphore(2))
    kind = program_kind(Program(**PROGRAMS["moody"], per_instance=True))
    with temporary_node() as node:
        made = FunctionHost("moody", node, kind, 0, Limits(1, None))
        made.start()
        yield made
        made.stop()


@pytest.mark.mininet
def test_past_the_limit_no_instance_is_waited_for_and_room_that_is_freed_is_used(host):
    customers = [Instance("moody", "dc1", tag(each, 0), 1.0, f"r{each}") for each in (1, 2, 3)]
    customers[0] = customers[0]._replace(config='{"hang": true}')
    host.create(customers)
    host.wait_for(customers)
    problems = {each.request: each.problem for each in host.processes()}
    assert problems == {"r1": None, "r2": None, "r3": "one machine runs at most 1,000 instances"}
    host.release(customers[:1])
    host.wait_for(customers[1:])
    assert [each.request for each in host.processes() if each.pid] == ["r2", "r3"]


@pytest.mark.mininet
def test_a_request_that_was_waited_for_in_vain_is_not_waited_for_again(host, monkeypatch):
    """Or each attempt at its repair would hold up the controller."""
    stuck = [Instance("moody", "dc1", tag(1, 0), 1.0, "stuck", '{"hang": true}')]
    monkeypatch.setattr(pool, "START_SECONDS", 0.5)
    for seconds in (0.5, 50):
        monkeypatch.setattr(instance, "START_SECONDS", seconds)
        host.create(stuck)
        host.wait_for(stuck)
        assert "not ready within 0.5 s" in host.processes()[0].problem
        host.release(stuck)


@pytest.mark.mininet
def test_a_host_whose_rules_are_deleted_starts_its_instances_again(api):
    api.decide(body("kept", 7080, "wire", words=["red"]))
    pid = instance_of(api, "kept")["pid"]
    api.bed.function_host("dc1", "wire").run("nft", "flush", "ruleset")
    wait_until(
        lambda: [
            each
            for each in api.read("instances")
            if each["request"] == "kept" and each["pid"] not in (None, pid)
        ]
    )
    wait_until(lambda: state_of(api, "kept") == "active")
    assert passes(api, 7080) and say(api, 7080, b"red", b"blue") == b"blue"


@pytest.mark.mininet
def test_a_testbed_whose_preinstalled_instance_cannot_start_says_why():
    scenario = scenario_of({"moody": {"mode": "tap", "command": ["no-such-program"]}})
    with (
        pytest.raises(TollwayError, match=r"'moody' in 'dc1' cannot start.*No such file"),
        running(scenario),
    ):
        pass


@pytest.mark.mininet
def test_nothing_is_left_after_kill_9(machine):
    save_scenario(scenario_of({"moody": PROGRAMS["moody"]}), machine.folder / "net.yaml")
    own_cgroups()
    owner = machine.start_testbed("net.yaml")
    (testbed,) = machine.testbeds()
    (pid,) = processes(testbed)
    listed = testbed.sandbox.path(f"/proc/{pid}/cgroup").read_text()
    ours = {each for each in own_cgroups() if each.name in listed}
    assert ours
    os.kill(parent_of(parent_of(testbed.sandbox.pid)), signal.SIGKILL)
    owner.process.wait(60)
    wait_until(lambda: not ours & own_cgroups())
    wait_until(
        lambda: not [each for each in machine.processes() if "tollway" in each or MOODY in each]
    )


@pytest.mark.mininet
def test_without_cgroups_a_testbed_says_so_once_and_goes_on(machine):
    save_scenario(scenario_of({"moody": PROGRAMS["moody"]}), machine.folder / "net.yaml")
    machine.run("umount", "--lazy", "/sys/fs/cgroup")
    owner = machine.start(*TOLLWAY, "testbed", "up", "net.yaml").wait_for("Ctrl-C")
    assert owner.output.count("without limits on CPU and memory") == 1
    (shown,) = wait_until(lambda: machine.curl("/v1/instances"))
    assert shown["pid"] and shown["memory_bytes"] and shown["cpu_limit"] is None


def test_a_scenario_that_cannot_have_real_instances_is_refused():
    with pytest.raises(InputError, match=r"functions\[0\].*cannot have `throughput`"):
        scenario_of(PROGRAMS, throughput=100.0)
    data = scenario_of(PROGRAMS).model_dump()
    data["datacenters"][0]["functions"]["moody"]["preinstalled"] = MAX_INSTANCES + 1
    with pytest.raises(InputError, match="at most 1,000 instances"):
        start_testbed(Scenario.model_validate(data), ("127.0.0.1", 1)).__enter__()
