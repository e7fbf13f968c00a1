"""`tollway serve` on real Open vSwitch, while things fail."""

import json
import random
import re
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import count
from threading import Event

import httpx
import pytest

from tests.controller.running import EXAMPLE, Controller, example_with, request, serving
from tests.support import run_tollway
from tests.testbed.support import free_port, function_traffic, wait_until
from tollway.controller.openflow.dataplane import OpenFlowDataplane
from tollway.controller.openflow.scheduler import IN_FLIGHT_SECONDS
from tollway.testbed.delivery import send_traffic
from tollway.testbed.probes import UdpStream, ping

pytestmark = pytest.mark.mininet

SWITCHES = [switch.name for switch in EXAMPLE.switches]
PLUG_IN_THAT_DIES = """
import os, pathlib, signal
from tollway.admission.policies.online import NonMigRel
from tollway.controller.store.writer import StateWriter

write = StateWriter.write

def die_if_told(moment, update):
    if update.revised and (order := pathlib.Path(moment)).exists():
        order.unlink()
        os.kill(os.getpid(), signal.SIGKILL)

def write_or_die(writer, update, *rest):
    die_if_told("before-commit", update)
    write(writer, update, *rest)
    die_if_told("after-commit", update)

StateWriter.write = write_or_die
"""


def all_ready(api):
    return all(switch["ready"] for switch in api.read("state")["switches"])


def wait_for_tables(api, dataplane):
    with suppress(AssertionError):
        wait_until(lambda: all_ready(api) and not dataplane.differences())
        return
    pytest.fail(f"{api.read('state')['switches']}, {dataplane.differences()}")


def tables(bed):
    """Every switch's rules, without their ages and counts."""
    passing = re.compile(r"(duration|n_packets|n_bytes)=[^ ]+")
    dumps = {name: bed.ofctl("dump-flows", name).splitlines() for name in SWITCHES}
    return {
        name: sorted(passing.sub("", line) for line in lines if "actions=" in line)
        for name, lines in dumps.items()
    }


def settled_tables(bed):
    """The last migration's old path stays while it drains."""
    before = None
    while (now := tables(bed)) != before:
        before = now
        time.sleep(4 * IN_FLIGHT_SECONDS)
    return now


class Callers:
    """Post, move and end requests until told to stop, and note what was acknowledged."""

    def __init__(self, controller):
        self.controller, self.stop, self.calls = controller, Event(), count()
        self.admitted, self.ending, self.ended = set(), set(), set()

    def run(self, seed):
        chance = random.Random(seed)
        while not self.stop.wait(0.02):
            with suppress(httpx.TransportError):
                self._call(self.controller.api, chance)

    def _call(self, api, chance):
        ends = {"source": chance.choice(SWITCHES), "destination": chance.choice(SWITCHES)}
        function = chance.choice(["firewall", "nat", "shaper"])
        body = request(name := f"r{next(self.calls)}", function=function, duration=1000, **ends)
        answer = api.submit(body)
        assert answer.status_code in (201, 503), answer.text
        if answer.is_success and answer.json()["admitted"]:
            self.admitted.add(name)
            assert api.migrate(name, chance.choice(["dc1", "dc2"])).status_code in (200, 409, 503)
            if chance.random() < 0.8:
                self.ending.add(name)
                api.delete(f"/v1/requests/{name}").raise_for_status()
                self.ended.add(name)

    def make_progress(self):
        so_far = len(self.admitted)
        wait_until(lambda: len(self.admitted) > so_far + 5)


def test_no_acknowledged_admission_is_lost_while_everything_fails(launch, tmp_path):
    (tmp_path / "dying.py").write_text(PLUG_IN_THAT_DIES)
    address, chance = ("127.0.0.1", free_port()), random.Random(1)
    options = "--openflow", address[1], "--state", "state.db", "--policy", "dying:NonMigRel"
    with Controller(tmp_path, *options) as controller, ThreadPoolExecutor() as pool:
        bed = launch(EXAMPLE, address)
        wait_until(lambda: bed.agent_connected() and all_ready(controller.api))
        steady = controller.api.decide(request("steady", duration=1000))["match"]
        callers = Callers(controller)
        running = [pool.submit(callers.run, seed) for seed in range(4)]
        try:
            port = steady["destination_port"]
            with UdpStream(bed.host("s1"), bed.host("s3"), port, rate=100) as stream:
                for moment in ("before-commit", "after-commit"):
                    callers.make_progress()
                    (tmp_path / moment).touch()
                    controller.process.wait(120)
                    controller.kill()
                    controller.start()
                callers.make_progress()
            assert stream.counts.sent > 0 == stream.counts.lost
            for link in chance.sample(EXAMPLE.links, 2):
                bed.cut(*link.ends)
                callers.make_progress()
                bed.restart_switch(chance.choice(sorted({*SWITCHES} - {*link.ends})))
                callers.make_progress()
                bed.restore(*link.ends)
        finally:
            callers.stop.set()
        for each in running:
            each.result()
        api = controller.api
        wait_until(lambda: all_ready(api) and not api.read("state")["failed_links"])
        wait_until(lambda: not api.read("state")["interrupted"])
        live = api.read("requests", state="active", limit=10_000)["requests"]
        assert callers.admitted - callers.ending <= {each["id"] for each in live}
        assert callers.ended.isdisjoint(each["id"] for each in live)
        assert all(each.delivered == each.sent for each in send_traffic(bed, live, packets=2))
        left_behind = settled_tables(bed)
    # Had the last controller left a rule too many or too few, this one would correct that.
    dataplane = OpenFlowDataplane(EXAMPLE, address)
    with serving(dataplane=dataplane, state=tmp_path / "state.db") as api:
        wait_for_tables(api, dataplane)
        assert tables(bed) == left_behind
        assert api.read("state")["active"] == len(live)


@pytest.fixture
def network(launch):
    dataplane = OpenFlowDataplane(EXAMPLE, ("127.0.0.1", 0))
    with serving(dataplane=dataplane) as api:
        bed = launch(EXAMPLE, dataplane.address)
        wait_until(lambda: bed.agent_connected() and all_ready(api))
        yield api, bed, dataplane


def test_a_cut_link_reroutes_then_moves_then_interrupts_real_traffic(network):
    api, bed, dataplane = network
    ends = bed.host("s1"), bed.host("s3")

    def carried_by(path):
        wait_until(lambda: " ".join(api.read("requests/a")["path"]) == path)
        wait_until(lambda: not dataplane.differences())
        with function_traffic(bed) as seen:
            answered = ping(*ends, count=2, wait=10 if path else 0.3)
        return answered, list(seen)

    api.decide(request("a", match={"protocol": "icmp"}))
    assert carried_by("s1 s2 dc1 s2 s3") == (2, [("dc1", "firewall")])
    wait_until(lambda: api.read("requests/a")["traffic"]["reply_packets"] == 2)
    bed.cut("s1", "s2")
    assert carried_by("s1 s4 s3 s2 dc1 s2 s3") == (2, [("dc1", "firewall")])
    assert api.decide(request("new"))["path"][:2] == ["s1", "s4"]
    bed.cut("s2", "s3")
    assert carried_by("s1 s4 dc2 s4 s3") == (2, [("dc2", "firewall")])
    bed.cut("s3", "s4")
    assert carried_by("") == (0, [])
    assert api.read("requests/a")["state"] == "interrupted"
    bed.restore("s3", "s4")
    assert carried_by("s1 s4 dc2 s4 s3") == (2, [("dc2", "firewall")])


def test_a_booking_takes_over_a_match_when_its_slot_begins(network):
    api, bed, dataplane = network
    ends, icmp = (bed.host("s1"), bed.host("s3")), {"match": {"protocol": "icmp"}}
    api.decide(request("first", start_slot=1, duration=1, **icmp))
    api.decide(request("second", start_slot=2, function="ids", **icmp))
    assert ping(*ends, count=2, wait=0.3) == 0
    for function in ("firewall", "ids"):
        api.tick()
        with function_traffic(bed) as seen:
            assert ping(*ends, count=2, wait=10) == 2
        assert [name for _, name in seen] == [function]
    wait_for_tables(api, dataplane)


def test_changes_under_traffic_lose_no_packet_and_usage_counts_them_all(network):
    api, bed, dataplane = network
    port = api.decide(request("a", customer="Ann"))["match"]["destination_port"]
    edited = example_with()
    edited["prices"]["compute"] = 3
    for section in ("switches", "links", "datacenters"):
        edited[section].reverse()
    with UdpStream(bed.host("s1"), bed.host("s3"), port, rate=200) as stream:
        wait_until(lambda: api.read("requests/a")["traffic"]["packets"] > 100)
        api.amend("a", duration=9, bandwidth=20).raise_for_status()
    # What passes in the instant in which the meter is replaced is not counted.
    counted = api.read("usage")[0]["packets"]
    assert 100 < counted <= stream.counts.sent
    assert stream.counts.lost == 0
    with UdpStream(bed.host("s1"), bed.host("s3"), port, rate=200) as stream:
        api.amend("a", config={"firewall": {"deny_ports": [7000]}}).raise_for_status()
        assert api.edit(edited).json()["moved"] == []
        assert api.post("/v1/datacenters/dc1/drain").json()["moved"] == ["a"]
        api.delete("/v1/datacenters/dc1/drain")
        edited["links"] = [link for link in edited["links"] if link["ends"] != ["s3", "s4"]]
        assert api.edit(edited).json()["moved"] == ["a"]
        wait_for_tables(api, dataplane)
        assert api.read("traces/a")["summary"].startswith("Packets go out to the destination")
    assert stream.counts.sent > 0 == stream.counts.lost
    api.delete("/v1/requests/a")
    assert api.read("usage", customer="Ann")[0]["packets"] == counted + stream.counts.sent


def test_a_silent_switch_undoes_the_admission_and_replay_then_delivers(network, tmp_path):
    api, bed, dataplane = network
    with bed.frozen():
        answer = api.submit(request("a"))
    assert (answer.status_code, "switch" in answer.text) == (503, True), answer.text
    assert api.get("/v1/requests/a").status_code == 404
    wait_for_tables(api, dataplane)

    file = tmp_path / "requests.json"
    file.write_text(json.dumps([request("a"), request("b", function="nat", slot=2)]))
    options = "--url", api.base_url, "--traffic", "--testbed", bed.sandbox.pid, "--json"
    summary = json.loads(run_tollway("replay", file, *options).stdout)
    assert summary["packets_delivered"] == summary["packets_sent"] == 40
