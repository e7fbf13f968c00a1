"""`make test-image`: builds the image, and runs the Compose file's services from it.

`make test` passes this file by, since its name does not begin with `test_`.
"""

import json
import os
from contextlib import suppress

import pytest

from tests.packaging.containers import TOKEN, Buildah, Docker, containers
from tests.testbed.support import wait_until

pytestmark = pytest.mark.timeout(2400)

MOST_MEGABYTES = 1100
PING = {"source": "s1", "destination": "s3", "function": "firewall", "bandwidth": 10}
PING |= {"id": "ping", "duration": 99, "match": {"protocol": "icmp"}}


@pytest.fixture(scope="module")
def engine():
    chosen = {"docker": Docker, "buildah": Buildah}[os.environ["ENGINE"]]
    chosen.build()
    return chosen


@pytest.fixture
def services(engine, tmp_path):
    with containers(engine, tmp_path) as running:
        yield running


def call(services, controller, path, body=None):
    """The answer's JSON, or None for an error."""
    data = ["--data", json.dumps(body)] if body else []
    curl = ["curl", "--fail", "--silent", "--header", f"Authorization: Bearer {TOKEN}", *data]
    with suppress(AssertionError):
        return json.loads(services.execute(controller, *curl, f"http://{controller}:8080{path}"))
    return None


def start_testbed(services, testbed):
    services.up(testbed)
    wait_until(lambda: "Ctrl-C" in services.logs(testbed), seconds=180)


def pings_pass(services, testbed):
    ping = "tollway testbed exec s1 -- ping -c 3 -i 0.2 -W 2 10.0.0.3 || true"
    output = services.execute(testbed, "sh", "-c", ping)
    assert "3 packets transmitted" in output
    return " 3 received" in output


def test_it_is_small_and_has_no_compiler_or_installer(services):
    names = "apt apt-get as c++ cc clang gcc ld make pip pip3 uv"
    find = " -o ".join(f"-name {name}" for name in names.split())
    programs = f"find / -xdev ! -type d -path '*bin/*' \\( {find} \\)"
    modules = "from importlib.util import find_spec; print(*map(find_spec, ['pip', 'ensurepip']))"
    assert services.run("benchmark", "sh", "-c", programs) == ""
    assert services.run("benchmark", "python", "-c", modules) == "None None\n"
    size = int(services.run("benchmark", "du", "-sx", "--block-size=MB", "/").partition("MB")[0])
    print(f"The image's files take {size} MB.")
    assert size < MOST_MEGABYTES


def test_packets_pass_once_admitted_and_the_state_outlives_its_container(services):
    start_testbed(services, "testbed")
    assert not pings_pass(services, "testbed")
    assert wait_until(lambda: call(services, "controller", "/v1/requests", PING))["admitted"]
    wait_until(lambda: pings_pass(services, "testbed"))
    backup = ["tollway", "state", "backup", "/state/tollway.db", "/state/backup.db"]
    assert "(1 live)" in services.execute("controller", *backup)
    services.kill("controller")
    assert pings_pass(services, "testbed")
    services.up("controller")
    assert call(services, "controller", "/v1/requests/ping")["admitted"]
    wait_until(
        lambda: call(services, "controller", "/v1/requests", PING | {"id": "b", "match": None})
    )


@pytest.mark.parametrize("framework", ["os-ken", "ryu"])
def test_a_controller_needs_no_root(services, framework):
    script = f"""
        setpriv --reuid nobody --regid nogroup --clear-groups env HOME=/nonexistent \\
            tollway serve examples/network.yaml --state /tmp/s.db --framework {framework} &
        curl -fsS --retry 300 --retry-delay 1 --retry-connrefused 127.0.0.1:8080/healthz &&
            stat -c ' owner=%U' /tmp/s.db && kill $! && wait $!
    """
    assert "owner=nobody" in services.run("benchmark", "sh", "-c", script)


def test_the_standby_takes_over(services):
    start_testbed(services, "standby-testbed")
    pair = {"controller-a", "controller-b"}
    [leader] = wait_until(lambda: [each for each in pair if call(services, each, "/readyz")])
    [standby] = pair - {leader}
    assert wait_until(lambda: call(services, leader, "/v1/requests", PING))["admitted"]
    wait_until(lambda: pings_pass(services, "standby-testbed"))
    services.kill(leader)
    assert pings_pass(services, "standby-testbed")
    other = PING | {"id": "other", "match": None}
    assert wait_until(lambda: call(services, standby, "/v1/requests", other))["admitted"]
    assert call(services, standby, "/v1/requests/ping")["state"] == "active"
    assert pings_pass(services, "standby-testbed")


def test_the_benchmark_draws_its_figures(services, tmp_path):
    services.run("benchmark")
    for number in (1, 2, 3, 4):
        assert (tmp_path / "results" / f"fig{number}.png").read_bytes().startswith(b"\x89PNG")
    assert "This is a quick run" in (tmp_path / "results" / "report.md").read_text()
