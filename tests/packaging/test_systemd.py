"""The units: systemd's own check, and each one's commands with the test in systemd's place."""

import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path
from select import select

import pytest
import yaml

from tests.controller.running import example_with
from tests.support import ROOT
from tests.testbed.commands import private_machine
from tests.testbed.support import wait_until

UNITS = ROOT / "systemd"


def installed(name, folder):
    """A file of `systemd/`, with the paths of this test."""
    text = (UNITS / name).read_text().replace("/opt/tollway/bin", str(Path(sys.executable).parent))
    (folder / name).write_text(re.sub("/(etc|var/lib)/tollway", str(folder), text))
    return folder / name


@pytest.mark.skipif(
    not (shutil.which("systemd-analyze") or os.environ.get("CI")), reason="needs systemd-analyze"
)
@pytest.mark.parametrize("name", ["tollway.service", "tollway-agent.service"])
def test_systemd_finds_no_fault(name, tmp_path):
    def findings():
        done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
        # It also reports on the machine's own units, and exits with 0 for an unknown key.
        return done.returncode, [line for line in done.stderr.splitlines() if name in line]

    unit = installed(name, tmp_path)
    assert findings() == (0, [])
    unit.write_text(unit.read_text().replace("RestartSec", "RestartSeconds"))
    assert findings()[1]


class Service:
    def __init__(self, machine, name):
        self.unit = dict(
            re.findall(r"(?m)^(\w+)=(.*)", installed(name, machine.folder).read_text())
        )
        assert self.unit["Type"] == "notify"
        self._manager = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._manager.bind(address := str(machine.folder / "notify"))
        # The shell becomes the service, so this is its process id.
        start = f"echo $$ >pid; cd /; exec {self.unit['ExecStart']}"
        self.running = machine.start("sh", "-c", start, env=os.environ | {"NOTIFY_SOCKET": address})
        self._machine = machine
        assert self._hear()["READY"] == "1"

    def _hear(self):
        def has_spoken():
            assert self.running.process.poll() is None, self.running.output
            return select([self._manager], [], [], 0)[0]

        wait_until(has_spoken, seconds=180)
        return dict(line.split("=", 1) for line in self._manager.recv(4096).decode().splitlines())

    def reload(self):
        self._machine.run("sh", "-c", f"MAINPID=$(cat pid); {self.unit['ExecReload']}")
        assert self._hear()["RELOADING"] == "1"
        said = self._hear()
        assert said["READY"] == "1"
        return said["STATUS"]

    def stop(self):
        self._manager.close()
        assert self.running.stop(signal.SIGTERM) == 0 and "Traceback" not in self.running.output


@pytest.mark.mininet
def test_the_controller_answers_once_it_is_ready_and_after_each_reload(tmp_path):
    installed("controller.yaml", tmp_path)
    (tmp_path / "token").write_text("secret\n")
    (network := tmp_path / "network.yaml").write_text(json.dumps(example_with(capacity=300)))
    with private_machine(tmp_path) as machine:

        def capacity():
            state = machine.curl("/v1/state", None, "-H", "Authorization: Bearer secret")
            return state["datacenters"][0]["capacity"]

        service = Service(machine, "tollway.service")
        assert capacity() == 300 and (tmp_path / "state.db").exists()
        assert not [each for each in machine.processes() if "secret" in each]
        network.write_text("version: 1\nswitches: [")
        assert "has changed nothing" in service.reload() and capacity() == 300
        network.write_text(json.dumps(example_with(capacity=350)))
        assert service.reload() == "Serving http://127.0.0.1:8080" and capacity() == 350
        service.stop()


@pytest.mark.mininet
def test_a_reload_starts_the_agents_functions_anew_only_for_changed_and_sound_files(tmp_path):
    config = installed("agent.yaml", tmp_path)
    config.write_text(config.read_text().replace("[192.0.2.1:6653]", "127.0.0.1:1,127.0.0.1:2"))
    scenario = example_with()
    offers = scenario["datacenters"][0]["functions"]
    scenario["datacenters"][0] |= {
        "name": "lab",
        "functions": {name: offers[name] for name in ("nat", "firewall")},
    }
    (tmp_path / "network.yaml").write_text(yaml.safe_dump(scenario))
    (secrets := tmp_path / "agents.txt").write_text(f"lab: {'a' * 16}")
    with private_machine(tmp_path) as machine:
        links = "".join(f"link add eth{at} up type veth\n" for at in (1, 2))
        machine.run("ip", "-batch", "-", stdin=links)
        service = Service(machine, "tollway-agent.service")
        assert service.reload() == "The files have not changed"
        secrets.write_text("lab: short")
        assert "has changed nothing" in service.reload()
        service.running.wait_for("SIGHUP has changed nothing")
        assert service.running.output.count("is up") == 1
        secrets.write_text(f"lab: {'b' * 16}")
        assert service.reload() == "Running nat on eth1, firewall on eth2"
        assert service.running.output.count("is up") == 2
        service.stop()
        wait_until(lambda: not [each for each in machine.processes() if "tollway" in each])
