"""Small awkward cases, and a brute force that shares no code with the solvers."""

import math
import random
from collections import Counter
from dataclasses import replace
from fractions import Fraction
from itertools import combinations, groupby, pairwise, product

import networkx as nx

from tollway.admission.requests import Requests
from tollway.admission.solvers.routed.column_generation import route_auction
from tollway.topology.health import Health, link_name
from tollway.topology.scenario import Scenario


def quick_auction(batch):
    return route_auction(replace(batch, thorough=False))


def draw_case(seed, switches=4, count=3, longest=2, slots=1):
    """A scenario and request records, full of zeros, ties, tight limits and missing links."""
    draws = random.Random(seed)
    names = [f"s{number}" for number in range(draws.randint(switches - 2, switches))]
    links = [
        {
            "ends": ends,
            "cost": draws.choice([0, 0.1, 0.1, 0.3]),
            "capacity": draws.choice([None, 0, 10, 15, 20, 30]),
            "delay": draws.choice([None, 0.1, 0.2, 1]),
        }
        for ends in combinations(names, 2)
        if draws.random() < 3 / switches
    ]
    sizes = {"f": draws.choice([0.1, 1]), "g": draws.choice([0.2, 1, 2])}
    scenario = {
        "version": 1,
        "prices": {"compute": 4, "bandwidth": draws.choice([0.5, 1, 2]), "migration": 0.1},
        "functions": [{"name": name, "size": size} for name, size in sizes.items()],
        "switches": [{"name": name} for name in names],
        "links": links,
        "datacenters": [_draw_datacenter(draws, f"dc{number}", names, sizes) for number in (1, 2)],
    }
    records = [
        {
            "id": f"r{number}",
            "source": draws.choice(names),
            "destination": draws.choice(names),
            "function": draws.choices("fg", k=draws.randint(1 if number else 2, longest)),
            "bandwidth": draws.choice([5, 10, 10, 15]),
            "duration": draws.randint(1, 4),
            "slot": draws.randrange(slots),
            "payment": draws.choice([None, None, None, 0, 30, 200]),
            "max_delay": draws.choice([None, None, 0, 0.3, 1, 2.2]),
        }
        for number in range(count)
    ]
    return Scenario.model_validate(scenario), records


def _draw_datacenter(draws, name, switches, sizes):
    offers = {
        function: {
            "processing_cost": draws.choice([0, 1, 3]),
            "instantiation_cost": draws.choice([0, 2, 12]),
            "preinstalled": draws.choice([0, 0, 1]),
        }
        for function in sizes
        if draws.random() < 0.85
    }
    used = sum(sizes[function] * offer["preinstalled"] for function, offer in offers.items())
    return {
        "name": name,
        "switch": draws.choice(switches),
        "link_cost": draws.choice([0, 0.05]),
        "capacity": round(used + draws.choice([0, 0.3, 2, 3, 10]), 1),
        "functions": offers,
    }


def as_requests(scenario, records):
    return Requests.from_records(scenario, records)


def exact(number):
    return Fraction(repr(number))


def link_graph(scenario):
    graph = nx.Graph()
    graph.add_nodes_from(switch.name for switch in scenario.switches)
    graph.add_edges_from((*link.ends, {"link": link}) for link in scenario.links)
    return graph


def revenue(scenario, record):
    if record.get("payment") is not None:
        return record["payment"]
    sizes = {function.name: function.size for function in scenario.functions}
    compute = scenario.prices.compute * sum(sizes[name] for name in record["function"])
    return record["duration"] * (compute + scenario.prices.bandwidth * record["bandwidth"])


def slot_cost(graph, record, sites, hops):
    path = sum(graph.edges[hop]["link"].cost for hop in hops)
    path += sum(2 * site.link_cost for site, _ in groupby(sites))
    offers = [site.functions[name] for name, site in zip(record["function"], sites, strict=True)]
    return sum(offer.processing_cost for offer in offers) + record["bandwidth"] * path


def is_fast_enough(graph, record, hops):
    delay = sum(exact(graph.edges[hop]["link"].delay or 0) for hop in hops)
    return record.get("max_delay") is None or delay <= exact(record["max_delay"]) * (1 + 1e-12)


def links_down(*links):
    return Health({link_name(*link.ends): "down" for link in links})


def records_of(scenario, requests):
    return [
        {
            "id": requests.id[row],
            "source": scenario.switches[requests.source[row]].name,
            "destination": scenario.switches[requests.destination[row]].name,
            "function": [
                scenario.functions[each].name for each in requests.chain[row] if each >= 0
            ],
            "bandwidth": requests.bandwidth.item(row),
            "duration": requests.duration.item(row),
            "slot": requests.slot.item(row),
            "payment": payment if math.isfinite(payment := requests.payment.item(row)) else None,
            "max_delay": delay if math.isfinite(delay := requests.max_delay.item(row)) else None,
        }
        for row in range(len(requests))
    ]


def links_hold(graph, load):
    capacities = {hop: graph.edges[hop]["link"].capacity for hop in load}
    return all(capacities[hop] is None or load[hop] <= exact(capacities[hop]) for hop in load)


def capacities_hold(scenario, instances):
    sizes = {function.name: exact(function.size) for function in scenario.functions}
    return all(
        sum(size * instances[site.name, name] for name, size in sizes.items())
        <= exact(site.capacity)
        for site in scenario.datacenters
    )


def preinstalled(scenario):
    return Counter(
        {
            (site.name, name): offer.preinstalled
            for site in scenario.datacenters
            for name, offer in site.functions.items()
        }
    )


def ways(scenario, graph, record):
    """Every placement with every route within the delay bound, as (profit, instances, load)."""
    hosts = [
        [site for site in scenario.datacenters if name in site.functions]
        for name in record["function"]
    ]
    for sites in product(*hosts):
        stops = [record["source"], *(site.switch for site in sites), record["destination"]]
        held = Counter(zip((site.name for site in sites), record["function"], strict=True))
        for paths in product(*(nx.all_simple_paths(graph, *leg) for leg in pairwise(stops))):
            hops = [hop for path in paths for hop in pairwise(path)]
            if is_fast_enough(graph, record, hops):
                cost = record["duration"] * slot_cost(graph, record, sites, hops)
                load = Counter(hops * record["bandwidth"])
                yield revenue(scenario, record) - cost, held, load


def best_profit(scenario, records):
    graph, stock = link_graph(scenario), preinstalled(scenario)
    offers = {site.name: site.functions for site in scenario.datacenters}
    options = [[way for way in ways(scenario, graph, each) if way[0] > 0] for each in records]

    def best_from(index, held, load):
        if not (links_hold(graph, load) and capacities_hold(scenario, held | stock)):
            return float("-inf")
        if index == len(records):
            made = (held - stock).elements()
            return -sum(offers[site][name].instantiation_cost for site, name in made)
        return max(
            profit + best_from(index + 1, held + instances, load + traffic)
            for profit, instances, traffic in [(0, Counter(), Counter()), *options[index]]
        )

    return best_from(0, Counter(), Counter())
