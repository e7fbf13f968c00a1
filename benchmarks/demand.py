"""The kinds of demand on which policies and the hindsight bound are measured."""

import csv
from dataclasses import replace
from datetime import datetime

import numpy as np

import tollway
from tollway.admission.profit import revenue
from tollway.formats.topologies import read_topology
from tollway.formats.topologies.importing import scenario_on, without_capacities
from tollway.topology.network import Network

TUNING_SEEDS = 1000, 1001
SMALL = {"capacity": (600, 1000), "preinstalled": (2, 4)}
TINY = {"capacity": (12, 24), "preinstalled": 0}
FIFTH = {"arrivals": (200, 400)}
SPARSE = {"rate": 0.25, "duration": (100, 500), "payment_spread": 1}
# name: pattern, slots, workload settings, scenario settings
CASES = {
    "steady": ("steady", 100, {}, {}),
    "drift": ("drift", 100, {}, {}),
    "daily": ("daily", 100, FIFTH, SMALL),
    "bursts": ("bursts", 100, FIFTH, SMALL),
    "hotspots": ("hotspots", 100, FIFTH, SMALL),
    "dear instances": (
        "steady", 100, FIFTH, SMALL | {"instantiation_cost": (200, 300), "preinstalled": 0},
    ),
    "sparse": ("steady", 2000, SPARSE, {"capacity": (50, 80), "preinstalled": 0}),
    "rich bursts": ("rich-bursts", 100, {"arrivals": (50, 150)}, SMALL),
    "tall rich bursts": ("rich-bursts", 100, {"arrivals": (50, 150), "burst_height": 8}, SMALL),
    "payment cycle": ("payment-cycle", 100, FIFTH, SMALL),
    "payment steps": ("steady", 100, FIFTH, SMALL),
    "payment steps, few instances": (
        "steady", 100, {"arrivals": (20, 40)}, {"capacity": (60, 100), "preinstalled": 0},
    ),
    "heavy tails": (
        "steady", 100, FIFTH | {"duration": (1, 200), "duration_tail": 1.2, "payment_spread": 0.5},
        SMALL,
    ),
    "light load": ("steady", 100, {"arrivals": (20, 40)}, {"preinstalled": 0}),
    "drift, instances × 5": ("drift", 100, FIFTH, SMALL | {"instantiation_cost": (25, 75)}),
    "few instances": ("steady", 200, {"arrivals": (0, 6)}, TINY),
}  # fmt: skip
CHAINS, LINKS = {"chain_length": (2, 4)}, {"datacenter_share": 0.2, "link_delay": (1, 5)}
# The same, on half as many nodes. A request takes 15 Mbps on average.
LINK_CASES = {
    "thin links": ("steady", 40, CHAINS | {"rate": 30}, LINKS | {"link_capacity": 100}),
    "thin links, delay bounds": (
        "steady", 40, CHAINS | {"rate": 30, "delay_slack": (1, 2)}, LINKS | {"link_capacity": 100},
    ),
    "links twice as wide": ("steady", 40, CHAINS | {"rate": 60}, LINKS | {"link_capacity": 200}),
}  # fmt: skip
# name: seconds in a slot, scenario settings
TRACE_CASES = {
    "trace, scarce": (10, {"capacity": (300, 500), "preinstalled": 0, "datacenter_share": 0.25}),
    "trace, ample": (10, {"preinstalled": 0}),
}


def draw(name, seed, nodes=30, trace=None):
    if name in TRACE_CASES:
        return from_trace(name, seed, trace)
    pattern, slots, demand, supply = (CASES | LINK_CASES)[name]
    nodes //= 2 if name in LINK_CASES else 1
    scenario = tollway.generate(nodes, seed=seed, settings=tollway.ScenarioSettings(**supply))
    settings = tollway.WorkloadSettings(**demand)
    requests = tollway.make_workload(
        scenario, slots=slots, pattern=pattern, seed=seed, settings=settings
    )
    if name.startswith("payment steps"):
        level = np.where(requests.slot // 10 % 2, 3, 1)
        requests = replace(requests, payment=level * revenue(Network(scenario), requests))
    return scenario, requests


def from_trace(name, seed, path):
    """Calls of the Azure LLM inference trace as requests on Abilene.

    A call keeps its time. It lasts a slot for each 40 generated tokens, and takes 1 Mbps for each
    100 tokens of context. Endpoints and functions are drawn.
    """
    seconds, supply = TRACE_CASES[name]
    abilene = without_capacities(read_topology("topohub:topozoo/Abilene"))
    scenario = scenario_on(abilene, seed=seed, settings=tollway.ScenarioSettings(**supply))
    with path.open(newline="") as file:
        stamps, context, generated = zip(*list(csv.reader(file))[1:], strict=True)
    times = np.array([datetime.fromisoformat(stamp[:26]).timestamp() for stamp in stamps])
    return scenario, replace(
        tollway.make_workload(scenario, requests=len(times), seed=seed),
        slot=((times - times.min()) // seconds).astype(np.int64),
        duration=-(-np.array(generated, np.int64) // 40),
        bandwidth=np.array(context, float) / 100,
    )
