"""The state file: what a restart restores, and what is never touched."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path
from zlib import crc32

import numpy as np
import pytest

from tests.controller.running import EXAMPLE, FakeDataplane, MachineClock, request, serving
from tests.testbed.support import wait_until
from tollway.admission.policies.base import Policy
from tollway.controller.store import encoding
from tollway.controller.store.migration import fingerprint
from tollway.errors import InputError
from tollway.topology.scenario import BillingTerms, Scenario, Switch

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture
def state(tmp_path):
    return tmp_path / "my state?.db"


def live_a_little(api, dataplane):
    """Leaves a request in each state, a moved one, and a failed link."""
    own = {"protocol": "udp", "destination_port": 53}
    bodies = [request("moved", duration=9), request("own", function="nat", match=own, duration=9)]
    bodies += [request("expired", duration=1), request("ended"), request("refused", payment=0)]
    bodies += [request("interrupted", source="s2", duration=9)]
    decisions = api.decide(bodies)
    api.delete("/v1/requests/ended")
    api.migrate("moved", "dc2").raise_for_status()
    api.tick()
    dataplane.report_links({0, 1})
    wait_until(lambda: api.read("state")["interrupted"])
    return bodies, decisions


def test_a_restart_restores_everything(any_state):
    first, second = FakeDataplane(), FakeDataplane()
    with serving(state=any_state, dataplane=first) as api:
        bodies, decisions = live_a_little(api, first)
        before = api.everything()
    with serving(state=any_state, dataplane=second) as api:
        assert api.everything() == before
        assert (second.intents, second.instances) == (
            first.intents,
            first.instances,
        )
        assert second.allocations == {
            name: f"label of {name}" for name in ("moved", "own", "interrupted")
        }
        for again, decision in zip(api.decide(bodies), decisions, strict=True):
            assert again | {"state": None} == decision | {"state": None}
        assert api.submit(request("ended", duration=1)).status_code == 409
        assert api.submit(request(match={"protocol": "udp"})).status_code == 409
        assert api.decide(request())["match"]["destination_port"] != 10000
    with serving(state=any_state) as api:  # A dry run has no failed links.
        wait_until(lambda: api.read("requests/interrupted")["state"] == "active")


def test_a_restart_goes_on_with_the_next_port_and_the_true_terms(any_state):
    with serving(state=any_state) as api:
        api.decide([request("paid", duration=7, payment=500), request("short")])
        api.delete("/v1/requests/short")
    with serving(state=any_state) as api:
        running = api.service.transactions.committed.engine.ledger.running.requests
        assert (running.duration.tolist(), running.payment.tolist()) == ([7], [500])
        assert api.decide(request())["match"]["destination_port"] == 10002


def contains(shown, expected):
    """Later releases may add keys."""
    if isinstance(expected, dict):
        return all(contains(shown[key], value) for key, value in expected.items())
    if isinstance(expected, list):
        return len(shown) == len(expected) and all(map(contains, shown, expected))
    return shown == expected


def dump(path):
    with closing(sqlite3.connect(path)) as database:
        return list(database.iterdump()), database.execute("PRAGMA user_version").fetchone()


@pytest.fixture
def version_1(state):
    sql((FIXTURES / "state-v1.sql").read_text(encoding="utf-8"))(state)
    expected = json.loads((FIXTURES / "state-v1.json").read_text(encoding="utf-8"))
    del expected["state"]["switches"]
    return Scenario.model_validate(expected["scenario"]), expected


def test_a_file_of_format_version_1_opens_whole_and_is_backed_up(state, version_1):
    (scenario, expected), original = version_1, dump(state)
    for _ in range(2):
        with serving(scenario, dataplane := FakeDataplane(), state) as api:
            parts = [expected["state"], {"requests": expected["requests"]}, expected["history"]]
            assert contains(api.everything(), [*parts, expected["events"]])
            assert dataplane.allocations == {
                name: f"label of {name}" for name in ("moved", "own", "interrupted")
            }
            assert "failed links" in api.read("requests/interrupted")["cause"]
            assert dataplane.intents["own"].match.destination_port == 53
            assert dataplane.intents["moved"].route == (("s1", "s4"), ("s4", "s3"))
            engine = api.service.transactions.committed.engine
            assert engine.policy.memory["live"].sum() == 4
            assert engine.ledger.running.requests.duration.tolist() == [9, 9, 9]
    (backup,) = state.parent.glob("*backup")
    assert dump(backup) == original


def test_priced_keeps_what_it_learned_under_format_version_1(state, version_1):
    # Rows of source, destination, function, bandwidth, duration, payment, weight and age. The
    # present slot's has a delay bound and a second function too.
    past = [[0, 2, 0, 10, 5, 500, 10, age] for age in (1, 2, 3) for _ in range(20)]
    present = [[0, 2, 0, 10, 5, 500, 1, 0, 7.5, 1]]
    memory = {"past": past, "present": present, "tally": [3] * 6, "room_price": [2, 4]}
    with closing(sqlite3.connect(state)) as database, database:
        facts = dict(database.execute("SELECT * FROM facts"))
        progress = json.dumps(json.loads(facts["progress"]) | {"policy": "priced", "slot": 3})
        changed = {"progress": progress, "crc": encoding.checksum(progress)}
        database.executemany("REPLACE INTO facts VALUES (?, ?)", changed.items())
        database.execute("DELETE FROM arrays WHERE name != 'idle'")
        for name, values in memory.items():
            npy = encoding.encode_array(np.array(values, np.float32))
            row = f"memory/{name}", npy, crc32(npy)
            database.execute("INSERT INTO arrays VALUES (?, ?, ?)", row)

    with serving(version_1[0], FakeDataplane(), state, policy="priced") as api:
        prices = [each["price"] for each in api.read("state")["datacenters"]]
        assert prices == pytest.approx([1.8, 3.6])
        rows = api.service.transactions.committed.engine.policy.memory["history"]
        assert rows["slot"].tolist() == [0] * 20 + [1] * 20 + [2] * 20 + [3]
        assert rows["chain"][-1, :3].tolist() == [0, 1, -1]
        assert rows["max_delay"][-2:] == pytest.approx([np.inf, 7.5], rel=1e-5)
        assert api.decide(request(duration=8, payment=200))["reason"] == "below_price"


def test_usage_is_worked_out_from_the_events_of_format_version_1(state, version_1):
    with serving(version_1[0], state=state) as api:  # A dry run ends the interruption.
        wait_until(lambda: not api.read("state")["interrupted"])
        assert api.read("requests/ended")["revenue"] == pytest.approx(3 * 16.2)
        served = {each["id"]: each["slots_served"] for each in api.read("usage")}
        assert served == {"moved": 1, "own": 1, "expired": 1, "ended": 0, "interrupted": 1}
        assert api.decide(request())["match"]["destination_port"] == 10005
        assert [api.tick()["active"] for _ in range(8)][-2:] == [3, 0]
        shown, never_served = api.read("state"), api.read("requests/ended")["profit"]
        assert shown["earned"] == pytest.approx(shown["profit"] - never_served)
        assert shown["earned"] == pytest.approx(sum(each["earned"] for each in api.read("usage")))


@pytest.mark.parametrize(
    ("harm", "said"),
    [
        ("UPDATE facts SET value = 'other' WHERE name = 'scenario'", "start once with that"),
        ("UPDATE flows SET claim = '10009' WHERE id = 'moved'", "damaged"),
        ("UPDATE arrays SET npy = x'00'", "damaged"),
        ("DELETE FROM events WHERE last = 5", "damaged"),
    ],
)
def test_an_upgrade_that_fails_leaves_format_version_1(state, version_1, harm, said):
    sql(harm)(state)
    before = dump(state)
    with pytest.raises(InputError, match=said), serving(version_1[0], state=state):
        pass
    assert dump(state) == before
    assert not list(state.parent.glob("*backup"))


@pytest.fixture
def version_2(state):
    sql((FIXTURES / "state-v2.sql").read_text(encoding="utf-8"))(state)
    expected = json.loads((FIXTURES / "state-v2.json").read_text(encoding="utf-8"))
    return Scenario.model_validate(expected["scenario"]), expected


def test_a_file_of_format_version_2_opens_whole_and_is_backed_up(state, version_2):
    (scenario, expected), original = version_2, dump(state)
    for _ in range(2):
        dataplane = FakeDataplane()
        dataplane.traffic = lambda _: {}
        with serving(scenario, dataplane, state) as api:
            parts = [expected["state"], {"requests": expected["requests"]}, expected["history"]]
            assert contains(api.everything(), [*parts, expected["events"]])
            ended = [each for each in api.read("usage") if each["end"]]
            assert contains(ended, expected["usage"])
            assert dataplane.allocations["moved"] == "1 1 3 4 5 6"
            assert dataplane.counts == {"moved": ([100, 9800, 90, 8820, *[None] * 4], [])}
    (backup,) = state.parent.glob("*.v2-backup")
    assert (dump(backup), dump(state)[1]) == (original, (3,))


@pytest.mark.parametrize("version", ["version_1", "version_2"])
def test_requests_of_an_earlier_format_are_billed_once_billing_is_added(state, version, request):
    scenario, clock = request.getfixturevalue(version)[0], MachineClock()
    with serving(scenario, FakeDataplane(), state) as api:
        before = {each["id"]: each for each in api.read("usage") if each["state"] == "active"}
    billed = scenario.model_copy(update={"billing": BillingTerms(currency="EUR", slot_seconds=60)})
    with serving(billed, FakeDataplane(), state, wall_clock=clock.for_controller()) as api:
        clock.time += 30_000
        lines = [line for invoice in api.read("invoices") for line in invoice["lines"]]
        after = {each["id"]: each for each in api.read("usage")}
    assert before and sorted(each["request"] for each in lines) == sorted(before)
    for line in lines:
        added = after[line["request"]]["revenue"] - before[line["request"]]["revenue"]
        assert (line["seconds"], float(line["amount"])) == (30, pytest.approx(added, abs=0.01))


@pytest.mark.parametrize(
    "harm",
    [
        "UPDATE flows SET flow = replace(flow, 's3', 's2')",
        "DELETE FROM facts WHERE name = 'progress'",
        "UPDATE allocations SET allocation = '2 1 many'",
    ],
)
def test_an_upgrade_that_fails_leaves_format_version_2(state, version_2, harm):
    sql(harm)(state)
    before = dump(state)
    with pytest.raises(InputError, match="damaged"), serving(version_2[0], state=state):
        pass
    assert dump(state) == before
    assert not list(state.parent.glob("*backup"))


class Learner(Policy):
    def observe(self, ledger):
        self.memory.setdefault("large", np.arange(1000))
        self.memory["prices"] = self.memory.get("prices", np.zeros(2)) + 1

    def datacenter_prices(self):
        return self.memory.get("prices")


class OtherLearner(Learner):
    pass


def test_what_a_policy_learns_is_written_when_it_changes_and_kept_for_it_alone(
    any_state, monkeypatch
):
    sizes, encode = [], encoding.encode_array
    monkeypatch.setattr(
        encoding, "encode_array", lambda each: sizes.append(each.size) or encode(each)
    )
    for policy, price in [(Learner, 2), (Learner, 4), (OtherLearner, 2), (Learner, 2)]:
        with serving(state=any_state, policy=policy) as api:
            api.tick()
            assert api.tick()["datacenters"][0]["price"] == price
    assert sizes.count(1000) == 3


def test_a_policy_cannot_store_objects(any_state):
    class Hoarder(Policy):
        def observe(self, ledger):
            self.memory["things"] = np.array([object()])

    with serving(state=any_state, policy=Hoarder) as api:
        assert "things" in api.post("/v1/tick").json()["detail"]
        assert api.decide(request())["slot"] == 0


def sql(statement):
    def run(path):
        with closing(sqlite3.connect(path)) as database:
            database.executescript(statement)

    return run


def overwrite(start, data):
    def run(path):
        with path.open("r+b") as file:
            file.seek(start)
            file.write(data)

    return run


@pytest.fixture(scope="module")
def good_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("state") / "good.db"
    with serving(state=path) as api:
        api.decide([request()] * 100)
    return path


@pytest.mark.parametrize(
    ("harm", "said"),
    [
        (lambda path: path.write_text("my notes"), "not a Tollway state file"),
        (lambda path: path.write_bytes(path.read_bytes()[:30_000]), "damaged"),
        (overwrite(100, b"\xff" * 2000), "damaged"),
        (overwrite(4096 * 14, b"\xa5" * 8192), "damaged"),
        (sql("DELETE FROM flows WHERE number = 1"), "damaged"),
        (sql("UPDATE flows SET flow = replace(flow, 's3', 's2')"), "damaged"),
        (sql("UPDATE facts SET value = replace(value, '0.15', '0.25')"), "damaged"),
        (sql("UPDATE idle SET count = count + 1"), "damaged"),
        (sql("DELETE FROM facts WHERE name = 'progress'"), "damaged"),
        (sql("DROP TABLE events"), "damaged"),
        (sql("PRAGMA user_version = 4"), "format version 4"),
        (sql("PRAGMA application_id = 0"), "another program"),
    ],
)
def test_a_damaged_or_foreign_file_is_refused_and_left_untouched(good_file, state, harm, said):
    shutil.copy(good_file, state)
    harm(state)
    before = state.read_bytes()
    with pytest.raises(InputError, match=said), serving(state=state):
        pass
    assert state.read_bytes() == before


def test_a_file_belongs_to_one_controller(state, tmp_path):
    (link := tmp_path / "link.db").symlink_to(state)
    with serving(state=state) as api:
        with pytest.raises(InputError, match="in use by another"), serving(state=link):
            pass
        assert api.decide(request())["admitted"]


def test_the_fingerprint_of_version_1_ignores_drawing_and_optional_keys_of_later_releases():
    class LaterScenario(Scenario):
        title: str | None = None

    later = LaterScenario.model_validate(EXAMPLE.model_dump())
    undrawn = tuple(Switch(name=each.name) for each in EXAMPLE.switches)
    assert fingerprint(later.model_copy(update={"switches": undrawn})) == fingerprint(EXAMPLE)
    assert fingerprint(EXAMPLE.model_copy(update={"links": EXAMPLE.links[::-1]})) != fingerprint(
        EXAMPLE
    )
