"""Random scenarios with the paper's settings."""

import numpy as np

from tollway.errors import InputError, unknown
from tollway.topology.graph_models import MODELS
from tollway.topology.populate import Draws, datacenter_count, populate
from tollway.topology.scenario import MAX_DATACENTERS, MAX_LINKS, MAX_SWITCHES, Scenario
from tollway.topology.settings import ScenarioSettings

__all__ = ["ScenarioSettings", "generate"]


def generate(
    nodes: int, *, model: str = "random", seed: int = 0, settings: ScenarioSettings | None = None
) -> Scenario:
    """A connected network of `nodes` switches and data centres together.

    `model` is `random`, `waxman` or `transit-stub`.

    >>> scenario = generate(50, seed=1)
    >>> len(scenario.switches), len(scenario.datacenters)
    (45, 5)
    """
    if model not in MODELS:
        raise InputError(unknown("model", model, MODELS))
    draws = Draws(settings or ScenarioSettings(), seed)
    switch_count, datacenters = _split(nodes, draws.settings)
    points, pairs = MODELS[model](switch_count, draws.settings, draws.stream("graph"))
    if len(pairs) > MAX_LINKS:
        raise InputError(f"degree: a scenario has at most {MAX_LINKS:,} links")
    names = [f"s{number}" for number in range(1, switch_count + 1)]
    switches = [
        {"name": name, "x": x, "y": y}
        for name, (x, y) in zip(names, points.round(2).tolist(), strict=True)
    ]
    ordered = sorted(np.sort(pairs, axis=1).tolist())
    links = [{"ends": (names[first], names[second])} for first, second in ordered]
    return populate(switches, links, draws.datacenter_switches(names, datacenters), draws)


def _split(nodes: int, settings: ScenarioSettings) -> tuple[int, int]:
    """How many of the nodes are switches, and how many data centres."""
    if not 2 <= nodes <= MAX_SWITCHES:
        raise InputError(f"nodes: should be between 2 and {MAX_SWITCHES:,}, not {nodes}")
    if settings.datacenter_share > 0.5:
        raise InputError("datacenter_share: at most 0.5, since each needs a switch of its own")
    datacenters = min(datacenter_count(nodes, settings), nodes // 2)
    if datacenters > MAX_DATACENTERS:
        raise InputError(f"datacenter_share: at most {MAX_DATACENTERS:,} data centres fit")
    return nodes - datacenters, datacenters
