"""A start after a mishap names the true cause, and loses nothing."""

import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from tests.controller.running import EXAMPLE_FILE, request, serving
from tests.support import TOLLWAY
from tollway.controller.store import upgrade
from tollway.errors import InputError, TollwayError


@pytest.fixture
def state(tmp_path):
    return tmp_path / "state.db"


def back_up(state, name):
    with closing(sqlite3.connect(state)) as live, closing(sqlite3.connect(name)) as copy:
        live.backup(copy)


def as_after_a_crash(state):
    """The files of a running controller, in another folder."""
    (folder := state.parent / "crashed").mkdir()
    # Closing the file in this process would drop SQLite's locks on it.
    subprocess.run(["cp", *state.parent.glob(f"{state.name}*"), folder], check=True)
    return folder / state.name


def decided(state):
    with serving(state=state) as api:
        return api.read("requests")["total"]


@pytest.mark.parametrize("later", [1, 200])
def test_a_restored_copy_starts_without_the_crashed_files_log(state, tmp_path, caplog, later):
    with serving(state=state) as api:
        api.decide([request()] * 20)
        back_up(state, tmp_path / "copy.db")
        for _ in range(later):
            api.decide([request()] * 3)
        crashed = as_after_a_crash(state)
    earlier, wal = crashed.read_bytes(), Path(f"{crashed}-wal").read_bytes()
    shutil.copy(tmp_path / "copy.db", crashed)
    assert decided(crashed) == 20 and "state.db-wal.set-aside" in caplog.text
    assert Path(f"{crashed}-wal.set-aside").read_bytes() == wal
    crashed.write_bytes(earlier)
    Path(f"{crashed}-wal").write_bytes(wal)
    assert decided(crashed) == 20 + 3 * later


def test_a_restored_copy_keeps_its_own_log_after_a_crash(state, tmp_path):
    assert decided(tmp_path / "first.db") == 0
    back_up(tmp_path / "first.db", state)
    with serving(state=state) as api:
        api.decide([request()] * 20)
        crashed = as_after_a_crash(state)
    assert decided(crashed) == 20


def test_a_log_that_does_not_fit_a_plain_copy_is_named(state):
    assert decided(state) == 0
    copy = state.read_bytes()
    with serving(state=state) as api:
        api.decide([request()] * 500)
    with serving(state=state) as api:
        api.decide(request())
        crashed = as_after_a_crash(state)
    crashed.write_bytes(copy)
    with pytest.raises(InputError, match=r"cannot be read together.*move it to another folder"):
        decided(crashed)
    Path(f"{crashed}-wal").rename(state.parent / "elsewhere")
    assert decided(crashed) == 0


def test_the_log_of_a_file_that_was_moved_away_is_kept(state):
    with serving(state=state) as api:
        api.decide(request())
        crashed = as_after_a_crash(state)
    crashed.unlink()
    assert decided(crashed) == 0 and Path(f"{crashed}-wal.set-aside").stat().st_size


def test_a_file_that_another_program_has_locked_is_not_called_damaged(state):
    assert decided(state) == 0
    with closing(sqlite3.connect(state)) as other:
        other.executescript("PRAGMA locking_mode=EXCLUSIVE; BEGIN EXCLUSIVE")
        with pytest.raises(TollwayError, match="because another program has locked it"):
            decided(state)


@pytest.mark.mininet  # for root
@pytest.mark.parametrize(
    ("harm", "said"),
    [
        ("head -c 3000000 /dev/zero >disk/junk", "the disk is full"),
        ("mount -o remount,ro disk", "cannot be written by this user"),
    ],
)
def test_a_full_or_read_only_disk_is_not_called_damage(state, tmp_path, harm, said):
    assert decided(state) == 0
    script = f'mkdir disk; mount -t tmpfs -o size=2m tmpfs disk; cp state.db* disk; {harm}; "$@"'
    serve = [*TOLLWAY, "serve", EXAMPLE_FILE, "--dry-run", "--port=0", "--state=disk/state.db"]
    command = ["unshare", "--mount", "sh", "-c", script, "sh", "timeout", "120", *serve]
    errors = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stderr
    assert said in errors and "damaged" not in errors and "copy" not in errors


def test_a_kill_during_the_backup_leaves_none_that_only_seems_whole(state):
    with serving(state=state) as api:
        api.decide(request())
    killed = (
        "import os, pathlib, sys; from tollway.controller.store import database, upgrade; "
        "database.open_reader = lambda _: os._exit(9); "
        "upgrade._back_up(pathlib.Path(sys.argv[1]), 1)"
    )
    assert subprocess.run([sys.executable, "-c", killed, state]).returncode == 9
    assert not list(state.parent.glob("*backup*"))
    (backup := Path(f"{state}.v1-backup")).touch()  # as an earlier release has left it
    assert upgrade._back_up(state, 1) == backup and decided(backup) == 1
    assert not list(state.parent.glob(".*"))
