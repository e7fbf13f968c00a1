"""Starting, stopping and finding testbeds, on machines that are in use or lack something."""

import json
import os
import pty
import signal
import subprocess

import pytest

from tests.support import TOLLWAY, make_scenario, run_tollway
from tests.testbed.commands import EXAMPLE, URL
from tests.testbed.support import wait_until
from tollway.errors import InputError, TollwayError
from tollway.formats.scenarios import save_scenario
from tollway.testbed.delivery import send_traffic
from tollway.testbed.launch import check_testbed
from tollway.testbed.remote import locate
from tollway.testbed.requirements import problems, try_features
from tollway.topology.scenario import Scenario

mininet = pytest.mark.mininet

# Things of other people's, under the very names that a testbed uses.
BYSTANDERS = """
mount -t tmpfs tmpfs /run && mkdir /run/openvswitch
ip link add s1-eth1 type veth peer name h1-eth0
ovsdb-tool create /run/openvswitch/conf.db
ovsdb-server /run/openvswitch/conf.db --remote=punix:/run/openvswitch/db.sock --detach -vsyslog:off
ovs-vsctl --no-wait init -- add-br s1
"""
INSPECTION = """
ip -oneline link; ovs-vsctl show; cat /proc/mounts; find /run temporary
sysctl -e net.ipv4.tcp_rmem net.ipv4.ip_forward net.core.wmem_max kernel.pty.max
"""
NFT_WITHOUT = """#!/bin/sh
case "$*" in *'{word}'*) echo 'Error: {error}' >&2; exit 1;; esac
"""


@pytest.fixture
def pair(tmp_path):
    save_scenario(make_scenario([("a", "b")], ["b"]), tmp_path / "pair.yaml")
    return tmp_path / "pair.yaml"


@mininet
def test_nothing_is_left_or_touched_however_it_ends(machine, pair):
    (machine.folder / "temporary").mkdir()
    machine.run("sh", "-ec", BYSTANDERS)
    environment = {**os.environ, "TMPDIR": str(machine.folder / "temporary")}

    def inspect():
        return machine.run("sh", "-ec", INSPECTION).stdout, machine.processes()

    before = inspect()
    for number, moment in (
        (signal.SIGKILL, "starting"),
        (signal.SIGKILL, "running"),
        (signal.SIGINT, "running"),
    ):
        up = machine.start(*TOLLWAY, "testbed", "up", pair, env=environment)
        if moment == "starting":
            wait_until(lambda: any("ovs-vswitchd" in line for line in machine.processes()), 180)
        else:
            up.wait_for("Ctrl-C")
            machine.start(*TOLLWAY, "testbed", "exec", "a", "--", "sleep", 600)
            wait_until(lambda: "sleep 600 " in machine.processes())
        assert up.stop(number) == (0 if number == signal.SIGINT else -number)
        wait_until(lambda: inspect() == before)


@mininet
def test_a_testbed_is_chosen_by_name_or_id_where_several_run(machine, pair):
    def host_name(*choice, **options):
        return machine.tollway("testbed", "exec", *choice, "--", "ip", "-brief", "link", **options)

    assert "no testbed is running" in host_name("a", expect=1).stderr
    first = machine.start_testbed(pair, "--port", 0)
    # Nothing listens on this machine's OpenFlow port: the switches wait, and the user is told.
    second = machine.start_testbed(EXAMPLE, "--name", "two", "--controller", 6653, "--window", 3)
    assert "No controller answers" in second.output and "--window has no effect" in second.output
    listing = host_name("a", expect=2).stderr
    assert "--testbed" in listing and "  pair  id " in listing and "  two  id " in listing
    assert "h2-eth0" in host_name("--testbed", "pair", "b").stdout
    second_id = listing.partition("two  id ")[2].split()[0]
    assert "h4-eth0" in host_name("s4", env={**os.environ, "TOLLWAY_TESTBED": second_id}).stdout

    machine.run("sh", "-c", f"kill -KILL {second_id}")
    assert second.process.wait(60) == 1 and "processes have ended" in second.output
    assert "h1-eth0" in host_name("a").stdout
    assert first.stop(signal.SIGTERM) == 0


@mininet
def test_the_testbed_has_the_ids_and_ports_that_its_controller_gave_out(machine, pair):
    def assert_b_is_the_second_switch():
        [testbed] = machine.testbeds()
        assert (testbed.bridge("b"), testbed.host("b").ip) == ("s2", "10.0.0.2")
        request = {"source": "c", "destination": "b", "function": "firewall", "bandwidth": 1}
        decision = machine.curl("/v1/requests", {**request, "duration": 1, "payment": 1000})
        wait_until(lambda: send_traffic(testbed, [decision], packets=3)[0].delivered == 3)

    screen, terminal = pty.openpty()
    up = machine.start(*TOLLWAY, "testbed", "up", pair, "--state", "pair.db", stdin=terminal)
    up.wait_for("Ctrl-C")
    save_scenario(make_scenario([("c", "a"), ("a", "b")], ["b"]), pair)
    up.process.send_signal(signal.SIGHUP)
    up.wait_for("the scenario is applied")
    os.close(screen)
    os.close(terminal)
    assert up.stop(signal.SIGHUP) == 0  # as when a terminal is closed

    up = machine.start_testbed(pair, "--state", "pair.db")
    assert_b_is_the_second_switch()
    assert up.stop() == 0

    controller = machine.start(*TOLLWAY, "serve", pair, "--state", "pair.db").wait_for("serving")
    up = machine.start_testbed(pair, "--controller", URL)
    assert_b_is_the_second_switch()
    assert up.stop() == controller.stop() == 0


@mininet
def test_switches_and_functions_connect_over_tls(machine, pair):
    machine.run(
        *("openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=test"),
        *("-keyout", "key.pem", "-out", "cert.pem"),
    )
    files = (
        "--openflow-cert",
        "cert.pem",
        "--openflow-key",
        "key.pem",
        "--openflow-ca",
        "cert.pem",
    )
    up = machine.start_testbed(pair, *files)
    [testbed] = machine.testbeds()
    assert testbed.vsctl("get-controller", "s1").startswith("ssl:")
    assert all(switch["ready"] for switch in machine.curl("/v1/state")["switches"])
    assert up.stop() == 0


@mininet
def test_without_any_datapath_it_fails_at_once_with_the_remedy(machine, pair):
    machine.run("sh", "-ec", "mount -t tmpfs tmpfs /dev/net; mount -t tmpfs tmpfs /sys/module")
    assert "modprobe" in machine.tollway("testbed", "up", pair, expect=1).stderr


def test_too_large_a_network_is_refused_before_anything_starts():
    star = make_scenario([("hub", f"s{number}") for number in range(999)], ["hub"])
    with pytest.raises(InputError, match=r"at most 2,000 .* needs 2,001"):
        check_testbed(star)


def test_a_datapath_id_that_open_vswitch_would_ignore_is_refused():
    data = make_scenario([], ["a"]).model_dump() | {"switches": [{"name": "a", "dpid": 0}]}
    with pytest.raises(InputError, match="'a': Open vSwitch cannot have the dpid 0"):
        check_testbed(Scenario.model_validate(data))


@mininet
def test_a_failure_inside_the_sandbox_is_reported(launch, tmp_path, monkeypatch):
    (tmp_path / "ovsdb-tool").write_text("#!/bin/sh\necho no schema >&2; exit 1\n")
    (tmp_path / "ovsdb-tool").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    with pytest.raises(TollwayError, match=r"could not start: `ovsdb-tool .* failed: no schema"):
        launch(make_scenario([("a", "b")], ["b"]), ("127.0.0.1", 0))


@mininet
def test_without_root_the_demo_says_so_and_runs_dry():
    # In a new user namespace the process is nobody, but can still read the checkout.
    command = ["unshare", "--user", *TOLLWAY, "demo", "--json"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    summary = json.loads(done.stdout)
    assert summary.pop("admitted") > 0
    assert summary == {
        "dataplane": "dry-run",
        "packets_sent": 0,
        "packets_delivered": 0,
        "packets_through_vnf": 0,
        "migrations": 2,
        "releases": 1,
    }
    assert "it needs root: run it as `sudo " in done.stderr


@mininet
def test_the_doctor_names_what_is_missing_and_its_package(tmp_path):
    report = json.loads(run_tollway("doctor", "--json").stdout)
    assert report["ready"] and report["testbed"][-1]["subject"] == "trial"
    report = run_tollway("doctor", expect=1, env={**os.environ, "PATH": str(tmp_path)}).stdout
    assert "mnexec is not installed: run `sudo apt-get install mininet`" in report


@mininet
@pytest.mark.parametrize(
    ("word", "error", "said"),
    [
        ("define reply", "syntax error, unexpected reply", "install nftables 1.0 or later"),
        ("fwd to", "No such file or directory", "lacks CONFIG_NFT_FWD_NETDEV"),
        ("socket wildcard", "No such file or directory", "`sudo modprobe nft_socket`"),
    ],
)
def test_a_missing_feature_is_named(word, error, said, tmp_path, monkeypatch):
    (tmp_path / "nft").write_text(NFT_WITHOUT.format(word=word, error=error))
    (tmp_path / "nft").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    [problem] = problems(try_features())
    assert said in problem


@mininet
def test_the_doctor_refuses_the_root_of_a_user_namespace():
    command = ["unshare", "--user", "--map-root-user", *TOLLWAY, "doctor"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1 and "user namespace" in done.stdout


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("7000", ("127.0.0.1", 7000)),
        ("tcp:127.0.0.1:7000", ("127.0.0.1", 7000)),
        ("[::1]:7000", ("::1", 7000)),
        ("localhost", ("localhost", 6653)),
    ],
)
def test_a_controllers_address_is_read(typed, meant):
    assert locate(typed, None, None, None) == ([meant], None, None)
    assert locate(f"{typed}, 7001", None, None, None).openflow == [meant, ("127.0.0.1", 7001)]


@pytest.mark.parametrize("typed", ["", "0", "70000", "localhost:x", "[::1", "localhost/x", "a..b"])
def test_a_bad_address_is_refused(typed):
    with pytest.raises(InputError, match="--controller: expected HOST:PORT"):
        locate(typed, None, None, None)
