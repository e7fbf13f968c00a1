"""Two controllers on one switch, and two switches with one datapath id."""

import socket
from contextlib import ExitStack

import pytest

from tests.controller.openflow.rig import Rig
from tests.controller.openflow.scripted import CHANGES, Hardware, ScriptedSwitch
from tests.support import make_scenario
from tests.testbed.support import wait_until
from tollway.controller.dataplane import DataplaneError
from tollway.controller.openflow.transport import mastership

SCENARIO = make_scenario([("s1", "s2")], ["s2"])


@pytest.fixture
def start_rig(monkeypatch):
    monkeypatch.setattr(mastership, "POLL_SECONDS", 0.1)
    monkeypatch.setattr(mastership, "QUIET_POLLS", 10)

    def start(scenario=SCENARIO):
        rig = Rig(scenario)
        stack.callback(lambda: rig.fabric.stop())
        return rig

    with ExitStack() as stack:
        yield start


def dial(rig, dpid, hardware=None):
    return ScriptedSwitch(socket.create_connection(rig.address), dpid, hardware=hardware)


def connect(rig, hardware):
    return [dial(rig, dpid, each) for dpid, each in enumerate(hardware, 1)]


def status(rig):
    return rig.fabric.switches()["s1"]


def serving(rig):
    hardware = Hardware(), Hardware()
    connect(rig, hardware)
    rig.wait_until_ready()
    rig.put("r", "s1", "firewall@dc1", "s2")
    return hardware


def test_a_second_controller_leaves_a_switch_alone_until_the_first_has_gone(start_rig, caplog):
    first, second = start_rig(), start_rig()
    hardware = serving(first)
    held = dict(hardware[0].rules)
    connection, _ = connect(second, hardware)
    wait_until(lambda: "is controlled by another Tollway" in status(second).problem)
    assert "is controlled by another Tollway" in caplog.text
    with pytest.raises(DataplaneError, match="another Tollway"):
        second.put("x", "s1", "firewall@dc1", "s2")
    beat = hardware[0].generation
    wait_until(lambda: hardware[0].generation > beat + 2 * mastership.QUIET_POLLS_OF_LIVE_MASTER)
    assert not set(CHANGES) & set(connection.received)
    assert hardware[0].rules == held and status(first).ready
    first.fabric.stop()
    second.settle()
    assert hardware[0].rules != held and hardware[0].master is connection


def test_a_restart_takes_over_without_waiting(start_rig, monkeypatch):
    monkeypatch.setattr(mastership, "QUIET_POLLS", 10**6)
    rig = start_rig()
    hardware = serving(rig)
    rig.intents, rig.allocations = {}, {}
    rig.restart()
    connect(rig, hardware)
    rig.settle()
    assert not any("set-fail-mode" in each for each in status(rig).limitations)


def test_a_start_at_another_address_takes_over_from_a_dead_controller(start_rig, caplog):
    first, second = start_rig(), start_rig()
    hardware = serving(first)
    first.fabric.stop()
    connect(second, hardware)
    second.settle()
    assert "another Tollway" not in caplog.text


def test_a_controller_that_was_taken_for_dead_stays_out(start_rig, caplog):
    first, second = start_rig(), start_rig()
    hardware = serving(first)
    stalled = [each.master for each in hardware]
    for each in stalled:
        each.may_read.clear()
    connect(second, hardware)
    second.wait_until_ready()
    for each in stalled:
        each.may_read.set()
        each.join(30)
    assert "another controller has taken over" in caplog.text
    # Its rules are gone, so its requests must not stay active.
    wait_until(lambda: len(first.health.dead_switches) == len(hardware))
    assert all("another Tollway" in cause for cause in first.health.dead_switches.values())
    connect(first, hardware)
    wait_until(lambda: "is controlled by another Tollway" in status(first).problem)
    second.settle()


def test_a_switch_that_is_not_in_the_scenario_is_not_claimed(start_rig):
    rig = start_rig()
    stranger = dial(rig, 9)
    wait_until(lambda: rig.fabric.unknown_switches() and len(stranger.received) > 20)
    assert stranger.hardware.generation is None


def test_a_switch_without_roles_is_used_with_a_warning(start_rig):
    rig = start_rig()
    connect(rig, [Hardware(has_roles=False), Hardware()])
    rig.settle()
    assert any("no controller roles" in each for each in status(rig).limitations)


def test_a_switch_that_empties_itself_without_a_controller_is_named(start_rig, caplog):
    rig = start_rig()
    hardware = serving(rig)
    rig.restart()
    hardware[0].rules.clear()
    connect(rig, hardware)
    rig.settle()
    assert any("set-fail-mode BRIDGE secure" in each for each in status(rig).limitations)
    assert caplog.text.count("set-fail-mode") == 1


def test_two_switches_with_one_datapath_id_are_named_and_the_first_stays(start_rig, caplog):
    rig = start_rig()
    original = serving(rig)[0].master
    twin = dial(rig, 1)
    wait_until(lambda: any("two switches have" in each for each in status(rig).limitations))
    rig.end_all()
    wait_until(lambda: len(twin.received) > 30)
    assert caplog.text.count("two switches have the datapath id 0x1") == 1
    assert original.is_alive() and twin.is_alive() and not twin.hardware.rules
    twin.channel.shutdown()
    wait_until(lambda: not any("two switches" in each for each in status(rig).limitations))
    assert status(rig).ready


def test_of_two_such_switches_the_one_with_the_scenarios_ports_wins(start_rig):
    rig = start_rig()
    impostor = serving(rig)[0].master
    true = dial(rig, 1, Hardware(ports=dict.fromkeys(rig.inventory.ports["s1"], True)))
    impostor.join(30)
    wait_until(lambda: true.hardware.rules)


def test_a_switch_that_dials_again_replaces_its_silent_connection(start_rig, monkeypatch, caplog):
    monkeypatch.setattr(mastership, "STALE_SECONDS", 0.3)
    rig = start_rig()
    hardware, _ = serving(rig)
    silent = hardware.master
    silent.may_read.clear()
    again = dial(rig, 1, hardware)
    wait_until(lambda: hardware.master is again)
    silent.may_read.set()
    rig.settle()
    assert "two switches" not in caplog.text
