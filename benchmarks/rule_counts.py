"""How many rules a request takes: beside other hosts' prefixes, and beside an earlier release."""

import argparse
import json
import random
import subprocess
import sys
from itertools import pairwise

import networkx as nx

from tollway import Scenario, generate
from tollway.admission.requests import Match
from tollway.controller import dataplane
from tollway.topology.inventory import Inventory

try:
    from tollway.controller.openflow.rules.desired_state import DesiredState
except ImportError:  # The earlier release runs this file too.
    from tollway.controller.openflow.desired_state import DesiredState
Intent = getattr(dataplane, "Intent", None) or dataplane.FlowIntent

REQUESTS = 500
MATCHES = {
    "any packet": {},
    "TCP to one port": {"protocol": "tcp", "destination_port": 443},
    "TCP and UDP to one port": {"destination_port": 443},
}


def held(inventory, intents):
    """The rules, groups and meters of all switches."""
    state = DesiredState(inventory)
    state.restore(inventory, intents, {})
    return sum(map(len, state.tables.intended.values()))


def intent(inventory, source, stops, destination, match):
    """On the route with the fewest links. `stops` are pairs of a data centre and a function."""
    graph, hosts = nx.Graph(list(inventory.links)), inventory.hosts
    homes = [inventory.attachments[stop].switch for stop in stops]
    ends = pairwise([hosts[source].switch, *homes, hosts[destination].switch])
    route = tuple(tuple(nx.shortest_path(graph, *pair)) for pair in ends)
    datacenters, functions = zip(*stops, strict=True)
    return Intent(source, destination, functions, datacenters, route, 10.0, Match(**match))


def ordinary_requests():
    """By kind of request, the mean that each of them adds."""
    inventory, means = Inventory(generate(56, seed=1)), {}
    empty, hosts = held(inventory, {}), sorted(inventory.hosts)
    for name, match in MATCHES.items():
        for length in (1, 3):
            draws, intents = random.Random(1), {}
            while len(intents) < REQUESTS:
                ends = draws.sample(hosts, 2)
                stops = draws.sample(sorted(inventory.attachments), length)
                intents[str(sorted(ends))] = intent(inventory, ends[0], stops, ends[1], match)
            means[f"{name}, chain of {length}"] = (held(inventory, intents) - empty) / REQUESTS
    return means


def beside_prefixes(count):
    """What a request to a default route adds, one from it, and what the network itself holds."""
    scenario = generate(12, seed=1).model_dump()
    switches = [each["name"] for each in scenario["switches"]]
    scenario["hosts"] = [
        {"name": "ann", "switch": switches[0], "ip": "172.20.0.2"},
        {"name": "gateway", "switch": switches[1], "ip": "172.20.0.1", "prefixes": ["0.0.0.0/0"]},
    ]
    for number in range(count):
        network = f"10.{number // 256}.{number % 256}"
        host = {"name": f"h{number}", "switch": switches[number % len(switches)]}
        scenario["hosts"].append(host | {"ip": f"{network}.1", "prefixes": [f"{network}.0/24"]})
    inventory = Inventory(Scenario.model_validate(scenario))
    stops = [next(each for each in inventory.attachments if each[1] == "firewall")]
    outward = intent(inventory, "ann", stops, "gateway", {"destination_ip": "0.0.0.0/0"})
    inward = intent(inventory, "gateway", stops, "ann", {"source_ip": "0.0.0.0/0"})
    empty = held(inventory, {})
    return *(held(inventory, {"r": each}) - empty for each in (outward, inward)), empty


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", metavar="PYTHON", help="the interpreter of another release")
    parser.add_argument("--json", action="store_true", help="print only the ordinary requests")
    options, columns = parser.parse_args(), {"now": ordinary_requests()}
    if options.json:
        json.dump(columns["now"], sys.stdout)
        return
    from benchmarks.report import table  # The other release may not have it.

    if options.release:
        output = subprocess.check_output([options.release, __file__, "--json"])
        columns["other release"] = json.loads(output)
    table(
        ["request", *columns],
        ([kind, *(f"{each[kind]:.2f}" for each in columns.values())] for kind in columns["now"]),
    )
    table(
        ["other hosts' prefixes", "request to the gateway", "request from it", "without requests"],
        ([f"{n:,}" for n in (count, *beside_prefixes(count))] for count in (0, 10, 100, 1000)),
    )


if __name__ == "__main__":
    main()
