"""The ways in which other switches differ from Open vSwitch."""

import random
import socket
from contextlib import suppress

import pytest
from os_ken.ofproto.ofproto_v1_3 import OFPET_METER_MOD_FAILED

from tests.controller.openflow.rig import Rig
from tests.controller.openflow.scripted import CHANGES, Hardware, ScriptedSwitch, meter_of
from tests.support import make_scenario
from tests.testbed.support import wait_until
from tollway.controller.dataplane import DataplaneError
from tollway.controller.openflow.protocol import codec
from tollway.controller.openflow.protocol.codec import MeterFlag, Type


@pytest.fixture
def rig():
    rig = Rig(make_scenario([("s1", "s2"), ("s2", "s3"), ("s3", "s1")], ["s2"]))
    yield rig
    rig.fabric.stop()


def connect(rig, hardware):
    """`hardware` is that of s1."""
    switches = [
        ScriptedSwitch(socket.create_connection(rig.address), dpid, hardware=each)
        for dpid, each in enumerate([hardware, None, None], 1)
    ]
    rig.settle()
    return switches[0]


def request(rig, port, source="s1", bandwidth=10):
    match = {"protocol": "udp", "destination_port": port}
    return rig.intent("", source, "firewall@dc1", "s3", bandwidth, **match)


def meter_with_rate(hardware, kbps):
    (found,) = (each for each, held in hardware.meters.items() if held[10:14] == kbps.to_bytes(4))
    return found


def test_what_a_bitmap_denies_is_tried(rig):
    hardware = Hardware(has_groups=True, has_true_bitmaps=False)
    connect(rig, hardware)
    rig.apply({"r": request(rig, 1)})
    rig.settle()
    assert hardware.groups and not hardware.refusals
    assert not any("fast-failover" in each for each in rig.fabric.switches()["s1"].limitations)


def test_without_packet_rate_meters_the_controller_is_shielded_by_bit_rates(rig):
    hardware = Hardware(meter_flags=0xF & ~MeterFlag.PKTPS)
    connect(rig, hardware)
    rig.apply({"r": request(rig, 1)})
    rig.settle()
    to_controller = codec.output(codec.CONTROLLER)
    shields = {meter_of(body) for _, body in hardware.rules.values() if to_controller in body}
    assert len(shields - {None}) >= 3
    assert all(hardware.meters[each][1] & MeterFlag.KBPS for each in shields - {None})


def test_meter_ids_stay_within_max_meter_and_survive_a_restart(rig):
    hardware = Hardware(max_meter=12, has_groups=True)
    connect(rig, hardware)
    for port in range(1, 30):
        rig.apply({f"r{port}": request(rig, port, bandwidth=port), f"r{port - 2}": None})
    rig.settle()
    held = dict(hardware.rules), dict(hardware.meters)
    hardware.packets = {meter_with_rate(hardware, 28_000): 5, meter_with_rate(hardware, 29_000): 7}
    rig.restart()
    connect(rig, hardware)
    assert (hardware.rules, hardware.meters) == held and not hardware.refusals
    counts = rig.fabric.traffic(["r28", "r29"])
    assert (counts["r28"].packets, counts["r29"].packets) == (5, 7)


def test_when_meters_run_out_only_the_requests_that_do_not_fit_are_named(rig):
    hardware = Hardware(max_meter=12)
    connect(rig, hardware)
    small = {f"s{port}": request(rig, port) for port in range(1, 13)}
    changes = small | {"elsewhere": request(rig, 1, source="s2")}
    with pytest.raises(DataplaneError, match="switch 's1' has no meter left") as refusal:
        rig.apply(changes)
    left_out = refusal.value.requests
    assert left_out < small.keys()
    rig.apply({name: each for name, each in changes.items() if name not in left_out})
    rig.settle()
    assert len(hardware.meters) == 11
    rig.apply({"s1": request(rig, 1, bandwidth=20)})
    rig.apply({"s2": None})
    rig.apply({"s12": small["s12"]})
    rig.settle()
    assert not {code for code in hardware.refusals if code[0] == OFPET_METER_MOD_FAILED}


def test_a_switch_that_cannot_split_a_reply_gets_no_more_rules_than_fit_in_one(rig):
    hardware = Hardware(description=b"OpenFlow 1.3 Reference Userspace Switch")
    connect(rig, hardware)
    changes = {f"r{port}": request(rig, port) for port in range(1, 500)}
    with pytest.raises(DataplaneError, match="switch 's1' is full") as refusal:
        rig.apply(changes)
    rig.apply({name: changes[name] for name in changes.keys() - refusal.value.requests})
    listed = sum(48 + len(key[2] + body) for key, (_, body) in hardware.rules.items())
    assert 55_000 < listed < 65_000


def test_a_ports_status_during_the_handshake_does_no_harm(rig):
    connect(rig, Hardware(greeting=codec.message(Type.PORT_STATUS, bytes(72))))


def test_each_request_keeps_its_own_meter_through_a_random_history_on_a_small_switch(rig):
    draws, hardware = random.Random(1), Hardware(max_meter=10)
    connect(rig, hardware)
    fullest = 0
    for step in range(1, 121):
        port, move = draws.randint(1, 9), draws.random()
        if step % 40 == 0:
            rig.restart()
            connect(rig, hardware)
        elif move < 0.25:
            rig.apply({f"r{port}": None})
        elif move < 0.35 and f"r{port}" in rig.intents:
            rig.reroute(f"r{port}", None)
        else:
            with suppress(DataplaneError):
                rig.apply({f"r{port}": request(rig, port, bandwidth=step)})
        (rig.settle if step % 20 == 19 else rig.wait_until_ready)()
        fullest = max(fullest, len(hardware.meters))
        for intent in (each for each in rig.intents.values() if each.route):
            field = codec.field(codec.Field.UDP_DST, intent.match.destination_port.to_bytes(2))
            used = {meter_of(rule[1]) for key, rule in hardware.rules.items() if field in key[2]}
            assert used - {None} == {meter_with_rate(hardware, intent.bandwidth * 1000)}
    assert fullest >= 9


def test_a_table_full_of_stray_meters_is_cleared(rig):
    stray = {each: codec.add(*codec.meter(each, 7, 7))[10:] for each in range(1, 13)}
    hardware = Hardware(max_meter=12, meters=dict(stray))
    connect(rig, hardware)
    assert not stray.items() & hardware.meters.items()


def test_an_auxiliary_connection_leaves_the_main_one_alone(rig, caplog):
    main = connect(rig, Hardware())
    auxiliary = ScriptedSwitch(socket.create_connection(rig.address), 1, auxiliary_id=1)
    wait_until(lambda: Type.FEATURES_REQUEST in auxiliary.received)
    auxiliary.channel.sendall(codec.message(Type.ECHO_REQUEST, xid=9))
    wait_until(lambda: Type.ECHO_REPLY in auxiliary.received)
    rig.apply({"r": request(rig, 1)})
    auxiliary.channel.shutdown()
    auxiliary.join(30)
    rig.end_all()
    rig.settle()
    assert main.is_alive() and not set(CHANGES) & set(auxiliary.received)
    assert "two switches" not in caplog.text


def test_a_port_is_followed_although_the_switch_reports_no_change(rig):
    hardware = Hardware(ports=dict.fromkeys(rig.inventory.ports["s1"], False), returns_markers=True)
    ScriptedSwitch(socket.create_connection(rig.address), 1, hardware=hardware)
    wait_until(lambda: rig.health and "down" in rig.health.hosts.get("s1", ""))
    hardware.ports[rig.inventory.hosts["s1"].port] = True
    wait_until(lambda: "down" not in rig.health.hosts.get("s1", ""))
