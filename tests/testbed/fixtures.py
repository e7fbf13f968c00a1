"""Fixtures for tests that use real switches. Import them into a test module or a conftest."""

from contextlib import ExitStack

import pytest

from tests.testbed.commands import private_machine
from tollway.testbed.launch import start_testbed


@pytest.fixture
def launch():
    """`launch(scenario, controller_address)` starts a testbed that ends with the test."""
    with ExitStack() as stack:
        yield lambda *arguments, **options: stack.enter_context(
            start_testbed(*arguments, **options)
        )


@pytest.fixture
def machine(tmp_path):
    """A `Machine` with nothing running on it, whose working folder is `tmp_path`."""
    with private_machine(tmp_path) as private:
        yield private
