"""Starting a function's programs, and what the controller tells an agent. No switch is needed."""

import json
import threading

import pytest

from tests.support import make_scenario
from tests.testbed.support import wait_until
from tollway.controller.dataplane import DataplaneError
from tollway.controller.functions import Instance
from tollway.controller.openflow.driver import AgentDriver
from tollway.controller.openflow.instances import Instances
from tollway.controller.openflow.protocol import codec
from tollway.errors import TollwayError
from tollway.testbed.functions.agent import FunctionAgent
from tollway.testbed.functions.function_host import FunctionHost
from tollway.testbed.functions.kind import Kind
from tollway.testbed.functions.kinds import temporary_node, try_kinds
from tollway.topology.inventory import Inventory

INVENTORY = Inventory(make_scenario([("s1", "s2")], ["s1", "s2"], {"plain": 1.0, "nat": 1.0}))
NAT = Instance("nat", "dc1", 16, 1.0, "r")


@pytest.fixture
def node():
    with temporary_node() as made:
        yield made


@pytest.mark.mininet
@pytest.mark.parametrize(
    ("script", "seconds", "message"),
    [
        ("exec sleep 100", 0.1, "was not ready within 0.1 s; it printed nothing"),
        (
            "echo no such file >&2; exit 3",
            60,
            "code 3 before it was ready; it printed: no such file",
        ),
        ("printf 'half a line'", 60, "code 0 before it was ready; it printed: half a line"),
        ("exec no-such-program", 60, "no-such-program: not found"),
    ],
)
def test_a_program_that_does_not_start_shows_its_output(node, script, seconds, message):
    with pytest.raises(TollwayError, match=message):
        node.spawn("sh", "-c", script, seconds=seconds)


@pytest.mark.mininet
def test_a_kind_can_talk_to_its_program_after_the_first_line(node):
    program = node.spawn("sh", "-c", "printf 'ready\\nmore\\n'; exec cat")
    assert program.communicate(b"echo")[0] == b"more\necho"


@pytest.mark.mininet
def test_a_host_whose_program_cannot_restart_stays_down_and_then_serves_what_it_missed(
    node, tmp_path
):
    class Fragile(Kind):
        def start(self):
            programs.append(self.node.spawn("sh", "-c", f"cat {needed} && exec cat"))

        def serve(self, instances):
            served.append(instances)

    def supervised(condition):
        return wait_until(lambda: host.supervise() or condition())

    needed, programs, served = tmp_path / "needed", [], []
    needed.write_text("ready\n")
    node.ip([f"link set {name} up" for name in (node.interface, "veth0")])
    host = FunctionHost("fragile", node, Fragile, 0)
    host.start()
    try:
        needed.unlink()
        programs[0].kill()
        supervised(lambda: "cannot start" in str(host.problem) and "No such file" in host.problem)
        host.create([NAT])
        assert not served
        needed.write_text("ready\n")
        supervised(lambda: host.problem is None)
        assert served == [[NAT]]
    finally:
        host.stop()
    assert programs[-1].poll() is not None


@pytest.mark.mininet
def test_a_host_that_cannot_serve_a_stored_request_is_faulty_until_that_has_gone(node):
    class Choosy(Kind):
        def serve(self, instances):
            raise ValueError("not this one")

    node.ip([f"link set {name} up" for name in (node.interface, "veth0")])
    host = FunctionHost("choosy", node, Choosy, 0)
    host.start()
    try:
        host.restore([NAT])
        wait_until(lambda: host.supervise() or "not this one" in str(host.problem))
        host.release([NAT])
        wait_until(lambda: host.supervise() or host.problem is None)
    finally:
        host.stop()


@pytest.mark.mininet
def test_the_trial_names_a_kind_that_cannot_run(monkeypatch):
    monkeypatch.setattr("tollway.testbed.functions.filters.Ids.rules", "chain broken { nonsense }")
    failures = try_kinds()
    assert list(failures) == ["ids"] and "syntax error" in failures["ids"]


@pytest.mark.mininet
def test_the_agent_follows_a_released_controller_and_keeps_its_state_for_the_next(node):
    agent = FunctionAgent(INVENTORY, {("dc2", "nat"): node}, {}, "tcp:127.0.0.1:1")
    (host,) = agent._hosts.values()
    agent._execute_call(["create", [[1, 1, 5], [1, 0, 9]], [[1, 1, 16, 1.0]]])
    assert (host.instances, list(host.live)) == (5, [16])
    named = NAT._replace(datacenter="dc2")
    released = []
    host._release = released.extend
    agent._execute_call(["create", [], [named]])
    assert host.live == {16: named} and not released


class FakeSession:
    """Notes the calls. With `failure`, each fails as it does at an agent of the first release."""

    def __init__(self, failure=None):
        self.calls, self.closed, self._failure = [], threading.Event(), failure

    def request(self, message, _seconds, _on_done):
        self.calls.append(json.loads(message[codec.EXPERIMENTER_BODY :]))
        return self

    def wait(self):
        if self._failure:
            raise DataplaneError(self._failure)


@pytest.fixture
def attach():
    def attached(session):
        sessions.append(session)
        instances = Instances(INVENTORY, lambda _, lost, _agent: losses.append(lost))
        instances.create({}, [NAT])
        instances.attach(AgentDriver(session))
        return instances, losses

    sessions, losses = [], []
    yield attached
    for session in sessions:
        session.closed.set()


def test_a_released_agent_keeps_its_requests_and_gets_no_new_ones(attach):
    instances, losses = attach(session := FakeSession("unknown call ['watch']"))
    assert "earlier release; restart the testbed" in wait_until(lambda: losses)[0]
    session.calls.clear()
    assert instances.create({}, [NAT]) == []
    (refusal,) = instances.create({}, [NAT._replace(tag=32)])
    with pytest.raises(DataplaneError, match="earlier release"):
        refusal.wait()
    instances.release_stale()
    assert not session.calls


def test_an_agent_that_goes_is_reported_and_its_successor_gets_all_live_instances(attach):
    instances, losses = attach(session := FakeSession())
    session.closed.set()
    assert wait_until(lambda: losses) == ["the function agent has disconnected"]
    instances.attach(AgentDriver(successor := FakeSession()))
    wait_until(lambda: losses[-1] is None)
    counts = [[function, place, 0] for place, function in INVENTORY.attachments]
    assert successor.calls == [["watch"], ["create", counts, [list(NAT)]]]
    successor.closed.set()


def test_an_aborted_change_brings_back_the_settings_before_it(attach):
    instances, _ = attach(session := FakeSession())
    faster, slow_again = NAT._replace(bandwidth=2.0), NAT._replace()
    session.calls.clear()
    instances.create({}, [faster])
    instances.create({}, [slow_again])
    for instance in (slow_again, NAT, faster):
        instances.release([instance])
    assert [(call[0], call[-1][0][3]) for call in session.calls] == [
        ("create", 2.0), ("create", 1.0), ("create", 2.0), ("release", 2.0),
    ]  # fmt: skip
