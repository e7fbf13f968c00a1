import gc
import os
import shutil
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests import postgres as private_postgres

NAMED_NEEDS = "ryu", "postgres"

# Both as the command line does.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
gc.set_threshold(50_000, 20, 20)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=100,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def postgres():
    """A server of this test run's own."""
    with private_postgres.running() as server:
        yield server


@pytest.fixture(params=["sqlite", "postgres"])
def any_state(request, tmp_path):
    """A new state, in each kind of database."""
    if request.param == "sqlite":
        return tmp_path / "my state?.db"
    return request.getfixturevalue("postgres").new_database()


def pytest_collection_modifyitems(items):
    """The longest tests start first, or one worker would finish them alone."""
    items.sort(key=lambda item: not item.get_closest_marker("packaging"))


@cache
def lacking(need):
    """Why this machine cannot run the tests that have this marker."""
    if need == "mininet":
        from tollway.testbed.requirements import obstacle

        return obstacle()
    if need == "postgres":
        is_there = private_postgres.programs() and find_spec("psycopg")
        return None if is_there else "PostgreSQL or psycopg is missing; `make test` installs them"
    if need == "ryu":
        return None if find_spec("ryu") else "Ryu is not installed; run `make ryu`"
    if not shutil.which("chromium"):
        from playwright.sync_api import sync_playwright

        with sync_playwright() as playwright:
            if not Path(playwright.chromium.executable_path).exists():
                return "Chromium is not installed; `make test` installs it"
    return None


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Plain `pytest` skips what the machine cannot run. `make test` sets CI, and then fails."""
    needs = {marker.name for marker in item.iter_markers()} & {"mininet", "browser", "ryu"}
    if "postgres" in item.fixturenames:
        needs.add("postgres")
    parameters = item.callspec.params.values() if hasattr(item, "callspec") else ()
    needs.update(each for each in parameters if isinstance(each, str) and each in NAMED_NEEDS)
    for need in sorted(needs):
        if reason := lacking(need):
            if os.environ.get("CI"):
                pytest.fail(f"this test must run in CI, but: {reason}", pytrace=False)
            pytest.skip(reason)
