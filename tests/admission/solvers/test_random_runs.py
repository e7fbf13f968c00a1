"""The short form of `python -m benchmarks.random_runs`."""

import pytest

from benchmarks.random_runs import check_batch, check_simulation


@pytest.mark.parametrize("seed", range(40))
def test_a_random_batch(seed):
    check_batch(seed)


@pytest.mark.parametrize("seed", range(8))
def test_a_random_simulation(seed):
    check_simulation(seed)
