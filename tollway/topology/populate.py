"""Turn a bare network into a scenario: draw its data centres, functions, costs and prices."""

from collections.abc import Sequence
from math import floor, log10
from typing import Any
from zlib import crc32

import numpy as np

from tollway.errors import InputError
from tollway.topology import addressing
from tollway.topology.scenario import BUILT_IN_KINDS, Host, Scenario
from tollway.topology.settings import ScenarioSettings
from tollway.validation import validated

Plain = dict[str, Any]


class Draws:
    """Each quantity has a random stream of its own, so one setting never moves another."""

    def __init__(self, settings: ScenarioSettings, seed: int) -> None:
        if seed < 0:
            raise InputError(f"seed: should be 0 or more, not {seed}")
        self.settings = settings
        self._seed = seed

    def stream(self, name: str) -> np.random.Generator:
        return np.random.default_rng([self._seed, crc32(name.encode())])

    def values(self, setting: str, count: int, part: str = "") -> list[Any]:
        """Draw from the range that `setting` names, or give None where it is not set."""
        ends = getattr(self.settings, setting)
        if ends is None:
            return [None] * count
        low, high = ends
        shares = self.stream(f"{setting}/{part}").random(count)
        if setting == "preinstalled":
            return [low + int(share * (high - low + 1)) for share in shares]
        decimals = max(0, 3 - floor(log10(high or 1)))
        drawn = (low + shares * (high - low)).tolist()
        return [float(min(max(round(value, decimals), low), high)) for value in drawn]

    def datacenter_switches(self, switches: Sequence[str], count: int) -> list[str]:
        """The switches that get a data centre."""
        order = self.stream("sites").random(len(switches)).argsort()
        return [switches[index] for index in order[:count]]


def datacenter_count(nodes: int, settings: ScenarioSettings) -> int:
    return max(1, floor(nodes * settings.datacenter_share + 0.5))


def populate(
    switches: Sequence[Plain],
    links: Sequence[Plain],
    datacenter_switches: Sequence[str],
    draws: Draws,
    demands: Sequence[Plain] = (),
    hosts: Sequence[Host] = (),
) -> Scenario:
    """Fill in whatever `links` do not state, and add the data centres."""
    settings = draws.settings
    functions = _functions(draws)
    names = {each["name"] for each in switches} | {host.name for host in hosts}
    drawn = {key: draws.values(f"link_{key}", len(links)) for key in ("cost", "capacity", "delay")}
    data = {
        "version": 1,
        "prices": {
            "compute": draws.values("compute_price", 1)[0],
            "bandwidth": draws.values("bandwidth_price", 1)[0],
            "migration": settings.migration_price,
        },
        "functions": functions,
        "switches": switches,
        "links": [
            {key: values[row] for key, values in drawn.items()} | link
            for row, link in enumerate(links)
        ],
        "datacenters": _datacenters(datacenter_switches, functions, names, draws),
        "demands": demands,
        "hosts": _hosts(hosts, switches, draws) or None,
    }
    try:
        return validated(Scenario, data, "these settings make no valid scenario")
    except InputError as error:
        short = "memory" if "resources.memory" in str(error) else "capacity"
        remedy = f"; lower `preinstalled` or raise `{short}`" * ("pre-installed" in str(error))
        raise InputError(f"{error}{remedy}") from None


def _functions(draws: Draws) -> list[Plain]:
    count = draws.settings.functions
    extra = (f"function{number}" for number in range(len(BUILT_IN_KINDS) + 1, count + 1))
    names = [*BUILT_IN_KINDS[:count], *extra]
    settings = "function_size", "throughput", "function_memory", "function_delay"
    drawn = zip(names, *(draws.values(setting, count) for setting in settings), strict=True)
    return [
        {
            "name": name,
            "size": size,
            "migratable": draws.settings.all_migratable or None,
            "throughput": throughput,
            "resources": _resources(memory),
            "delay": delay,
        }
        for name, size, throughput, memory, delay in drawn
    ]


def _resources(memory: float | None) -> Plain | None:
    return None if memory is None else {"memory": memory}


def _hosts(stated: Sequence[Host], switches: Sequence[Plain], draws: Draws) -> Sequence[Host]:
    if draws.settings.host_capacity is None:
        return stated
    hosts = stated or [
        Host(name=each["name"], switch=each["name"], ip=addressing.host_ip(number))
        for number, each in enumerate(switches)
    ]
    drawn = zip(hosts, draws.values("host_capacity", len(hosts)), strict=True)
    return [host.model_copy(update={"capacity": capacity}) for host, capacity in drawn]


def _datacenters(
    switches: Sequence[str], functions: list[Plain], taken: set[str], draws: Draws
) -> list[Plain]:
    count = len(switches)
    prefix = "dc"
    while any(f"{prefix}{number}" in taken for number in range(1, count + 1)):
        prefix += "_"
    link_costs = draws.values("link_cost", count, "datacenters")
    capacities, memories = draws.values("capacity", count), draws.values("memory", count)
    link_capacities = draws.values("datacenter_link_capacity", count)
    offers = {
        function["name"]: {
            key: draws.values(key, count, function["name"])
            for key in ("processing_cost", "instantiation_cost", "preinstalled", "idle_cost")
        }
        for function in functions
    }
    return [
        {
            "name": f"{prefix}{row + 1}",
            "switch": switch,
            "link_cost": link_costs[row],
            "capacity": capacities[row],
            "resources": _resources(memories[row]),
            "link_capacity": link_capacities[row],
            "functions": {
                name: {key: values[row] for key, values in offer.items()}
                for name, offer in offers.items()
            },
        }
        for row, switch in enumerate(switches)
    ]
