import csv
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import public_data
from tollway.admission.solvers.assignment.approx import Bin, local_ratio
from tollway.admission.solvers.assignment.configuration import best_configuration
from tollway.admission.solvers.assignment.knapsack import knapsack

EPSILONS = st.sampled_from([0.01, 0.05, 0.3, 1.0])


def best_knapsack(profit, size, capacity):
    best = np.zeros(capacity + 1)
    for worth, weight in zip(profit, size, strict=True):
        if weight <= capacity:
            best[weight:] = np.maximum(best[weight:], best[: capacity + 1 - weight] + worth)
    return best[-1]


@settings(max_examples=600)
@given(st.integers(0, 2**32), st.integers(1, 60), st.integers(0, 600), EPSILONS, st.booleans())
def test_knapsack_is_within_epsilon(seed, count, capacity, epsilon, correlated):
    random = np.random.default_rng(seed)
    size = np.ceil(400 ** random.random(count)).astype(np.int64)
    profit = size * random.uniform(1, 1.1, count) if correlated else 1000 ** random.random(count)
    packed = knapsack(profit, size, capacity, epsilon)
    assert len(set(packed)) == len(packed) and size[packed].sum() <= capacity
    assert profit[packed].sum() * (1 + epsilon) >= best_knapsack(profit, size, capacity) - 1e-9


@settings(max_examples=300)
@given(st.integers(0, 2**32), st.integers(0, 25), st.integers(0, 60), st.booleans())
def test_the_best_configuration_is_exact(seed, count, free, tied):
    random = np.random.default_rng(seed)
    size, function = random.integers(1, 12, 4), random.integers(4, size=count)
    value = size[function] * (1.0 if tied else random.uniform(1, 2, count))
    optimum, chosen = best_knapsack(value, size[function], free), np.zeros(4, np.int64)
    assert (
        best_configuration(value.copy(), function.copy(), size, free, 2, chosen) >= optimum - 1e-9
    )
    bound = best_configuration(value.copy(), function.copy(), size, free, 10**6, chosen)
    taken = sum(np.sort(value[function == each])[::-1][: chosen[each]].sum() for each in range(4))
    assert size @ chosen <= free and taken == pytest.approx(optimum) == bound


def test_knapsack_beats_density_order():
    assert sorted(knapsack(np.array([52.0, 50, 50]), np.array([51, 50, 50]), 100, 0.1)) == [1, 2]


def bins_of(profit, size, capacity):
    items = np.arange(profit.shape[1])
    return [
        Bin(int(free), items, *rows) for free, *rows in zip(capacity, profit, size, strict=True)
    ]


def value_of(holder, profit, size, capacity):
    """The profit of an assignment, or -1 if it overfills a bin."""
    inside = np.asarray(holder) == np.arange(len(capacity))[:, None]
    return (profit * inside).sum() if ((size * inside).sum(axis=1) <= capacity).all() else -1


@given(st.integers(0, 2**32), st.integers(1, 3), st.integers(1, 5), EPSILONS)
def test_local_ratio_keeps_its_guarantee(seed, bins, items, epsilon):
    random = np.random.default_rng(seed)
    profit = np.floor(100 ** random.random((bins, items))) - 2
    problem = profit, random.integers(1, 10, (bins, items)), random.integers(0, 15, bins)
    optimum = max(value_of(each, *problem) for each in product(range(-1, bins), repeat=items))
    found = value_of(local_ratio(items, bins_of(*problem), epsilon), *problem)
    assert optimum / (2 + epsilon) <= found <= optimum


def test_the_decomposition_as_printed_would_break_the_guarantee():
    problem = np.array([[1.0], [100.0]]), np.ones((2, 1), np.int64), np.ones(2, np.int64)
    residual, as_printed = problem[0].copy(), np.full(1, -1)
    for index, (capacity, items, _, size) in enumerate(bins_of(*problem)):
        items = items[residual[index] > 0]
        packed = items[knapsack(residual[index, items], size[items], capacity, 0.1)]
        as_printed[packed], residual[:, packed] = index, 0  # all of its profit, in every bin
    assert value_of(as_printed, *problem) < 100 / 2.1
    assert value_of(local_ratio(1, bins_of(*problem), 0.1), *problem) == 100


def with_known_optimum(seed, bins, items):
    """A planted assignment fills every bin. No profit exceeds its item's price plus the price of
    the capacity that it takes, and the planted ones equal that, so by duality none is better.
    """
    random = np.random.default_rng(seed)
    size = random.integers(5, 26, (bins, items))
    planted = random.integers(bins, size=items) == np.arange(bins)[:, None]
    ceiling = random.integers(1, 30, items) + random.integers(0, 3, (bins, 1)) * size
    profit = ceiling - ~planted * random.integers(0, 10, (bins, items))
    return (profit.astype(float), size, (size * planted).sum(axis=1)), profit[planted].sum()


@pytest.mark.parametrize("epsilon", [0.05, 1.0])
@pytest.mark.parametrize(("bins", "items"), [(5, 15), (8, 40), (10, 60), (20, 400)])
def test_guarantee_on_generated_cases_with_known_optima(bins, items, epsilon):
    for seed in range(15):
        problem, optimum = with_known_optimum(seed, bins, items)
        found = value_of(local_ratio(items, bins_of(*problem), epsilon), *problem)
        assert optimum / (2 + epsilon) <= found <= optimum, seed


def or_library(path):
    numbers = iter(map(int, path.read_text().split()))
    for _ in range(next(numbers)):
        bins, items = next(numbers), next(numbers)
        profit, size = np.fromiter(numbers, np.int64, 2 * bins * items).reshape(2, bins, items)
        yield profit.astype(float), size, np.fromiter(numbers, np.int64, bins)


@pytest.mark.parametrize("epsilon", [0.05, 1.0])
def test_guarantee_on_the_or_library(epsilon):
    folder = public_data("gap")
    with (folder / "optima.csv").open() as file:
        maxima = list(csv.DictReader(file))
    assert len(maxima) == 60
    for row in maxima:
        problem = list(or_library(folder / row["file"]))[int(row["problem"]) - 1]
        found = value_of(local_ratio(problem[0].shape[1], bins_of(*problem), epsilon), *problem)
        assert found >= int(row["maximum"]) / (2 + epsilon), row
