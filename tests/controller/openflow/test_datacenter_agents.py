"""Agents of single data centres: who is let in, and which controller they stay with."""

import socket
from contextlib import ExitStack

import pytest

from tests.controller.openflow.rig import Rig
from tests.controller.openflow.test_peers import connect_switches
from tests.support import make_scenario
from tests.testbed.support import wait_until
from tollway.controller.agent_secrets import Identity, read_identities
from tollway.controller.dataplane import DataplaneError
from tollway.errors import InputError
from tollway.testbed.functions import uplink
from tollway.testbed.functions.uplink import Uplink

SCENARIO = make_scenario([("s1", "s2")], ["s1", "s2"])
SECRET = "sixteen letters or more"


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def rig(stack, tmp_path):
    (tmp_path / "secrets").write_text(f"# A comment\ndc1: {SECRET}\n")
    rig = Rig(SCENARIO, agent_secrets=tmp_path / "secrets")
    stack.callback(lambda: rig.fabric.stop())
    return rig


@pytest.fixture
def dial(stack, rig):
    def dial(identity, *earlier_ports):
        calls, ports = [], (*earlier_ports, rig.address[1])
        link = Uplink([f"tcp:127.0.0.1:{port}" for port in ports], None, calls.append, identity)
        stack.callback(link.stop)
        link.start()
        return calls

    return dial


def places(calls):
    return {row[1] for call in calls for rows in call[1:] for row in rows}


def test_each_agent_hears_only_of_its_own_data_centres(rig, dial):
    connect_switches(rig)
    testbeds = dial(None)
    wait_until(lambda: testbeds)
    rig.put("served", "s1", "firewall@dc2", "s2")
    with pytest.raises(DataplaneError, match="has not connected") as refusal:
        rig.put("early", "s2", "firewall@dc1", "s1")
    assert refusal.value.requests == {"early"}
    own = dial(Identity("dc1", SECRET))
    wait_until(lambda: own)
    rig.put("late", "s2", "firewall@dc1", "s1")
    assert (places(own), places(testbeds)) == ({"dc1"}, {"dc2"})


def test_an_agent_without_the_right_secret_is_told_nothing(rig, dial, caplog, tmp_path):
    wrong, unlisted = dial(Identity("dc1", SECRET.upper())), dial(Identity("dc2", SECRET))
    for reason in ("its secret for 'dc1' is wrong", "has no secret for 'dc2'"):
        wait_until(lambda: caplog.text.count(reason) >= 2)  # noqa: B023
    assert not wrong and not unlisted
    (tmp_path / "secrets").write_text(f"dc1: {SECRET}\ndc2: {SECRET}")
    wait_until(lambda: unlisted)
    second = dial(Identity("dc2", SECRET))
    wait_until(lambda: "'dc2' has an agent already" in caplog.text)
    assert not wrong and not second and SECRET not in caplog.text.lower()


def test_an_agent_obeys_no_controller_without_its_secret(dial, caplog, monkeypatch):
    monkeypatch.setattr("tollway.controller.openflow.driver.is_same_proof", lambda *_: True)
    calls = dial(Identity("dc1", SECRET.upper()))
    wait_until(lambda: "does not know this agent's secret" in caplog.text)
    assert not calls


def test_an_agent_passes_a_silent_controller_and_stays_with_one_that_answers(dial, monkeypatch):
    monkeypatch.setattr(uplink, "QUIET_SECONDS", 0.25)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        calls = dial(Identity("dc1", SECRET), silent.getsockname()[1])
        wait_until(lambda: calls)
        silent.accept()[0].close()
        silent.settimeout(2 * uplink.MAX_QUIET_PERIODS * uplink.QUIET_SECONDS)
        with pytest.raises(TimeoutError):
            silent.accept()


@pytest.mark.parametrize(
    "text", ["", SECRET, "dc1: letters", f"{SECRET}: dc1", f"a: {SECRET}\na: {SECRET}", "\udcff"]
)
def test_a_wrong_file_is_named_but_never_quoted(text, tmp_path):
    (path := tmp_path / "secrets").write_text(text, errors="surrogateescape")
    with pytest.raises(InputError, match="secrets") as error:
        read_identities(path)
    assert "letters" not in str(error.value).removeprefix(str(path))
