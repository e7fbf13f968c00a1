import gc
import os

from hypothesis import HealthCheck, settings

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


def pytest_collection_modifyitems(items):
    """The longest tests start first, or one worker would finish them alone."""
    items.sort(key=lambda item: not item.get_closest_marker("packaging"))
