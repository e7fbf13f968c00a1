"""`tollway testbed up` on the example network, driven with curl and the other commands."""

import json
import os
import pty
import re
import signal
import subprocess
import termios

import pytest

from tests.support import ROOT, TOLLWAY
from tests.testbed.commands import EXAMPLE, Background, private_machine
from tests.testbed.support import function_traffic, wait_until
from tollway.testbed.probes import UdpStream, ping, tcp_transfer

pytestmark = pytest.mark.mininet

README_BODY = re.search(r"/v1/requests -d '(.*?)'", (ROOT / "README.md").read_text(), re.S)[1]
REQUEST = json.loads(README_BODY)


@pytest.fixture(scope="module")
def machine(tmp_path_factory):
    with private_machine(tmp_path_factory.mktemp("machine")) as private:
        up = private.start_testbed(EXAMPLE, "--slot-seconds", 0, "--bfd", 200)
        yield private
        assert up.stop() == 0
        assert "Traceback" not in up.output


@pytest.fixture(scope="module")
def testbed(machine):
    [only] = machine.testbeds()
    return only


def is_healthy(machine):
    state = machine.curl("/v1/state")
    parts = state["switches"] + state["function_hosts"]
    failed = state["failed_links"] + state["failed_hosts"]
    return not failed and all(part["health"] == "up" for part in parts)


def assert_nothing_passes(testbed, source, destination):
    with function_traffic(testbed) as seen:
        assert ping(source, destination, wait=0.2) == 0
        assert UdpStream(source, destination, 5000, count=20, wait=0.2).run().delivered == 0
        with pytest.raises(TimeoutError):
            tcp_transfer(source, destination, 5000, timeout=0.2)
    assert seen == {}


@pytest.mark.parametrize(("function", "datacenter"), [("firewall", "dc1"), ("ids", "dc2")])
def test_traffic_crosses_the_chosen_function_only_while_admitted(
    machine, testbed, function, datacenter
):
    ends, place = (testbed.host("s1"), testbed.host("s3")), (datacenter, function)
    assert_nothing_passes(testbed, *ends)

    decision = machine.curl("/v1/requests", {**REQUEST, "function": function, "id": function})
    assert decision["admitted"] and decision["placements"][0]["datacenter"] == datacenter
    testbed.switch_side.run("ovs-appctl", "revalidator/purge")
    with function_traffic(testbed) as seen:
        assert ping(*ends, count=5, size=1472, wait=30) == 5
        counts = UdpStream(*ends, 5000, count=200, echo=True, wait=30).run()
    assert (counts.delivered, counts.echoed, counts.duplicates) == (200, 200, 0)
    assert seen == {place: 2 * (5 + 200)}
    with function_traffic(testbed) as seen:
        transfer = tcp_transfer(*ends, 5000, timeout=60)
    assert transfer.intact and transfer.received == 1 << 20
    assert list(seen) == [place] and seen[place] > (1 << 20) / 1500

    for _ in range(REQUEST["duration"] - 1):
        machine.curl("/v1/tick", {})
    assert ping(*ends, wait=30) == 3
    assert machine.curl("/v1/tick", {})["active"] == 0
    wait_until(lambda: ping(*ends, count=1, wait=0.2) == 0)
    assert_nothing_passes(testbed, *ends)


def test_traffic_goes_round_a_cut_link(machine, testbed):
    body = {**REQUEST, "function": "firewall", "id": "cut"}
    assert machine.curl("/v1/requests", body)["path"][:2] == ["s1", "s2"]
    machine.tollway("testbed", "cut", "s1", "s2")
    wait_until(lambda: machine.curl("/v1/requests/cut")["path"][:2] == ["s1", "s4"])
    wait_until(lambda: ping(testbed.host("s1"), testbed.host("s3")) == 3)
    machine.tollway("testbed", "restore", "s1", "s2")
    wait_until(lambda: machine.curl("/v1/state")["failed_links"] == [])
    machine.curl("/v1/requests/cut", None, "-X", "DELETE")


@pytest.mark.parametrize(
    ("fail", "undo", "section", "fault"),
    [
        ("cut s3 s4 --silent", "restore s3 s4", "links", {"ends": ["s3", "s4"], "up": False}),
        ("stop s4", "start s4", "switches", {"name": "s4", "health": "dead"}),
        (
            "stop s3 --control-only",
            "start s3",
            "switches",
            {"name": "s3", "health": "disconnected"},
        ),
        ("stop s1 --host", "start s1 --host", "failed_hosts", {"name": "s1"}),
        (
            "stop dc1 --function ids",
            "start dc1 --function ids",
            "function_hosts",
            {"function": "ids", "health": "down"},
        ),
    ],
)
def test_a_failure_by_command_is_noticed_and_can_be_undone(machine, fail, undo, section, fault):
    def is_shown():
        return any(part.items() >= fault.items() for part in machine.curl("/v1/state")[section])

    machine.tollway("testbed", *fail.split())
    wait_until(is_shown)
    machine.tollway("testbed", *undo.split())
    wait_until(lambda: is_healthy(machine))


def test_traffic_returns_after_any_hosts_link_was_down(machine, testbed):
    links = ("h1 s1", "h3 s3", "f6 s2", "f12 s4")  # The last two lead to the proxies.
    testbed.mininet("".join(f"link {link} {state}\n" for state in ("down", "up") for link in links))
    wait_until(lambda: is_healthy(machine))
    body = {**REQUEST, "function": "proxy", "id": "flap"}
    assert machine.curl("/v1/requests", body)["admitted"]
    ends = testbed.host("s1"), testbed.host("s3")
    wait_until(lambda: ping(*ends) == 3)
    assert tcp_transfer(*ends, 5000, size=10_000, timeout=60).intact
    machine.curl("/v1/requests/flap", None, "-X", "DELETE")


def test_replay_sends_each_admitted_requests_traffic(machine):
    (machine.folder / "requests.csv").write_text(
        "id,source,destination,function,bandwidth,duration,slot,payment\n"
        "a,s2,s4,nat,10,1,0,\nb,s4,s4,shaper,10,1,0,\nc,s2,s1,ids,10,1,0,0\nd,s3,s2,proxy,10,1,1,\n"
    )
    summary = json.loads(machine.tollway("replay", "requests.csv", "--traffic", "--json").stdout)
    assert summary["admitted"] == 3
    assert summary["packets_sent"] == summary["packets_delivered"] == 60


def test_exec_passes_on_streams_folder_and_exit_code(machine):
    script = 'cat; pwd; echo "$0" >&2; ip -brief address; exit 7'
    done = machine.tollway(
        "testbed", "exec", "s2", "--", "sh", "-c", script, "$(a b)", stdin="typed\n", expect=7
    )
    assert done.stdout.startswith(f"typed\n{machine.folder}\n") and "10.0.0.2/8" in done.stdout
    assert done.stderr == "$(a b)\n"
    machine.tollway("testbed", "exec", "s2", "--", "no-such-program", expect=127)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_exec_passes_on_signals(machine, number):
    command = ("testbed", "exec", "s1", "--", "sh", "-c", "echo running; exec sleep 600")
    sleeper = machine.start(*TOLLWAY, *command).wait_for("running")
    assert sleeper.stop(number) == 128 + number
    assert "sleep 600 " not in machine.processes()


def test_exec_gives_a_terminal_that_apparmor_lets_a_program_inspect(machine):
    """AppArmor hides a file whose mount is in another namespace."""
    script = 'test -t 1 && grep "^$(sed -n "s/^mnt_id:.//p" /proc/$$/fdinfo/1) " /proc/$$/mountinfo'
    screen, terminal = pty.openpty()
    command = (*TOLLWAY, "testbed", "exec", "s1", "--", "sh", "-c", script)
    assert machine.popen(*command, stdout=terminal).wait(60) == 0
    assert b"/dev/pts" in os.read(screen, 4096)
    os.close(screen)
    os.close(terminal)


def test_exec_reaches_a_function_host_and_names_mistakes(machine):
    command = ("testbed", "exec", "dc2", "--function", "nat", "--", "ip", "-brief", "link")
    assert "f8-eth0" in machine.tollway(*command).stdout
    refused = machine.tollway("testbed", "exec", "S1", "--", "true", expect=2)
    assert "did you mean 's1'" in refused.stderr


def test_the_prompt_runs_a_script(machine):
    script = "h3 ip -brief address\nnodes\ndpctl show\niperf\nexit\nsh echo too late\n"
    output = machine.tollway("testbed", "shell", stdin=script).stdout
    for expected in (
        "10.0.0.3/8",
        "h1 h2 h3 h4 s1 s2 s3 s4",
        "dpid:0000000000000004",
        "Not offered",
    ):
        assert expected in output
    assert "too late" not in output


def test_the_prompt_takes_typing_and_interrupts_on_a_terminal(machine, tmp_path):
    keyboard, terminal = pty.openpty()
    mode = termios.tcgetattr(terminal)
    with (tmp_path / "screen").open("w") as screen:
        streams = {"stdin": terminal, "stdout": screen, "stderr": subprocess.STDOUT}
        shell = Background(
            machine.popen(*TOLLWAY, "testbed", "shell", **streams), tmp_path / "screen"
        )
    shell.wait_for("mininet> ").wait_for("h2    10.0.0.2 on switch 's2'")
    os.write(keyboard, b"h1 ping 127.0.0.1\n")
    shell.wait_for("icmp_seq=1").process.send_signal(signal.SIGINT)
    shell.wait_for("packets transmitted")
    wait_until(lambda: shell.output.endswith("mininet> "))
    os.write(keyboard, b"exit\n")
    assert shell.process.wait(60) == 0
    assert termios.tcgetattr(terminal) == mode
    os.close(keyboard)
    os.close(terminal)
