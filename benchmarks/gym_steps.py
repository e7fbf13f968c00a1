"""A step of the learning environment, beside one NetworkX Dijkstra on the same graph."""

from time import thread_time

import networkx as nx
import numpy as np

import tollway
from benchmarks.report import table
from tollway.gym import AdmissionEnv

CASES = {
    "single functions": ({}, {}),
    "chains, thin links, delay bounds": (
        {"link_capacity": (100, 300), "link_delay": (1, 5)},
        {"chain_length": (2, 4), "delay_slack": (1, 2)},
    ),
}


def row(name, observation):
    network, workload = CASES[name]
    settings = tollway.ScenarioSettings(datacenter_share=0.5, **network)
    scenario = tollway.generate(100, seed=1, settings=settings)
    settings = tollway.WorkloadSettings(arrivals=40, **workload)
    requests = tollway.make_workload(scenario, slots=10, seed=1, settings=settings)
    graph = nx.Graph()
    graph.add_weighted_edges_from((*link.ends, link.cost) for link in scenario.links)
    graph.add_weighted_edges_from((dc.name, dc.switch, dc.link_cost) for dc in scenario.datacenters)
    env, draws = AdmissionEnv(scenario, requests, observation=observation), np.random.default_rng(1)
    sources = list(graph)
    for _ in range(2):  # The first episode loads the compiled code.
        (_, info), over, steps, ours, theirs = env.reset(), False, 0, 0.0, 0.0
        while not over:
            allowed = np.flatnonzero(info["action_mask"])
            action = draws.choice(allowed[1:]) if len(allowed) > 1 else 0
            started = thread_time()
            _, _, over, _, info = env.step(action)
            stepped = thread_time()
            nx.single_source_dijkstra(graph, sources[steps % len(sources)])
            ours, theirs = ours + stepped - started, theirs + thread_time() - stepped
            steps += 1
    times = (f"{1000 * each / steps:.2f} ms" for each in (ours, theirs))
    return name, observation, *times, f"{ours / theirs:.1f}×"


if __name__ == "__main__":
    table(
        ["100 nodes, 50 data centres", "observation", "a step", "Dijkstra", "ratio"],
        (row(name, observation) for name in CASES for observation in ("flat", "network")),
    )
