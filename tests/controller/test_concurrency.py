"""Callers who come together, and changes that fail."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.controller.running import Gate, request, serving
from tests.testbed.support import wait_until
from tollway.admission.actions import Migrate
from tollway.admission.batch import Answer
from tollway.admission.policies.base import Policy
from tollway.admission.solvers.assignment.approx import approx
from tollway.controller import service
from tollway.controller.dataplane import DataplaneError

S2_S3 = 1


def together(api, dataplane, bodies):
    """Post each body as a caller of its own, in order, while the controller is held up."""
    gate, afterwards = Gate(), dataplane.before_commit
    dataplane.before_commit = gate
    with ThreadPoolExecutor(len(bodies) + 1) as callers:
        callers.submit(api.tick)
        gate.reached.wait()
        answers, posted = [], 0
        for body in bodies:
            answers.append(callers.submit(api.submit, body))
            posted += len(body) if isinstance(body, list) else 1
            wait_until(lambda n=posted: api.service.worker.waiting == n or answers[-1].done())
        dataplane.before_commit = afterwards
        gate.open()
    return [answer.result() for answer in answers]


def statuses(answers):
    return [answer.status_code for answer in answers]


def fail(changes):
    raise DataplaneError("switch 's2' refused a rule")


def test_callers_who_arrive_together_are_one_batch(api, dataplane):
    answers = together(api, dataplane, [request(name) for name in "abcd"])
    assert [answer.json()["id"] for answer in answers] == list("abcd")
    assert dataplane.batches == [[], list("abcd")]


def test_callers_who_clash_are_answered_as_if_one_came_after_the_other(api, dataplane):
    icmp = {"protocol": "icmp"}
    bodies = [request("a"), request("a"), request("a", duration=1)]
    bodies += [request(match=icmp, payment=0), request(match=icmp), request(match=icmp)]
    answers = together(api, dataplane, bodies)
    assert statuses(answers) == [201, 201, 409, 201, 201, 409]
    assert answers[0].json() == answers[1].json()
    assert api.read("state")["active"] == 2


def test_one_callers_fault_fails_nobody_else(api, dataplane):
    dataplane.before_commit = lambda changes: "cursed" in changes and fail(changes)
    bodies = [
        request("a"),
        request(function="nat>ids"),
        request("b"),
        request("cursed"),
        request("c"),
    ]
    assert statuses(together(api, dataplane, bodies)) == [201, 422, 201, 503, 201]
    assert list(dataplane.intents) == ["a", "b", "c"]


def test_a_full_queue_refuses_at_once(api, dataplane, monkeypatch):
    monkeypatch.setattr(service, "MAX_QUEUE", 2)
    assert statuses(together(api, dataplane, [request()] * 3)) == [201, 201, 429]


def test_a_refused_rule_undoes_the_change_and_tells_the_caller(api, dataplane):
    api.decide(request("a"))
    before, body = api.everything(), request("b", match={"protocol": "icmp"})
    dataplane.before_commit = fail
    for answer in (api.submit(body), api.migrate("a", "dc2")):
        assert (answer.status_code, answer.json()) == (
            503,
            {"detail": "switch 's2' refused a rule"},
        )
    assert api.everything() == before
    dataplane.before_commit = lambda changes: None
    assert api.decide(body)["admitted"]


class Restless(Policy):
    def adjust(self, ledger):
        first = np.zeros(1, int)
        return [Migrate(first, first, 1 - ledger.running.datacenter[0], np.array([False]))]


def test_requests_expire_even_if_the_policys_migration_cannot_be_steered(dataplane):
    with serving(dataplane=dataplane, policy=Restless) as api:
        api.decide([request("long", duration=9), request("short", duration=1)])
        dataplane.before_commit = lambda changes: "long" in changes and fail(changes)
        state = api.tick()
        assert (state["slot"], state["active"], state["migrations"]) == (1, 1, 0)
        dataplane.before_commit = lambda changes: None
        assert api.tick()["migrations"] == 1


class Counting(Policy):
    def price(self, batch):
        self.memory["batches"] = self.memory.get("batches", np.zeros(2)) + 1
        return batch

    def datacenter_prices(self):
        return self.memory.get("batches")


@pytest.mark.parametrize(
    ("algorithm", "said"),
    [
        (lambda batch: Answer(np.zeros(len(batch.requests), int)), "dc1"),
        (lambda batch: 1 / 0, "ZeroDivisionError"),
    ],
)
def test_a_plug_in_that_goes_wrong_changes_nothing_that_the_policy_learned(algorithm, said):
    with serving(algorithm=algorithm, policy=Counting) as api:
        before = api.everything()
        answer = api.submit([request(duration=100)] * 200)
        assert (answer.status_code, said in answer.json()["detail"]) == (500, True), answer.text
        assert api.everything() == before
        assert api.tick()["slot"] == 1


def test_reads_and_failed_links_do_not_wait_for_the_solver(dataplane):
    gate = Gate()

    def slow(batch):
        if "slow" in batch.requests.id:
            gate()
        return approx(batch)

    with serving(dataplane=dataplane, algorithm=slow) as api, ThreadPoolExecutor() as caller:
        api.decide(request("a"))
        waiting = caller.submit(api.decide, request("slow"))
        gate.reached.wait()
        assert api.get("/healthz").is_success
        assert api.get("/metrics").is_success
        dataplane.report_links({S2_S3})
        wait_until(lambda: "s4" in api.read("requests/a")["path"])
        assert (api.read("state")["active"], waiting.done()) == (1, False)
        gate.open()
        assert waiting.result()["path"][-2:] == ["s4", "s3"]
        assert api.read("state")["active"] == 2


def test_requests_that_the_switches_have_no_room_for_fail_nobody_else(api, dataplane):
    def room_for_two(changes):
        if extra := list(changes)[2:]:
            raise DataplaneError("no room", {name: f"no meter for {name}" for name in extra})

    dataplane.before_commit = room_for_two
    alone, listed = together(api, dataplane, [request("d"), [request(name) for name in "abc"]])
    assert [each["reason"] for each in listed.json()] == [None, "unavailable", "unavailable"]
    assert listed.json()[2]["detail"].endswith("no meter for c")
    assert alone.json()["match"]["destination_port"] == 10_000
    assert dataplane.batches == [[], ["d", "a"]]
    assert api.decide(request("b"))["admitted"]


def test_faults_that_never_stop_coming_cannot_put_off_an_admission_for_ever(dataplane):
    plans = []

    def overtaken(batch):
        plans.append(batch)
        dataplane.report_links({S2_S3} if len(plans) % 2 else ())
        return approx(batch)

    with serving(dataplane=dataplane, algorithm=overtaken) as api:
        assert api.decide(request("a"))["match"]["destination_port"] == 10_000
        assert len(plans) == 3
        wait_until(lambda: "s4" in api.read("requests/a")["path"])
