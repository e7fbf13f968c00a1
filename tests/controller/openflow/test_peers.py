"""The controller's end of OpenFlow, against scripted peers. Needs neither root nor switches."""

import socket
import ssl
import threading
from contextlib import ExitStack, suppress
from itertools import groupby

import pytest

from tests.controller.openflow.rig import Rig, make_tls
from tests.controller.openflow.scripted import Hardware, ScriptedSwitch
from tests.controller.openflow.watch import Watch
from tests.support import make_scenario
from tests.testbed.support import free_port, wait_until
from tollway.controller.dataplane import DataplaneError
from tollway.controller.openflow.dataplane import OpenFlowDataplane
from tollway.controller.openflow.protocol import codec
from tollway.controller.openflow.protocol.codec import Type
from tollway.controller.openflow.transport.tls import Tls
from tollway.errors import InputError, TollwayError
from tollway.testbed.functions.uplink import Uplink

SCENARIO = make_scenario([("s1", "s2")], ["s2"])


@pytest.fixture(params=["os-ken", "ryu"])
def start_rig(request):
    def start(**options):
        rig = Rig(SCENARIO, framework=request.param, **options)
        stack.callback(lambda: rig.fabric.stop())
        return rig

    with ExitStack() as stack:
        yield start


def connect_switches(rig, wrap=lambda connection: connection, **options):
    connections = (wrap(socket.create_connection(rig.address)) for _ in range(2))
    switches = [ScriptedSwitch(each, place, **options) for place, each in enumerate(connections, 1)]
    rig.wait_until_ready()
    return switches


@pytest.mark.parametrize("is_shy", [False, True])
def test_foreign_switches_are_steered_without_an_agent(start_rig, is_shy):
    rig = start_rig()
    with pytest.raises(DataplaneError, match="switch 's1' is not connected"):
        rig.put("r", "s1", "firewall@dc1", "s2")
    switches = connect_switches(rig, is_shy=is_shy)
    for switch in switches:
        switch.received.clear()
    rig.put("r", "s1", "firewall@dc1", "s2")
    for switch in switches:
        asking = Type.MULTIPART_REQUEST, Type.ROLE_REQUEST
        kinds = [kind for kind, _ in groupby(switch.received) if kind not in asking]
        start = kinds.index(Type.METER_MOD)
        assert kinds[start : start + 3] == [Type.METER_MOD, Type.BARRIER_REQUEST, Type.FLOW_MOD]
        assert Type.FLOW_MOD not in kinds[:start]
    assert wait_until(lambda: rig.down is not None)
    assert rig.down == set()


def test_what_a_switch_cannot_do_is_named(start_rig, caplog):
    rig = start_rig()
    ScriptedSwitch(socket.create_connection(rig.address), 1)
    lacking = ScriptedSwitch(socket.create_connection(rig.address), 2, hardware=Hardware(0))
    wait_until(lambda: "has no meters" in rig.fabric.switches()["s2"].problem)
    with pytest.raises(DataplaneError, match="switch 's2' has no meters"):
        rig.put("r", "s1", "firewall@dc1", "s2")
    assert Type.FLOW_MOD not in lacking.received
    wait_until(lambda: "has no meters" in rig.health.disconnected_switches["s2"])
    assert "switch 's2' has no meters" in caplog.text and "Open vSwitch" not in caplog.text
    lacking.hardware.max_meter = 10
    rig.wait_until_ready()
    no_groups, no_tracker = rig.fabric.switches()["s1"].limitations
    assert "no fast-failover groups" in no_groups and "drops IP fragments" in no_tracker
    assert Type.SET_CONFIG in lacking.received


def test_the_threads_are_named_and_do_not_grow_with_the_switches(start_rig):
    earlier = set(threading.enumerate())
    rig = start_rig()
    switches = connect_switches(rig)
    switches += [ScriptedSwitch(socket.create_connection(rig.address), n) for n in range(3, 23)]
    wait_until(lambda: len(rig.fabric.unknown_switches()) == 20)
    names = sorted(each.name for each in set(threading.enumerate()) - earlier - set(switches))
    assert len(names) <= 3 and {"openflow", "reconciler"} <= set(names)
    assert not any(name.startswith("Thread") for name in names)


def test_a_large_batch_waits_for_a_slow_switch_and_holds_up_no_other():
    watch = Watch(SCENARIO)
    try:
        slow, _ = (ScriptedSwitch(socket.create_connection(watch.address), n) for n in (1, 2))
        watch.wait_until_ready()
        batch = [codec.add((1, 1, b""), bytes(60_000))] * 300
        slow.may_read.clear()
        with watch.lock:
            slowly, at_once = watch.network.send({"s1": batch, "s2": batch[:1]}, ["s1", "s2"])
        at_once.wait()
        assert not slowly.done.is_set()
        slow.may_read.set()
        slowly.wait()
        assert slow.received.count(Type.FLOW_MOD) > 300
    finally:
        watch.stop()


def test_a_switch_that_hangs_up_fails_an_admission_but_not_an_interruption_or_end(start_rig):
    rig = start_rig()
    switches = connect_switches(rig)
    rig.put("old", "s1", "firewall@dc1", "s2", protocol="tcp")
    switches[1].hangs_up_on_change = True
    with pytest.raises(DataplaneError, match="switch 's2' has disconnected"):
        rig.put("new", "s1", "firewall@dc1", "s2", protocol="udp")
    rig.reroute("old", None)
    assert rig.fabric.traffic(["old", "new"]) == {}
    rig.end_all()
    assert rig.allocations == {}


@pytest.mark.parametrize(
    "noise",
    [
        b"GET / HTTP/1.0\r\n\r\n",
        codec.message(Type.BARRIER_REPLY),
        codec.message(Type.HELLO) + codec.message(Type.HELLO, version=99),
    ],
)
def test_a_peer_that_talks_nonsense_is_closed_and_others_are_served(start_rig, noise):
    rig = start_rig()
    with socket.create_connection(rig.address, timeout=30) as stranger:
        stranger.sendall(noise)
        with suppress(ConnectionResetError):
            while stranger.recv(1000):
                pass
    connect_switches(rig)


def test_a_failing_agent_undoes_the_admission(start_rig):
    def obey(call):
        calls.append(call[0])
        if call[0] == "create" and call[2]:
            raise RuntimeError("no room for it")

    rig, calls = start_rig(), []
    connect_switches(rig)
    uplink = Uplink(f"tcp:127.0.0.1:{rig.address[1]}", None, obey)
    uplink.start()
    try:
        wait_until(lambda: uplink.has_instances)
        with pytest.raises(DataplaneError, match="the function agent failed: no room for it"):
            rig.put("r", "s1", "firewall@dc1", "s2")
        assert rig.intents == {}
        wait_until(lambda: "release" in calls)
    finally:
        uplink.stop()


def test_an_agent_may_start_before_the_controller():
    port, calls = free_port(), []
    uplink = Uplink(f"tcp:127.0.0.1:{port}", None, calls.append)
    uplink.start()
    rig = Rig(SCENARIO, address=("127.0.0.1", port))
    try:
        assert wait_until(lambda: calls)[0] == ["create", [["firewall", "dc1", 0]], []]
    finally:
        uplink.stop()
        rig.fabric.stop()


def test_tls_takes_only_switches_with_a_trusted_certificate(start_rig, tmp_path, caplog):
    trusted, foreign = make_tls(tmp_path / "trusted"), make_tls(tmp_path / "foreign")
    rig = start_rig(tls=trusted)
    context = foreign._replace(authority=None).context(server=False)
    with suppress(ssl.SSLError):
        ScriptedSwitch(context.wrap_socket(socket.create_connection(rig.address)), 1).join(30)
    ScriptedSwitch(socket.create_connection(rig.address), 2).join(30)
    wait_until(lambda: caplog.text.count("closed the OpenFlow connection") == 2)
    assert not any(status.ready for status in rig.fabric.switches().values())
    connect_switches(rig, trusted.context(server=False).wrap_socket)
    rig.put("r", "s1", "firewall@dc1", "s2")


def test_stopping_ends_every_thread_and_frees_the_port(start_rig):
    earlier = set(threading.enumerate())
    rig = start_rig()
    connect_switches(rig)
    with socket.create_connection(rig.address):
        rig.fabric.stop()
        wait_until(lambda: set(threading.enumerate()) <= earlier, seconds=20)
    rig.start()


def test_bad_settings_are_explained(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(TollwayError, match=f"cannot listen for switches on 127.0.0.1:{port}"):
            OpenFlowDataplane(SCENARIO, ("127.0.0.1", port))
    with pytest.raises(InputError, match="did you mean 'os-ken'"):
        OpenFlowDataplane(SCENARIO, ("127.0.0.1", 0), framework="osken")
    with pytest.raises(InputError, match=r"absent\.pem.* cannot be used for TLS"):
        OpenFlowDataplane(
            SCENARIO, ("127.0.0.1", 0), Tls(tmp_path / "absent.pem", tmp_path / "key.pem")
        )
