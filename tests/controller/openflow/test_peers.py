"""The controller's end of OpenFlow, against scripted peers. Needs neither root nor switches."""

import socket
import ssl
import threading
from contextlib import ExitStack, closing, suppress
from struct import pack

import pytest

from tests.controller.openflow.rig import Rig, make_tls
from tests.support import make_scenario
from tests.testbed.support import free_port, wait_until
from tollway.controller.dataplane import DataplaneError
from tollway.controller.openflow import codec
from tollway.controller.openflow.codec import Type
from tollway.controller.openflow.dataplane import OpenFlowDataplane
from tollway.controller.openflow.transport.channel import Channel
from tollway.controller.openflow.transport.tls import Tls
from tollway.errors import InputError, TollwayError
from tollway.testbed.functions.uplink import Uplink

SCENARIO = make_scenario([("s1", "s2")], ["s2"])


class ForeignSwitch(threading.Thread):
    """Waits for the controller's hello if `is_shy`, lists no ports, and accepts every rule."""

    def __init__(self, connection, datapath_id, is_shy=False):
        super().__init__(daemon=True)
        self.channel, self.datapath_id, self.is_shy = Channel(connection), datapath_id, is_shy
        self.changes = 0
        self.hangs_up_on_change = False
        self.start()

    def run(self):
        with closing(self.channel), suppress(OSError):
            if self.is_shy:
                self.channel.peek()
            self.channel.sendall(codec.message(Type.HELLO))
            while message := self.channel.read_message():
                _, kind, _, xid = codec.HEADER.unpack_from(message)
                bodies = {
                    Type.FEATURES_REQUEST: pack("!Q16x", self.datapath_id),
                    Type.MULTIPART_REQUEST: message[8:16],
                    Type.BARRIER_REQUEST: b"",
                }
                if kind in bodies:
                    self.channel.sendall(codec.message(kind + 1, bodies[kind], xid))
                elif kind in (Type.FLOW_MOD, Type.METER_MOD):
                    self.changes += 1
                    if self.hangs_up_on_change:
                        return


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
    switches = [ForeignSwitch(each, place, **options) for place, each in enumerate(connections, 1)]
    rig.wait_until_ready()
    return switches


@pytest.mark.parametrize("is_shy", [False, True])
def test_foreign_switches_are_steered_without_an_agent(start_rig, is_shy):
    rig = start_rig()
    with pytest.raises(DataplaneError, match="switch 's1' is not connected"):
        rig.put("r", "s1", "firewall@dc1", "s2")
    switches = connect_switches(rig, is_shy=is_shy)
    before = [switch.changes for switch in switches]
    rig.put("r", "s1", "firewall@dc1", "s2")
    assert [switch.changes - old for switch, old in zip(switches, before, strict=True)] == [3, 5]
    assert wait_until(lambda: rig.down is not None)
    assert rig.down == set()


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
    assert rig.notes == {}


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
        wait_until(lambda: uplink.is_obeying)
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
        assert wait_until(lambda: calls)[0] == ["create", [[0, 0, 0]], []]
    finally:
        uplink.stop()
        rig.fabric.stop()


def test_tls_takes_only_switches_with_a_trusted_certificate(start_rig, tmp_path, caplog):
    trusted, foreign = make_tls(tmp_path / "trusted"), make_tls(tmp_path / "foreign")
    rig = start_rig(tls=trusted)
    context = foreign._replace(authority=None).context(server=False)
    with suppress(ssl.SSLError):
        ForeignSwitch(context.wrap_socket(socket.create_connection(rig.address)), 1).join(30)
    ForeignSwitch(socket.create_connection(rig.address), 2).join(30)
    wait_until(lambda: caplog.text.count("closed the OpenFlow connection") == 2)
    assert not any(status.ready for status in rig.fabric.switches())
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
