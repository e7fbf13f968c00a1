"""The Compose file, without a container engine: its form, and each service's own command.

The benchmark service's command is run by the test of the quick reproduction. `in_image.py` runs
them all from the image.
"""

import os
import re
import signal
import subprocess
import sys

import pytest

from tests.packaging.compose import COMPOSE, SERVICES, service_command
from tests.support import ROOT, TOLLWAY
from tests.testbed.commands import private_machine
from tests.testbed.support import wait_until
from tollway.testbed.probes import UdpStream

AUTHORIZED = ("-H", "Authorization: Bearer secret")


def environment(service):
    return {**os.environ, **dict.fromkeys(SERVICES[service]["environment"], "secret")}


def test_the_file_fits_the_compose_schema():
    checker = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec"]
    subprocess.run([*checker, COMPOSE], check=True)


def test_ports_are_published_on_loopback_only():
    ports = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert ports and all(port.startswith("127.0.0.1:") for port in ports)


def test_the_images_install_step_needs_only_files_that_the_build_gets(tmp_path):
    for name in re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.M):
        (tmp_path / name).symlink_to(ROOT / name)
    dockerfile = (ROOT / "Dockerfile").read_text()
    copied = " ".join(re.findall(r"(?m)^COPY (?!--)(.+) \S+$", dockerfile)).split()
    assert copied and all((tmp_path / name).exists() for name in copied)
    [step] = re.findall(r"&& (make [\w =]*)", dockerfile)
    rehearsal = [*step.split(), "--dry-run"]
    plan = subprocess.check_output(rehearsal, cwd=tmp_path, env={"PATH": os.defpath}, text=True)
    used = re.findall(r"scripts/\S+", plan)
    assert "pip install" in plan and used and set(used) <= set(copied)


@pytest.mark.mininet
def test_traffic_flows_while_the_controller_is_killed_and_restarted(tmp_path):
    (tmp_path / "hosts").write_text("127.0.0.1 localhost controller\n")
    with private_machine(tmp_path) as machine:
        machine.run("mount", "--bind", "hosts", "/etc/hosts")

        def start(service):
            return machine.start(
                *TOLLWAY, *service_command(service, tmp_path), env=environment(service)
            )

        def start_controller():
            controller, check = start("controller"), SERVICES["controller"]["healthcheck"]["test"]
            controller.wait_for("serving")
            wait_until(lambda: machine.run(*check[1:], expect=None).returncode == 0)
            return controller

        def switches_are_ready():
            switches = machine.curl("/v1/state", None, *AUTHORIZED)["switches"]
            return all(switch["ready"] for switch in switches)

        controller = start_controller()
        machine.tollway("generate", "--nodes", 4, "-o", "other.yaml")
        other = ("testbed", "up", "other.yaml", SERVICES["testbed"]["command"][-1])
        refused = machine.tollway(*other, env=environment("testbed"), expect=2)
        assert "runs another scenario" in refused.stderr
        network = start("testbed").wait_for("Ctrl-C")
        [testbed] = machine.testbeds()
        request = {"source": "s1", "destination": "s3", "function": "nat", "id": "r1"}
        decision = machine.curl(
            "/v1/requests", {**request, "bandwidth": 10, "duration": 99}, *AUTHORIZED
        )
        ends = testbed.host("s1"), testbed.host("s3"), decision["match"]["destination_port"]
        wait_until(lambda: UdpStream(*ends, count=1).run().delivered)

        with UdpStream(*ends, rate=200, wait=30) as stream:
            controller.stop(signal.SIGKILL)
            wait_until(lambda: not testbed.agent_connected())
            controller = start_controller()
            wait_until(lambda: switches_are_ready() and testbed.agent_connected())
            machine.curl("/v1/requests/r1/migrate", {"datacenter": "dc2"}, *AUTHORIZED)
            wait_until(lambda: testbed.functions()["dc2", "nat"]["counters"]["packets"])
        assert stream.counts.delivered == stream.counts.sent > 0
        assert (network.stop(signal.SIGTERM), controller.stop(signal.SIGTERM)) == (0, 0)
