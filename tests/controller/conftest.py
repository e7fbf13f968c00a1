import pytest

from tests.controller.running import FakeDataplane, serving
from tests.testbed.fixtures import launch  # noqa: F401


@pytest.fixture
def dataplane():
    return FakeDataplane()


@pytest.fixture
def api(dataplane):
    with serving(dataplane=dataplane) as api:
        yield api
