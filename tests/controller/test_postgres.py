"""A state in PostgreSQL: the same answers as a file's, and a database that goes away."""

import logging
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from threading import Event

import pytest

from tests.controller.running import FakeDataplane, MachineClock, billed, request, serving
from tests.controller.test_random_histories import Run, play_as_customers, tight_network
from tests.controller.test_store import live_a_little
from tests.postgres import Cable, sql
from tests.testbed.support import wait_until
from tollway.controller.failures import Unavailable
from tollway.controller.store.election import Election
from tollway.controller.store.state_file import locate
from tollway.controller.tokens import TokenBody
from tollway.errors import InputError
from tollway.topology.scenario import Scenario

NAMES = ["a\0b", "\ufdd0\ufdd1", "50% ?", "'; --", "\\", ":state", "Zürich 東京"]


@pytest.fixture
def url(postgres):
    return postgres.new_database()


@pytest.fixture
def cable(postgres, url):
    with Cable(postgres, url) as cable:
        yield cable


def all_answers(state):
    clock, dataplane, scenario = MachineClock(), FakeDataplane(), Scenario.model_validate(billed())
    with serving(scenario, dataplane, state, wall_clock=clock.for_controller()) as api:
        api.decide([request(name, customer=name, duration=2 + at) for at, name in enumerate(NAMES)])
        api.decide([request("ended"), request("refused", payment=0)])
        clock.time += 2 * 3_600_000
        api.delete("/v1/requests/ended").raise_for_status()
        api.amend(":state", bandwidth=12).raise_for_status()
        api.service.tokens.create(TokenBody(role="viewer"))
        api.read("usage")
    with serving(scenario, FakeDataplane(), state, wall_clock=clock.for_controller()) as api:
        queries = [{"search": name} for name in NAMES] + [{"customer": name} for name in NAMES]
        queries += [{"state": each} for each in ("active", "expired", "ended", "interrupted")]
        pages = [api.read("requests", **query) for query in queries]
        assert all(page["requests"] for page in pages[:-1])
        usage = [api.read("usage"), api.read("usage", since="2030-01-01T12:10:00Z")]
        return pages, usage, api.read("invoices"), api.everything()[1:], len(api.service.tokens)


def test_both_databases_give_the_same_answers(url, tmp_path):
    assert all_answers(url) == all_answers(tmp_path / "state.db")


@pytest.mark.parametrize("outage", ["cut", "silence"])
def test_changes_get_503_while_the_database_is_away_and_then_resume(cable, outage):
    with serving(state=cable.url, dataplane=(dataplane := FakeDataplane())) as api:
        live_a_little(api, dataplane)
        before, intents = api.everything(), dict(dataplane.intents)
        getattr(cable, outage)()
        wait_until(lambda: api.get("/readyz").status_code == 503)
        assert api.submit(request("meanwhile")).status_code == 503
        assert api.get("/v1/requests").status_code == 503
        assert api.get("/healthz").is_success and api.read("state") == before[0]
        assert dataplane.intents == intents
        cable.restore()
        wait_until(lambda: api.get("/readyz").is_success)
        assert api.everything() == before
        assert api.submit(request("meanwhile")).is_success


@pytest.mark.parametrize("stays_away", [False, True])
@pytest.mark.parametrize("fate", ["lose", "lose answer", "delay"])
def test_a_commit_without_an_answer_is_resolved(cable, url, fate, stays_away):
    has_happened = Event()

    def interfere(message):
        if b"INSERT INTO requests" not in message or has_happened.is_set():
            return None
        cable.refuses = stays_away
        has_happened.set()
        return fate

    dataplane = FakeDataplane()
    with serving(state=cable.url, dataplane=dataplane) as api, ThreadPoolExecutor() as pool:
        cable.on_message = interfere
        posting = pool.submit(api.submit, request("doubtful"))
        if stays_away:
            assert has_happened.wait(60)
            with pytest.raises(TimeoutError):
                posting.result(0.5)
            cable.restore()
        status = posting.result(60).status_code
        if fate == "delay":
            cable.deliver_late()
        api.decide(request("next"))
        stored = {name for (name,) in sql(url, "SELECT id FROM tollway.flows")}
        assert status == 503 or fate == "lose answer"
        assert stored == {"next"} | (set() if status == 503 else {"doubtful"})
        assert stored == dataplane.intents.keys()
        before = api.everything()
    with serving(state=url, dataplane=FakeDataplane()) as api:
        assert api.everything() == before


def test_a_change_that_is_made_never_gets_503(cable, url):
    with serving(state=cable.url, dataplane=(dataplane := FakeDataplane())) as api:
        api.decide(request("r"))
        dataplane.traffic = lambda _: cable.cut()  # It is called after the commit.
        answer = api.delete("/v1/requests/r")
        assert answer.status_code == 500 and "the change is made" in answer.text
        assert not sql(url, "SELECT id FROM tollway.flows")


def test_a_leader_whose_term_is_over_can_write_nothing(url, monkeypatch):
    monkeypatch.setattr("tollway.controller.store.election._LEADER_PAUSE_SECONDS", 1000)
    with serving(state=url, dataplane=(dataplane := FakeDataplane())) as api:
        sql(url, "UPDATE tollway.terms SET is_over = true")
        answer = api.submit(request())
        assert (answer.status_code, dataplane.intents) == (503, {})
        assert "another controller has taken the lead" in answer.text
        with pytest.raises(Unavailable):
            api.service.transactions._writer.write_slot_seconds(5)
        assert sql(url, "SELECT count(*) FROM tollway.requests") == [(0,)]


@pytest.mark.parametrize(
    ("form", "said"),
    [
        ("postgresql://tollway:hunter2@{place}", "password authentication failed"),
        ("postgresql://tollway@{place}?password=hunter2", "password authentication failed"),
        ("postgresql://tollway:x@hunter2@{place}", "%40 for any @"),
        ("postgresql://tollway:1/hunter2@{place}", "%2F for any /"),
        ("postgresql://tollway:hunter2%@{place}", "%25 for any %"),
        ("postgresql+psycopg://tollway:hunter2@{place}", "begins with postgresql://"),
        ("dbname=state password=hunter2", "begins with postgresql://"),
    ],
)
def test_no_refusal_repeats_the_password(url, form, said, caplog):
    caplog.set_level(logging.DEBUG, "tollway")
    state = form.format(place=url.partition("@")[2])
    with pytest.raises(InputError, match=said) as refusal, serving(state=state):
        pass
    assert "hunter2" not in str(refusal.value) + caplog.text


@pytest.mark.parametrize(
    ("harm", "said"),
    [
        ("UPDATE tollway.store SET format = 4", "format version 4"),
        ("UPDATE tollway.flows SET flow = replace(flow, 's3', 's2')", "damaged"),
    ],
)
def test_a_damaged_or_later_state_is_refused(url, harm, said):
    with serving(state=url) as api:
        api.decide(request())
    sql(url, harm)
    with pytest.raises(InputError, match=said), serving(state=url):
        pass


def test_nobody_has_the_database_alone_while_a_controller_leads(url):
    database = locate(url)
    with serving(state=url), pytest.raises(InputError, match="in use"), database.alone():
        pass
    with closing(database.connect()) as reader:
        assert reader.execute("SELECT count(*) FROM flows").fetchone() == (0,)


class RunOnPostgres(Run):
    """Each `kill` hands the state to a leader with the next term."""

    def __init__(self, url, *arguments):
        self._url = url
        super().__init__(*arguments)

    def _start(self, _):
        election = Election(locate(self._url), "http://127.0.0.1")
        wait_until(election.try_to_lead)
        super()._start(election)

    def kill(self):
        before, intents = self.shown(), self.dataplane.intents
        self.service.close()
        self._start(None)
        assert (self.shown(), self.dataplane.intents) == (before, intents)


def test_a_random_history_has_the_same_outcome_on_both_databases(url, tmp_path):
    outcomes = []
    for start in (Run, partial(RunOnPostgres, url)):
        with start(tmp_path, 1, tight_network(narrow=True)) as run:
            play_as_customers(run, False)
            outcomes.append((run.answers, run.shown()[0], run.service.state()))
    assert outcomes[0] == outcomes[1]
    assert sql(url, "SELECT max(term) > 1 FROM tollway.terms") == [(True,)]
