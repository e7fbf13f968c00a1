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


def draw_whole_model(seed, **sizes):
    """As `draw_case`, with shared instances, resources, and limits on data centres and hosts."""
    scenario, records = draw_case(seed, **sizes)
    data, draws = scenario.model_dump(exclude_none=True), random.Random(f"whole {seed}")
    pick, names = draws.choice, [switch.name for switch in scenario.switches]
    sites = data["datacenters"] = list(data["datacenters"])
    if draws.random() < 0.5:
        sizes = {each.name: each.size for each in scenario.functions}
        sites.append(_draw_datacenter(draws, "dc3", names, sizes))
    for function in data["functions"]:
        function["throughput"], function["delay"] = pick([None, 4, 20, 35]), pick([None, None, 0.1])
        function["resources"] = {"memory": pick([0, 0.1, 0.2])}
    for site in sites:
        site["resources"] = pick([{}, {"memory": 0.4}, {"memory": 0.7}])
        site["link_capacity"] = pick([None, None, 20, 35])
        for offer in site["functions"].values():
            offer["instantiation_cost"] *= pick([1, 1, 5])
    data["hosts"] = [
        {"name": f"at-{name}", "switch": name, "ip": f"10.0.0.{number}"}
        | {"capacity": pick([None, None, 15, 30])}
        for number, name in enumerate(names, 1)
    ]
    for record in records:
        record["apart"], record["reply_bandwidth"] = pick([False, False, True]), pick([0, 0, 5, 10])
        if record["source"] == record["destination"]:  # a host does not send to itself
            record["destination"] = names[names.index(record["source"]) - 1]
    return Scenario.model_validate(data), records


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
    graph = nx.Graph(scenario=scenario)
    graph.add_nodes_from(switch.name for switch in scenario.switches)
    graph.add_edges_from((*link.ends, {"link": link}) for link in scenario.links)
    return graph


def shares(scenario, record):
    throughput = {function.name: function.throughput for function in scenario.functions}
    return [
        exact(record["bandwidth"]) / exact(throughput[name]) if throughput[name] else 1
        for name in record["function"]
    ]


def traffic(record):
    return record["bandwidth"] + record.get("reply_bandwidth", 0)


def revenue(scenario, record):
    if record.get("payment") is not None:
        return record["payment"]
    sizes = {function.name: function.size for function in scenario.functions}
    taken = zip(record["function"], shares(scenario, record), strict=True)
    compute = scenario.prices.compute * sum(sizes[name] * share for name, share in taken)
    return record["duration"] * (compute + scenario.prices.bandwidth * traffic(record))


def slot_cost(graph, record, sites, hops):
    path = sum(graph.edges[hop]["link"].cost for hop in hops)
    path += sum(2 * site.link_cost for site, _ in groupby(sites))
    taken = zip(record["function"], sites, shares(graph.graph["scenario"], record), strict=True)
    processing = sum(site.functions[name].processing_cost * share for name, site, share in taken)
    return processing + traffic(record) * path


def is_fast_enough(graph, record, hops):
    delays = {each.name: each.delay or 0 for each in graph.graph["scenario"].functions}
    delay = sum(exact(graph.edges[hop]["link"].delay or 0) for hop in hops)
    delay += sum(exact(delays[name]) for name in record.get("function", ()))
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
    """A hop is between two switches, or between a switch and a data centre or its host."""
    scenario = graph.graph["scenario"]
    access = {site.name: site.link_capacity for site in scenario.datacenters}
    access |= {host.name: host.capacity for host in scenario.hosts or ()}

    def capacity(hop):
        if graph.has_edge(*hop):
            return graph.edges[hop]["link"].capacity
        return access.get(hop[0], access.get(hop[1]))

    return all(capacity(hop) is None or load[hop] <= exact(capacity(hop)) for hop in load)


def capacities_hold(scenario, instances):
    needs = {each.name: {"GHz": each.size, **(each.resources or {})} for each in scenario.functions}
    return all(
        sum(exact(need.get(kind, 0)) * instances[site.name, name] for name, need in needs.items())
        <= exact(limit)
        for site in scenario.datacenters
        for kind, limit in {"GHz": site.capacity, **(site.resources or {})}.items()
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
        if record.get("apart") and len({site.name for site in sites}) < len(sites):
            continue
        held = Counter()
        for site, name, share in zip(
            sites, record["function"], shares(scenario, record), strict=True
        ):
            held[site.name, name] += share
        access = [(f"at-{stops[0]}", stops[0]), (stops[-1], f"at-{stops[-1]}")]
        for site, _ in groupby(sites):
            access += [(site.switch, site.name), (site.name, site.switch)]
        for paths in product(*(nx.all_simple_paths(graph, *leg) for leg in pairwise(stops))):
            hops = [hop for path in paths for hop in pairwise(path)]
            if is_fast_enough(graph, record, hops):
                cost = record["duration"] * slot_cost(graph, record, sites, hops)
                load = Counter((hops + access) * record["bandwidth"])
                load.update([hop[::-1] for hop in hops + access] * record.get("reply_bandwidth", 0))
                yield revenue(scenario, record) - cost, held, load


def best_profit(scenario, records):
    graph, stock = link_graph(scenario), preinstalled(scenario)
    offers = {site.name: site.functions for site in scenario.datacenters}
    options = [[way for way in ways(scenario, graph, each) if way[0] > 0] for each in records]

    def best_from(index, held, load):
        whole = Counter({pool: math.ceil(share) for pool, share in held.items()})
        if not (links_hold(graph, load) and capacities_hold(scenario, whole | stock)):
            return float("-inf")
        if index == len(records):
            made = (whole - stock).elements()
            return -sum(offers[site][name].instantiation_cost for site, name in made)
        return max(
            profit + best_from(index + 1, held + instances, load + traffic)
            for profit, instances, traffic in [(0, Counter(), Counter()), *options[index]]
        )

    return best_from(0, Counter(), Counter())
