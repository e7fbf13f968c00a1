"""Real programs as functions, and what happens when a program, a host or the agent dies."""

import shutil
import socket
import sys
import threading
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler

import pytest

from tests.controller.openflow import own_functions
from tests.controller.openflow.function_support import leftovers, opened, own_kind, passes
from tests.controller.openflow.rig import ring_scenario
from tests.support import ROOT
from tests.testbed.support import wait_until
from tollway import load_scenario
from tollway.controller.dataplane import DataplaneError
from tollway.testbed.probes import TcpConversation, ping, tcp_transfer
from tollway.topology.scenario import Scenario

__all__ = ["opened", "own_kind"]
pytestmark = pytest.mark.mininet

SCRIPT = [sys.executable, "-I", "-S", own_functions.__file__]


@pytest.fixture(scope="module")
def scenario(own_kind):
    if not shutil.which("haproxy"):
        pytest.skip("HAProxy is not installed")
    (example,) = load_scenario(ROOT / "examples" / "haproxy.yaml").functions
    programs = {
        "haproxy": example.program.model_dump(),
        "queue": {"mode": "queue", "command": [*SCRIPT, "queue"]},
        "wire": {"mode": "wire", "command": [*SCRIPT, "wire"]},
        "tap": {"mode": "tap", "command": ["tcpdump", "-l", "-n", "-i", "out", "--immediate-mode"]},
    }
    data = ring_scenario(*programs, "proxy", "nat", "firewall", own=own_kind).model_dump()
    for function in data["functions"]:
        function["program"] = programs.get(function["name"])
    for name in [*programs, "own"]:
        if name != "haproxy":
            del data["datacenters"][1]["functions"][name]
    return Scenario.model_validate(data)


@pytest.fixture
def ends(rig):
    return rig.hosts("s1", "s3")


class Page(BaseHTTPRequestHandler):
    def do_GET(self):
        body = f"{self.path} for {self.client_address[0]}".encode()
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture
def web(bed, opened):
    """A server on s3's port 80. `web(switch)` is a function that gets pages on one connection."""

    def serve():
        for _ in range(100):
            try:
                connection, peer = listener.accept()
            except OSError:
                return
            with connection:
                Page(connection, peer, None)

    def connect(switch):
        def get(path):
            client.request("GET", path)
            answer = client.getresponse()
            return answer.status, answer.read().decode()

        client = HTTPConnection("10.0.0.3")
        client.auto_open = False
        client.sock = opened(bed.host(switch), socket.SOCK_STREAM)
        client.sock.connect(("10.0.0.3", 80))
        return get

    with bed.host("s3").socket() as listener:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, True)
        listener.bind(("", 80))
        listener.listen()
        server = threading.Thread(target=serve, name="web server")
        server.start()
        yield connect
        listener.shutdown(socket.SHUT_RDWR)
        server.join()


def test_stock_haproxy_refuses_admin_and_keeps_each_customer_on_its_own_chain(rig, ends, web):
    rig.put("a", "s1", "haproxy@dc1 nat@dc2", "s3")
    rig.put("b", "s5", "firewall@dc2 haproxy@dc1", "s3", protocol="tcp", destination_port=80)
    first, second = web("s1"), web("s5")
    for page in ("/", "/news", "/shop"):
        assert first(page) == (200, f"{page} for 10.65.0.1")
        assert second(page) == (200, f"{page} for 10.0.0.5")
    for page in ("/admin", "/admin/users", "//%41dmin"):
        assert web("s1")(page)[0] == 403
    assert ping(*ends, wait=20) == 3


def test_haproxy_holds_nothing_of_an_ended_request(rig, bed, ends, opened):
    rig.put("r", "s1", "haproxy@dc2", "s3")
    listener = opened(ends[1], socket.SOCK_STREAM, ("", 6000))
    listener.listen()
    client = opened(ends[0], socket.SOCK_STREAM)
    client.connect((ends[1].ip, 6000))
    client.sendall(b"GET /slow HTTP/1.1\r\nHost: s3\r\n\r\n")
    with listener.accept()[0] as server:
        assert server.recv(100).startswith(b"GET /slow")
        rig.end_all()
        wait_until(lambda: not leftovers(bed.function_host("dc2", "haproxy")), seconds=20)


def test_a_chain_cannot_pass_one_proxy_program_twice(rig):
    with pytest.raises(DataplaneError, match="only once in each data centre"):
        rig.put("r", "s1", "haproxy@dc1 haproxy@dc1", "s3")


@pytest.mark.parametrize(("port", "mode"), [(6010, "queue"), (6011, "wire")])
def test_an_inline_program_decides_on_each_packet(rig, ends, opened, port, mode):
    rig.put("r", "s1", f"{mode}@dc1", "s3")
    server = opened(ends[1], socket.SOCK_DGRAM, ("", port))
    client = opened(ends[0], socket.SOCK_DGRAM)
    for text in (b"forbidden", b"welcome"):
        client.sendto(text, (ends[1].ip, port))
    text, sender = server.recvfrom(100)
    assert text == b"welcome"
    for text in (b"forbidden", b"thanks"):
        server.sendto(text, sender)
    assert client.recv(100) == b"thanks"
    assert tcp_transfer(*ends, port, size=50_000).intact


def test_a_tap_program_sees_both_directions(rig, bed, ends):
    rig.put("r", "s1", "tap@dc1", "s3")
    assert ping(*ends, wait=20) == 3
    for line in ("10.0.0.1 > 10.0.0.3: ICMP echo request", "10.0.0.3 > 10.0.0.1: ICMP echo reply"):
        wait_until(lambda line=line: line in bed.functions()["dc1", "tap"]["output"])


@pytest.fixture
def faults(rig, monkeypatch):
    """Every fault of a function that the data plane reports, however short."""
    wait_until(lambda: not rig.health.functions)
    reported, take = [], rig.fabric._on_health
    monkeypatch.setattr(
        rig.fabric,
        "_on_health",
        lambda health: (reported.extend(health.functions.items()), take(health)),
    )
    return reported


@pytest.mark.parametrize(("port", "name"), list(enumerate(["proxy", "queue", "wire", "own"], 6020)))
def test_a_dead_program_is_reported_and_restarted(rig, bed, ends, faults, port, name):
    rig.put("r", "s1", f"{name}@dc1", "s3")
    assert passes(*ends, port)
    before = rig.counters("dc1", name)
    assert bed.kill_programs("dc1", name)
    wait_until(lambda: faults)
    assert faults[0][0] == ("dc1", name) and "was ended by signal 9" in faults[0][1]
    wait_until(lambda: not rig.health.functions and ping(*ends, wait=0.2) == 3)
    assert tcp_transfer(*ends, port, size=50_000).intact
    assert rig.counters("dc1", name)["packets"] > before["packets"] + 30


def test_a_host_whose_rules_are_deleted_gets_them_back_with_each_requests_own(rig, bed, faults):
    rig.put("r", "s1", "firewall@dc1", "s3", config={"firewall": {"allow_ports": [23]}})
    bed.function_host("dc1", "firewall").run("nft", "flush", "ruleset")
    assert "rules have been deleted" in wait_until(lambda: faults)[0][1]
    wait_until(lambda: not rig.health.functions and ping(*rig.hosts("s1", "s3"), wait=0.2) == 3)
    assert passes(*rig.hosts("s1", "s3"), 23)


def test_a_silent_agents_hosts_go_on_and_take_nothing_new(rig, bed, ends):
    rig.put("r", "s1", "nat@dc1", "s3")
    bed.stop_agent()
    try:
        cause = wait_until(lambda: rig.health.unmanaged_functions.get(("dc1", "nat")))
        assert cause == "the function agent does not answer"
        assert not rig.health.functions and passes(*ends, 6030)
        with pytest.raises(DataplaneError, match=cause):
            rig.put("new", "s5", "nat@dc1", "s3")
        rig.end_all()
    finally:
        bed.start_agent()
    wait_until(lambda: not rig.health.unmanaged_functions)
    wait_until(lambda: not leftovers(bed.function_host("dc1", "nat")))


def test_a_controller_that_has_never_seen_the_agent_knows_that_it_is_missing(rig, bed, ends):
    rig.put("r", "s1", "nat@dc1", "s3")
    bed.stop_agent()
    try:
        rig.restart()
        missing = "the function agent has not connected"
        wait_until(lambda: rig.health.unmanaged_functions.get(("dc1", "nat")) == missing)
        assert passes(*ends, 6031)
    finally:
        bed.start_agent()
    wait_until(lambda: not rig.health.unmanaged_functions)


def test_a_request_can_leave_a_host_that_has_died(rig, bed, ends):
    """The host stays dead, and no other test uses it."""
    rig.put("r", "s1", "proxy@dc2", "s3")
    assert passes(*ends, 6040)
    bed.switch_side.run("sh", "-c", f"kill -KILL {bed.function_host('dc2', 'proxy').pid}")
    wait_until(lambda: ("dc2", "proxy") in rig.health.functions)
    assert bed.functions()["dc2", "proxy"]["problem"] == "its host has died"
    rig.put("r", "s1", "proxy@dc1", "s3")
    with TcpConversation(*ends, 6040) as talk:
        assert talk.exchange()
