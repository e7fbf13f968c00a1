"""A request's counts, while switches and controllers come and go."""

import socket
from contextlib import contextmanager
from functools import partial
from random import Random
from struct import pack

import pytest

from tests.controller.openflow.rig import Rig
from tests.controller.openflow.scripted import BAD_MULTIPART, Hardware, Refused, ScriptedSwitch
from tests.controller.running import request, serving
from tests.support import make_scenario
from tests.testbed.support import wait_until
from tollway.controller.failures import Unavailable
from tollway.controller.openflow import reconciler
from tollway.controller.openflow.dataplane import OpenFlowDataplane
from tollway.controller.openflow.monitoring import monitor, traffic
from tollway.controller.openflow.protocol.codec import Multipart
from tollway.controller.rest import schemas

SCENARIO = make_scenario([("s1", "s2")], ["s1"])
BODY = request("r", destination="s1", duration=2, payment=10_000)
ALL_ONES = (1 << 64) - 1
new_hardware = partial(Hardware, returns_markers=True, has_roles=False)


class CountingSwitch(ScriptedSwitch):
    """`report` turns a meter's packets into its counters: came, bytes, age, dropped, bytes."""

    def __init__(self, address, hardware, report=None, description=b""):
        self.report = report or (lambda packets: (packets, 100 * packets, 0, 0, 0))
        self.description = description
        connection = socket.create_connection(address)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        super().__init__(connection, 1, hardware=hardware)

    def _records(self, part, question):
        records = super()._records(part, question)
        if part == Multipart.METER:
            counters = (self.report(int.from_bytes(each[16:24])) for each in records)
            pairs = zip(records, counters, strict=True)
            return [record[:16] + pack("!QQI4xQQ", *each) for record, each in pairs]
        return [self.description] if part == Multipart.DESC else records


def forward_meter(hardware):
    """The first of the two meters that limit bits."""
    return next((key for key, held in hardware.meters.items() if held[1] & 1), None)


def carry(hardware, packets):
    with hardware.lock:
        if meter := forward_meter(hardware):
            hardware.packets[meter] = hardware.packets.get(meter, 0) + packets
    return packets if meter else 0


def connect(dataplane, hardware, **options):
    switch = CountingSwitch(dataplane.address, hardware, **options)
    wait_until(lambda: dataplane.switches()["s1"].ready)
    return switch


def hang_up(dataplane, switch):
    switch.channel.shutdown()
    switch.join()
    wait_until(lambda: not dataplane.switches()["s1"].ready)


@contextmanager
def controller(state, hardware=None, **options):
    dataplane = OpenFlowDataplane(SCENARIO, ("127.0.0.1", 0))
    with serving(SCENARIO, dataplane, state) as api:
        api.dataplane = dataplane
        api.switch = hardware and connect(dataplane, hardware, **options)
        yield api


@pytest.fixture(autouse=True)
def without_waiting_for_the_second_switch(monkeypatch):
    monkeypatch.setattr(monitor, "ARRIVAL_SECONDS", 0)


@pytest.fixture
def rig():
    rig = Rig(SCENARIO)
    yield rig
    rig.fabric.stop()


def resize(rig, bandwidth, **steps):
    rig.apply({"r": rig.intent("r", "s1", "firewall@dc1", "s1", bandwidth)}, **steps)


def stored(rig):
    return (rig.stored_counts["r"].totals[0] or 0) if "r" in rig.stored_counts else 0


@pytest.mark.parametrize("seed", range(4))
def test_a_count_never_falls_and_lacks_only_what_a_meter_took_with_it(rig, seed):
    draws, hardware = Random(seed), new_hardware()
    switch = connect(rig.fabric, hardware)
    resize(rig, 1)
    carried = unread = lost = shown = 0
    moves = 3 * ["read", "resize", "reboot", "delete meter", "disconnect", "restart"]
    for number, move in enumerate(draws.sample(moves, len(moves)), 2):
        packets = carry(hardware, draws.choice([1, 50, 5000]))
        carried, unread = carried + packets, unread + packets
        if move in ("reboot", "delete meter", "disconnect") and switch:
            switch = hang_up(rig.fabric, switch)
        if move == "restart":
            switch = rig.restart()
        elif move == "reboot":
            hardware, lost, unread = new_hardware(), lost + unread, 0
        elif move == "delete meter":
            hardware.rules.clear(), hardware.meters.clear(), hardware.packets.clear()
            lost, unread = lost + unread, 0
        elif move != "disconnect":
            switch = switch or connect(rig.fabric, hardware)
            if move == "resize":
                resize(rig, number)
            assert carried - lost <= rig.fabric.traffic(["r"])["r"].packets == stored(rig)
            lost, unread = carried - stored(rig), 0
        assert shown <= (shown := stored(rig)) <= carried


def test_counts_are_stored_without_anybody_asking(rig, monkeypatch):
    monkeypatch.setattr(reconciler, "AUDIT_SECONDS", 0.1)
    monkeypatch.setattr(traffic, "SAVE_SECONDS", 0.1)
    connect(rig.fabric, hardware := new_hardware())
    resize(rig, 1)
    carry(hardware, 100)
    wait_until(lambda: stored(rig) == 100)


@pytest.mark.parametrize(("description", "keeps_counts"), [(b"Open vSwitch", False), (b"", True)])
def test_a_crash_just_after_a_new_rate_neither_loses_nor_doubles(rig, description, keeps_counts):
    connect(rig.fabric, hardware := new_hardware(), description=description)
    resize(rig, 1)
    carry(hardware, 100)
    rig.fabric.traffic(["r"])
    before = dict(rig.stored_counts)
    resize(rig, 2)
    rig.fabric.stop()
    rig.stored_counts = before
    carry(hardware, 100 * keeps_counts + 500)
    rig.start()
    connect(rig.fabric, hardware, description=description)
    assert rig.fabric.traffic(["r"])["r"].packets == 600


def test_a_younger_meter_is_a_new_one_however_much_it_has_counted(rig):
    switch = connect(rig.fabric, hardware := new_hardware())
    resize(rig, 1)
    for packets, age in ((100, 60), (500, 2)):
        hardware.packets.clear()
        carry(hardware, packets)
        switch.report = lambda packets, age=age: (packets, packets, age, 0, 0)
        counted = rig.fabric.traffic(["r"])["r"].packets
    assert counted == 600


def test_a_request_that_ends_while_its_switch_is_away_gets_its_last_packets_later(tmp_path):
    state, hardware = tmp_path / "state.db", new_hardware()
    with controller(state, hardware) as api:
        api.decide(BODY)
        carry(hardware, 10)
        assert api.read("requests/r")["traffic"]["packets"] == 10
        hang_up(api.dataplane, api.switch)
        carry(hardware, 90)
        assert api.read("requests/r")["traffic"]["packets"] == 10
        api.delete("/v1/requests/r").raise_for_status()
    for _ in range(2):
        with controller(state, hardware) as api:
            assert api.read("usage")[0]["packets"] == 100
    assert forward_meter(hardware) is None


def test_a_count_that_cannot_be_stored_is_not_shown_until_it_is(tmp_path, monkeypatch):
    def refuse(_):
        raise Unavailable("the disk is full")

    with controller(tmp_path / "state.db", hardware := new_hardware()) as api:
        api.decide(BODY)
        carry(hardware, 10)
        assert api.read("usage")[0]["packets"] == 10
        with monkeypatch.context() as patch:
            patch.setattr(api.dataplane._traffic, "_save", refuse)
            carry(hardware, 5)
            assert api.read("usage")[0]["packets"] == 10
        assert api.read("usage")[0]["packets"] == 15


def refuse_statistics(_):
    raise Refused(*BAD_MULTIPART)


@pytest.mark.parametrize(
    ("counters", "expected"),
    [
        ((10, 1000, 1, 3, 300), (7, 700, 3, 300)),
        ((10, 1000, 1, ALL_ONES, ALL_ONES), (10, 1000, None, None)),
        ((10, ALL_ONES, 0xFFFFFFFF, 3, ALL_ONES), (7, None, 3, None)),
        ((ALL_ONES, ALL_ONES, 0xFFFFFFFF, ALL_ONES, ALL_ONES), (None,) * 4),
        (None, (None,) * 4),
    ],
)
def test_drops_are_shown_and_what_a_switch_does_not_count_is_null(tmp_path, counters, expected):
    names = "packets", "bytes", "dropped_packets", "dropped_bytes"
    report = (lambda _: counters) if counters else refuse_statistics
    with controller(tmp_path / "state.db", new_hardware(), report=report) as api:
        api.decide(BODY)
        shown = schemas.Decision.model_validate(api.read("requests/r")).traffic
        assert tuple(getattr(shown, name, None) for name in names) == expected
        for _ in range(3):
            (record,) = api.read("usage")
            assert tuple(record[name] for name in names) == expected
            api.tick()
        assert record["state"] == "expired" and api.get("/healthz").is_success
        wait_until(lambda: api.dataplane.switches()["s1"].ready)
