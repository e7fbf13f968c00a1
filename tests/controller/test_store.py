"""The state file: what a restart restores, and what is never touched."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from tests.controller.running import EXAMPLE, FakeDataplane, request, serving
from tests.support import make_scenario
from tests.testbed.support import wait_until
from tollway.admission.policies.base import Policy
from tollway.controller.store import encoding
from tollway.controller.store.database import fingerprint
from tollway.errors import InputError
from tollway.topology.scenario import Scenario, Switch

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


def test_a_restart_restores_everything(state):
    first, second = FakeDataplane(), FakeDataplane()
    with serving(state=state, dataplane=first) as api:
        bodies, decisions = live_a_little(api, first)
        before = api.everything()
    with serving(state=state, dataplane=second) as api:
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
    with serving(state=state) as api:  # A dry run has no failed links.
        wait_until(lambda: api.read("requests/interrupted")["state"] == "active")


def test_a_file_of_format_version_1_opens_whole(state):
    with closing(sqlite3.connect(state)) as database:
        database.executescript((FIXTURES / "state-v1.sql").read_text(encoding="utf-8"))
    expected = json.loads((FIXTURES / "state-v1.json").read_text(encoding="utf-8"))
    dataplane = FakeDataplane()
    with serving(Scenario.model_validate(expected["scenario"]), dataplane, state) as api:
        shown, page, history, events = api.everything()
        del expected["state"]["switches"]
        assert {key: shown[key] for key in expected["state"]} == expected["state"]
        assert (page["requests"], history) == (expected["requests"], expected["history"])
        assert [json.loads(line) for line in events.splitlines()] == expected["events"]
        assert (
            dataplane.allocations.keys()
            == dataplane.intents.keys()
            == {"moved", "own", "interrupted"}
        )
        assert dataplane.intents["own"].match.destination_port == 53
        assert api.service.transactions.committed.engine.policy.memory["live"].sum() == 4
        assert [api.tick()["active"] for _ in range(8)] == [3] * 7 + [0]


class Learner(Policy):
    def observe(self, ledger):
        self.memory.setdefault("large", np.arange(1000))
        self.memory["prices"] = self.memory.get("prices", np.zeros(2)) + 1

    def datacenter_prices(self):
        return self.memory.get("prices")


class OtherLearner(Learner):
    pass


def test_what_a_policy_learns_is_written_when_it_changes_and_kept_for_it_alone(state, monkeypatch):
    sizes, encode = [], encoding.encode_array
    monkeypatch.setattr(
        encoding, "encode_array", lambda each: sizes.append(each.size) or encode(each)
    )
    for policy, price in [(Learner, 2), (Learner, 4), (OtherLearner, 2), (Learner, 2)]:
        with serving(state=state, policy=policy) as api:
            api.tick()
            assert api.tick()["datacenters"][0]["price"] == price
    assert sizes.count(1000) == 3


def test_a_policy_cannot_store_objects(state):
    class Hoarder(Policy):
        def observe(self, ledger):
            self.memory["things"] = np.array([object()])

    with serving(state=state, policy=Hoarder) as api:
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
        (sql("UPDATE flows SET flow = replace(flow, '[0,2,', '[0,1,')"), "damaged"),
        (sql("UPDATE arrays SET npy = x'00'"), "damaged"),
        (sql("DELETE FROM facts WHERE name = 'progress'"), "damaged"),
        (sql("DROP TABLE events"), "damaged"),
        (sql("PRAGMA user_version = 2"), "format version 2"),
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


def test_a_file_belongs_to_one_scenario_and_one_controller(state, tmp_path):
    (link := tmp_path / "link.db").symlink_to(state)
    with serving(state=state) as api:
        with pytest.raises(InputError, match="in use by another"), serving(state=link):
            pass
        assert api.decide(request())["admitted"]
    before, other = state.read_bytes(), make_scenario([("s1", "s2")], ["s2"])
    with pytest.raises(InputError, match="another scenario"), serving(other, state=state):
        pass
    assert state.read_bytes() == before


def test_the_fingerprint_ignores_drawing_and_optional_keys_of_later_releases():
    class LaterScenario(Scenario):
        title: str | None = None

    later = LaterScenario.model_validate(EXAMPLE.model_dump())
    undrawn = tuple(Switch(name=each.name) for each in EXAMPLE.switches)
    assert fingerprint(later.model_copy(update={"switches": undrawn})) == fingerprint(EXAMPLE)
    assert fingerprint(EXAMPLE.model_copy(update={"links": EXAMPLE.links[::-1]})) != fingerprint(
        EXAMPLE
    )
