"""Fixtures for tests that use real switches. Import them into a test module or a conftest."""

from contextlib import ExitStack

import pytest

from tollway.testbed.launch import start_testbed


@pytest.fixture
def launch():
    """`launch(scenario, controller_address)` starts a testbed that ends with the test."""
    with ExitStack() as stack:
        yield lambda *arguments, **options: stack.enter_context(
            start_testbed(*arguments, **options)
        )
