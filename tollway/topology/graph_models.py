"""Connected random graphs after GT-ITM's three models, in time that follows the link count."""

from collections.abc import Callable
from math import sqrt

import numpy as np
from numpy.random import Generator

from tollway.errors import InputError
from tollway.topology.arrays import Floats, Ints
from tollway.topology.scenario import MAX_LINKS
from tollway.topology.settings import ScenarioSettings

SIDE = 100.0
Layout = tuple[Floats, Ints]
"""Each switch's x and y, and each link's two ends."""


def pure_random(count: int, settings: ScenarioSettings, rng: Generator) -> Layout:
    """Link every pair with the same probability."""
    points = rng.random((count, 2)) * SIDE
    pairs = _random_pairs(count, settings.degree / count, rng)
    return points, _connect(count, pairs, lambda _, joined: int(rng.integers(len(joined))))


def waxman(count: int, settings: ScenarioSettings, rng: Generator) -> Layout:
    """Link a pair at distance d with probability a·exp(−d/(b·L)); `degree` sets a."""
    points = rng.random((count, 2)) * SIDE
    reach = settings.waxman_reach * SIDE * sqrt(2)

    def decay(pairs: Ints) -> Floats:
        offsets = points[pairs[:, 0]] - points[pairs[:, 1]]
        return np.exp(-np.hypot(offsets[:, 0], offsets[:, 1]) / reach)

    def nearest(switch: int, joined: Ints) -> int:
        return int(np.square(points[joined] - points[switch]).sum(axis=1).argmin())

    sample = rng.integers(count, size=(50_000, 2))
    typical = decay(sample[sample[:, 0] != sample[:, 1]]).mean() if count > 1 else 1.0
    pairs = _random_pairs(count, settings.degree / count / typical, rng)
    return points, _connect(count, pairs[rng.random(len(pairs)) < decay(pairs)], nearest)


def transit_stub(count: int, settings: ScenarioSettings, rng: Generator) -> Layout:
    """Transit domains, whose switches each carry stub domains. Sizes stretch to fit `count`."""
    transits = max(1, round(count / (1 + settings.stubs_per_transit * settings.stub_size)))
    domains = np.array_split(np.arange(transits), max(1, round(transits / settings.transit_size)))
    stubs = np.array_split(np.arange(transits, count), transits * settings.stubs_per_transit)
    points = np.empty((count, 2))
    links = []

    def add_domain(members: Ints, centre: Floats, width: float) -> None:
        offsets, pairs = pure_random(len(members), settings, rng)
        points[members] = centre + (offsets / SIDE - 0.5) * width
        links.append(members[pairs])

    centres, backbone = pure_random(len(domains), settings, rng)
    for members, centre in zip(domains, centres, strict=True):
        add_domain(members, centre, SIDE / sqrt(len(domains)))
    links += [np.array([[rng.choice(domains[end]) for end in ends]]) for ends in backbone]
    spread = SIDE / sqrt(transits) / 2
    for number, members in enumerate(stub for stub in stubs if len(stub)):
        transit = number % transits
        add_domain(members, points[transit] + rng.uniform(-spread, spread, 2), spread)
        links.append(np.array([[transit, rng.choice(members)]]))
    points -= points.min(axis=0)
    return points * SIDE / (points.max() or 1.0), np.concatenate(links)


MODELS = {"random": pure_random, "waxman": waxman, "transit-stub": transit_stub}


def _random_pairs(count: int, probability: float, rng: Generator) -> Ints:
    """Pick each pair with `probability`, without visiting all of them."""
    total = count * (count - 1) // 2
    wanted = rng.binomial(total, min(probability, 1.0))
    if wanted > 100 * MAX_LINKS:
        raise InputError(f"degree: a scenario has at most {MAX_LINKS:,} links")
    picks = rng.choice(total, wanted, replace=False)
    higher = ((1 + np.sqrt(1 + 8 * picks)) // 2).astype(np.int64)
    return np.column_stack([picks - higher * (higher - 1) // 2, higher])


def component_labels(count: int, pairs: Ints) -> Ints:
    """For each switch, the lowest switch that it can reach.

    Each round gives both ends of every link the lower of their labels, and then follows labels to
    their end (Shiloach and Vishkin, 1982). SciPy has this too, but importing it takes longer than
    this needs for the largest scenario, and would make `check` and `generate` half as slow again.
    """
    labels = np.arange(count)
    while not np.array_equal(*(ends := labels[pairs].T)):
        np.minimum.at(labels, ends.max(axis=0), ends.min(axis=0))
        while not np.array_equal(labels, jumped := labels[labels]):
            labels = jumped
    return labels


def _connect(count: int, pairs: Ints, choose: Callable[[int, Ints], int]) -> Ints:
    """Add one link from each smaller part to the largest.

    GT-ITM draws again until the graph is connected, which at this density would never end for a
    thousand switches.
    """
    labels = component_labels(count, pairs)
    largest = np.bincount(labels).argmax()
    joined = np.flatnonzero(labels == largest)
    added = []
    for part in np.unique(labels[labels != largest]):
        added.append((part, joined[choose(part, joined)]))
        joined = np.concatenate([joined, np.flatnonzero(labels == part)])
    return np.concatenate([pairs, np.array(added, np.int64).reshape(-1, 2)])
