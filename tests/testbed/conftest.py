from tests.testbed.fixtures import launch, machine  # noqa: F401
