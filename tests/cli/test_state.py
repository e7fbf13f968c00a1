"""Backups, restores and copies, judged by what a controller then says."""

import json
import os
import shutil
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from itertools import pairwise
from pathlib import Path
from threading import Event

import pytest

from tests.controller.running import FakeDataplane, MachineClock, billed, request, serving
from tests.support import ROOT, run_tollway
from tollway.controller.server import Access
from tollway.controller.store import copies, database
from tollway.controller.store.state_file import locate
from tollway.errors import InputError, TollwayError
from tollway.topology.scenario import Scenario


def ids_in(state):
    with serving(state=state) as api:
        return [each["id"] for each in api.read("requests", limit=10_000)["requests"]]


def admit(state, *names):
    with serving(state=state) as api:
        api.decide([request(name) for name in names])
    return state


def rows_of(file):
    with closing(database.open_reader(file)) as reader:
        return {
            table: sorted(map(repr, reader.execute(f"SELECT * FROM {table}")))
            for table in database.TABLES
        }


def test_a_copy_through_two_databases_keeps_every_row(postgres, tmp_path):
    clock, scenario = MachineClock(), Scenario.model_validate(billed())

    @contextmanager
    def controller(state):
        options = {"wall_clock": clock.for_controller(), "slot_seconds": None, "policy": "priced"}
        with serving(scenario, FakeDataplane(), state, access=Access(token="t"), **options) as api:
            api.headers["Authorization"] = "Bearer t"
            yield api

    def seen(api):
        return *api.everything(), api.read("usage"), api.read("invoices"), api.read("tokens")

    with controller(first := tmp_path / "first.db") as api:
        names = ["a\0b", "100% 'ü' ? :x \\", *map(str, range(450))]
        api.decide([request(name, bandwidth=0.1, customer="Zoë") for name in names])
        api.post("/v1/tokens", json={"role": "viewer"}).raise_for_status()
        clock.set("2030-01-01T11:30:00Z")
        api.delete("/v1/requests/0").raise_for_status()
    shutil.copy(first, tmp_path / "same.db")
    places = [first, postgres.new_database(), postgres.new_database(), tmp_path / "last.db"]
    for source, target in pairwise(places):
        assert copies.copy(locate(source), locate(target)).decided == len(names)
    assert all(rows_of(first).values()) and rows_of(places[-1]) == rows_of(first)
    with controller(tmp_path / "same.db") as on_file, controller(places[2]) as on_server:
        assert seen(on_server) == seen(on_file)


def test_a_backup_beside_a_busy_controller_has_all_that_was_acknowledged(any_state, tmp_path):
    acknowledged, is_over, least = [], Event(), {}
    with serving(state=any_state) as api, ThreadPoolExecutor() as pool:

        def post():
            while not is_over.is_set() and len(acknowledged) < 5000:
                acknowledged.append(api.decide(request(f"r{len(acknowledged)}"))["id"])

        posting = pool.submit(post)
        try:
            for file in (tmp_path / f"{number}.db" for number in range(4)):
                least[file] = len(acknowledged)
                copies.back_up(locate(any_state), file)
        finally:
            is_over.set()
        posting.result()
    assert max(least.values()) > 0
    assert not [*tmp_path.glob("?.db?*"), *tmp_path.glob(".*")]
    for file, count in least.items():
        assert file.stat().st_mode & 0o777 == 0o600
        held = ids_in(file)
        assert len(held) >= count and held == acknowledged[: len(held)]


def test_a_restore_waits_for_the_controller_and_keeps_what_it_replaces(any_state, tmp_path):
    backup, state = tmp_path / "backup.db", locate(admit(any_state, "early"))
    copies.back_up(state, backup)
    with serving(state=any_state) as api:
        with pytest.raises(InputError, match="in use"):
            copies.restore(backup, state)
        with pytest.raises(InputError, match="in use"):
            copies.copy(state, tmp_path / "moved.db")
        api.decide(request("late"))
    with pytest.raises(InputError, match="already"):
        copies.copy(backup, state)
    first, second = (copies.restore(backup, state).replaced for _ in range(2))
    assert ids_in(first) == ["early", "late"]
    assert ids_in(second) == ids_in(any_state) == ["early"]
    assert not (tmp_path / "moved.db").exists()


def test_the_log_of_a_crashed_file_goes_with_that_file(tmp_path):
    backup, crashed = admit(tmp_path / "backup.db", "saved"), tmp_path / "crashed.db"
    with serving(state=tmp_path / "running.db") as api:
        api.decide(request("logged"))
        for ending in ("", "-wal", "-shm"):
            shutil.copy(tmp_path / f"running.db{ending}", f"{crashed}{ending}")
    kept = copies.restore(backup, crashed).replaced
    assert (ids_in(crashed), ids_in(kept)) == (["saved"], ["logged"])


def test_damage_is_replaced_but_never_copied(tmp_path):
    sound, damaged = admit(tmp_path / "sound.db", "a"), admit(tmp_path / "damaged.db", "b")
    with closing(sqlite3.connect(damaged)) as file, file:
        file.execute("UPDATE flows SET crc = 0")
    for attempt in (
        lambda: copies.back_up(damaged, tmp_path / "new.db"),
        lambda: copies.restore(damaged, sound),
    ):
        with pytest.raises(InputError, match=r"damaged\.db: the state is damaged"):
            attempt()
    assert not (tmp_path / "new.db").exists() and ids_in(sound) == ["a"]
    damaged.write_bytes(half := damaged.read_bytes()[:5000])
    assert copies.restore(sound, damaged).replaced.read_bytes() == half
    assert ids_in(damaged) == ["a"]


def test_a_restore_that_fails_half_way_leaves_the_database_as_it_was(
    postgres, tmp_path, monkeypatch
):
    state, replace_rows = admit(postgres.new_database(), "held"), copies._replace_rows

    def fail_late(table, file, server):
        replace_rows(table, file, server)
        if table == "events":
            server.execute("SELECT pg_terminate_backend(pg_backend_pid())")

    monkeypatch.setattr(copies, "_replace_rows", fail_late)
    with pytest.raises(TollwayError, match="cannot be used"):
        copies.restore(admit(tmp_path / "backup.db", "other"), locate(state))
    assert ids_in(state) == ["held"]


@pytest.mark.parametrize(
    ("action", "source", "target", "error"),
    [
        (copies.back_up, "missing", "new", "missing: is not a file"),
        (copies.back_up, "empty", "new", "empty: holds no state"),
        (copies.back_up, "foreign", "new", "another program"),
        (copies.back_up, "state", "state", "exists already"),
        (copies.back_up, "state", "no/new", "cannot be written"),
        (copies.copy, "state", "text", "exists already"),
        (copies.restore, "text", "state", "text: the state file is damaged"),
        (copies.restore, "state", "state", "the same file"),
        (copies.restore, "state", "text", "not a Tollway state file"),
        (copies.restore, "state", "foreign", "exists already"),
    ],
)
def test_a_wrong_name_harms_no_file(action, source, target, error, tmp_path):
    files = [admit(tmp_path / "state", "a"), *map(tmp_path.joinpath, ("empty", "text", "foreign"))]
    files[1].touch()
    files[2].write_text("notes " * 100)
    with closing(sqlite3.connect(files[3])) as foreign:
        foreign.execute("CREATE TABLE other (a)")
    before = list(map(Path.read_bytes, files))
    with pytest.raises(InputError, match=error):
        action(tmp_path / source, tmp_path / target)
    assert list(map(Path.read_bytes, files)) == before and not (tmp_path / "new").exists()


@pytest.mark.skipif(os.name != "posix" or os.geteuid() != 0, reason="needs root")
def test_root_restores_a_file_for_the_owner_of_its_folder(tmp_path):
    (folder := tmp_path / "service").mkdir()
    os.chown(folder, 1234, 1234)
    copies.restore(admit(tmp_path / "backup.db", "a"), folder / "state.db")
    assert {each.stat().st_uid for each in folder.iterdir()} == {1234}


def test_the_commands_take_a_released_file_to_a_database_and_show_no_password(postgres, tmp_path):
    released, url = tmp_path / "released.db", postgres.new_database()
    with closing(sqlite3.connect(released)) as file:
        file.executescript((ROOT / "tests/controller/fixtures/state-v2.sql").read_text("utf-8"))
    said = [
        run_tollway("state", *words, cwd=tmp_path, expect=expect)
        for expect, *words in [
            (0, "backup", released, "backup.db"),
            (0, "copy", released, url),
            (0, "restore", "backup.db", url),
            (2, "restore", url, "backup.db"),
            (1, "backup", f"{url}-missing", "other.db"),
        ]
    ]
    assert said[0].stdout == "Backed up 6 requests (3 live) to backup.db.\n"
    assert "kept as backup.db.before-restore" in said[2].stdout and not said[1].stderr
    assert not [each for each in said if postgres.password in each.stdout + each.stderr]
    assert database.format_version(released) == database.format_version(tmp_path / "backup.db") == 2
    scenario = json.loads((ROOT / "tests/controller/fixtures/state-v2.json").read_text("utf-8"))
    scenario = Scenario.model_validate(scenario["scenario"])
    with serving(scenario, state=url) as moved, serving(scenario, state=released) as upgraded:
        assert moved.read("requests") == upgraded.read("requests")
        assert moved.read("requests")["total"] == 6
