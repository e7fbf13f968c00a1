"""Two controllers on one database, while the leader is killed, frozen or cut off from it."""

import json
import random
import signal
import socket
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import count
from threading import Event

import httpx
import pytest

from tests.controller.openflow.scripted import CHANGES, Hardware, ScriptedSwitch
from tests.controller.openflow.test_mastership import SCENARIO
from tests.controller.pair import controllers, leads, wait_for_standby
from tests.controller.running import EXAMPLE, billed, request, serving
from tests.controller.test_real_switches import all_ready, settled_tables, tables, wait_for_tables
from tests.postgres import Cable, sql
from tests.testbed.support import wait_until
from tollway.client import Client
from tollway.controller.openflow.dataplane import OpenFlowDataplane
from tollway.controller.openflow.transport import mastership
from tollway.controller.openflow.transport.mastership import Generation
from tollway.testbed.delivery import send_traffic
from tollway.testbed.probes import UdpStream


def test_a_standby_names_the_leader_and_goes_on_where_it_stopped(postgres, tmp_path):
    url, scenario = postgres.new_database(), tmp_path / "net.json"
    scenario.write_text(json.dumps(data := billed()))
    options = "--dry-run", "--token", "secret", "--log-level", "debug"
    with controllers(tmp_path, [url, url], *options, scenario=scenario) as (first, second):
        first.api.headers["Authorization"] = "Bearer secret"
        wait_for_standby(second, first)
        refusal = second.api.submit(request())
        assert refusal.status_code == 503 and first.url in refusal.json()["detail"]
        assert second.api.get("/healthz").is_success and leads(first)
        with Client(f"{second.url},{first.url}", "secret") as client:
            client.call("POST", "/v1/requests", request("before"))
        token = first.api.post("/v1/tokens", json={"role": "operator"}).json()["token"]
        data["datacenters"][0]["capacity"] += 1
        scenario.write_text(json.dumps(data))
        first.process.send_signal(signal.SIGHUP)
        capacity = data["datacenters"][0]["capacity"]
        wait_until(lambda: first.api.read("topology")["datacenters"][0]["capacity"] == capacity)
        seen = len(first.api.events())
        first.api.decide(request("unseen"))

        postgres.stop()
        wait_until(lambda: first.api.submit(request("unseen")).status_code == 503)
        postgres.start()
        leader = wait_until(lambda: next(filter(leads, (first, second)), None))
        if leader is first:  # It has a head start, which a loaded machine may use up.
            first.kill()
        wait_until(lambda: leads(second))
        second.api.headers["Authorization"] = f"Bearer {token}"
        second.api.decide(request("after"))
        assert second.api.read("topology")["datacenters"][0]["capacity"] == capacity
        missed = second.api.events()[seen:]
        with second.api.stream("GET", "/v1/events", headers={"Last-Event-ID": str(seen)}) as stream:
            lines = (line[6:] for line in stream.iter_lines() if line.startswith("data: "))
            assert [json.loads(next(lines)) for _ in missed] == missed
        assert {"unseen", "after"} <= {each.get("request") for each in missed}
        assert postgres.password not in "".join(first.log + second.log)


def test_a_term_is_raised_above_what_a_switch_knows_from_another_state(postgres, monkeypatch):
    monkeypatch.setattr(mastership, "POLL_SECONDS", 0.1)
    url, hardware = postgres.new_database(), Hardware()
    hardware.generation = int(Generation(term=57, owner=0))
    dataplane = OpenFlowDataplane(SCENARIO, ("127.0.0.1", 0))
    with serving(SCENARIO, dataplane, url):
        switch = ScriptedSwitch(socket.create_connection(dataplane.address), 1, hardware=hardware)
        wait_until(lambda: hardware.master is switch)
        assert Generation.parse(hardware.generation).term == 58
        assert sql(url, "SELECT term FROM tollway.terms") == [(58,)]


def test_an_earlier_term_does_not_take_a_switch_back(postgres, monkeypatch):
    monkeypatch.setattr(mastership, "POLL_SECONDS", 0.02)
    url, hardware = postgres.new_database(), Hardware()
    dataplane = OpenFlowDataplane(SCENARIO, ("127.0.0.1", 0))
    with Cable(postgres, url) as cable, serving(SCENARIO, dataplane, cable.url):
        ((owner,),) = sql(url, "SELECT owner FROM tollway.store")
        cable.cut()
        hardware.generation = successor = int(Generation(2, owner))
        switch = ScriptedSwitch(socket.create_connection(dataplane.address), 1, hardware=hardware)
        assert dataplane._server.mastership.term.is_lost.wait(60)
        polls = len(switch.received)
        wait_until(lambda: len(switch.received) > polls + 10 * mastership.QUIET_POLLS)
        assert hardware.generation == successor and not set(CHANGES) & set(switch.received)


class Callers:
    """Each call goes to both controllers by turns, with the same id, until one has decided it."""

    def __init__(self, pair):
        self.pair, self.stop, self.calls = pair, Event(), count()
        self.admitted, self.ended = set(), set()

    def run(self, seed):
        chance = random.Random(seed)
        while not self.stop.is_set():
            name, function = f"r{next(self.calls)}", chance.choice(["firewall", "nat", "shaper"])
            body = request(name, function=function, duration=1000, bandwidth=1, payment=10**6)
            if self._call("POST", "", body).raise_for_status().json()["admitted"]:
                self.admitted.add(name)
                moved = self._call("POST", f"/{name}/migrate", {"datacenter": "dc2"})
                assert moved.status_code in (200, 409), moved.text
                if len(self.admitted) - len(self.ended) > 8:
                    assert self._call("DELETE", f"/{name}").status_code in (200, 409)
                    self.ended.add(name)

    def _call(self, method, path, body=None):
        def answer():
            for each in self.pair:
                with suppress(httpx.TransportError):
                    given = each.api.request(method, f"/v1/requests{path}", json=body, timeout=3)
                    if given.status_code != 503 and "ask the next leader" not in given.text:
                        return given
            return None

        return wait_until(answer, 120)

    def make_progress(self):
        so_far = len(self.admitted)
        wait_until(lambda: len(self.admitted) > so_far + 5, 120)


@pytest.mark.mininet
def test_no_request_and_no_packet_is_lost_while_leaders_fail(postgres, launch, tmp_path):
    url, chance, scenario = postgres.new_database(), random.Random(1), tmp_path / "net.json"
    scenario.write_text(json.dumps(billed()))
    with (
        Cable(postgres, url) as one,
        Cable(postgres, url) as other,
        controllers(tmp_path, [one.url, other.url], scenario=scenario) as pair,
        ThreadPoolExecutor() as pool,
    ):
        bed, (leader, standby) = launch(EXAMPLE, [each.openflow for each in pair]), pair
        wait_until(lambda: bed.agent_connected() and all_ready(leader.api))
        steady = leader.api.decide(request("steady", duration=1000))["match"]["destination_port"]
        callers = Callers(pair)
        running = [pool.submit(callers.run, seed) for seed in range(3)]
        try:
            with UdpStream(bed.host("s1"), bed.host("s3"), steady, rate=100) as stream:
                for failure in ("freeze", "kill", "cut"):
                    callers.make_progress()
                    time.sleep(chance.uniform(0, 0.05))
                    cable = one if leader is pair[0] else other
                    send = leader.process.send_signal
                    fail, recover = {
                        "freeze": (partial(send, signal.SIGSTOP), partial(send, signal.SIGCONT)),
                        "kill": (leader.kill, leader.start),
                        "cut": (cable.cut, cable.restore),
                    }[failure]
                    fail()
                    wait_until(lambda: leads(standby))  # noqa: B023
                    callers.make_progress()
                    recover()
                    leader, standby = standby, leader
                    wait_for_standby(standby, leader)
            assert stream.counts.sent > 0 == stream.counts.lost
        finally:
            callers.stop.set()
        for each in running:
            each.result()
        api, admitted = leader.api, callers.admitted | {"steady"}
        live = api.read("requests", state="active", limit=10_000)["requests"]
        assert {each["id"] for each in live} == admitted - callers.ended
        admissions = Counter(each["request"] for each in api.events() if each["event"] == "admit")
        assert admissions == Counter(admitted)
        charges = sql(url, "SELECT request FROM tollway.charges")
        assert Counter(name for (name,) in charges) == Counter(admitted)
        assert sql(url, "SELECT max(term) FROM tollway.terms") == [(4,)]
        # A switch's flow cache may still lag behind the callers' last change.
        wait_until(lambda: all(each.delivered == 2 for each in send_traffic(bed, live, 2)), 10)
        left_behind = settled_tables(bed)
        standby.kill()
    # Had a leader left a rule too many or too few, this one would correct that.
    dataplane = OpenFlowDataplane(EXAMPLE, leader.openflow)
    with serving(EXAMPLE.model_validate(billed()), dataplane, url) as api:
        wait_for_tables(api, dataplane)
        assert tables(bed) == left_behind
        bed.disconnect_switch("s2")
        wait_until(lambda: not all_ready(api))
