"""Small random problems, and slow but plain ways to know their answers."""

from collections import Counter
from fractions import Fraction
from itertools import product

import networkx as nx
from hypothesis import strategies as st

from tollway import Requests, Scenario

ORDINARY = st.integers(0, 40).map(lambda tenths: tenths / 10)
EXTREME = st.sampled_from([0.0, 1e-12, 1e-6, 1.0, 1.0, 1e6, 1e12])


@st.composite
def scenarios(draw, amounts=ORDINARY, room=4):
    switches = [f"s{number}" for number in range(draw(st.integers(1, 4)))]
    sizes = draw(st.lists(amounts.filter(bool), min_size=1, max_size=3))
    functions = [
        {"name": f"f{number}", "size": size, "migratable": draw(st.integers(0, 5)) < 5}
        for number, size in enumerate(sizes)
    ]
    pairs = [(one, other) for one in switches for other in switches if one < other]
    links = [
        {"ends": pair, "cost": draw(amounts) / 10} for pair in pairs if draw(st.integers(0, 4)) < 4
    ]
    sites = []
    for number in range(draw(st.integers(1, 3))):
        offers, capacity = {}, Fraction(repr(draw(amounts))) * draw(st.integers(0, room))
        for function in functions:
            if draw(st.integers(0, 7)) < 7:
                count = draw(st.integers(0, 2))
                capacity += count * Fraction(repr(function["size"]))
                offers[function["name"]] = {
                    "processing_cost": draw(amounts),
                    "instantiation_cost": draw(amounts),
                    "preinstalled": count,
                }
        is_exact = Fraction(repr(float(capacity))) >= capacity
        sites.append(
            {
                "name": f"dc{number}",
                "switch": draw(st.sampled_from(switches)),
                "link_cost": draw(amounts) / 10,
                "capacity": float(capacity) * (1 if is_exact else 1.001),
                "functions": offers,
            }
        )
    prices = {"compute": 2.0, "bandwidth": draw(amounts), "migration": draw(amounts) / 10}
    return Scenario.model_validate(
        {
            "version": 1,
            "prices": prices,
            "functions": functions,
            "switches": [{"name": name} for name in switches],
            "links": links,
            "datacenters": sites,
        }
    )


@st.composite
def problems(draw, amounts=ORDINARY, most=5, slots=1, room=4):
    """A scenario, and requests both as records and as columns."""
    scenario = draw(scenarios(amounts, room))
    switch = st.sampled_from([switch.name for switch in scenario.switches])
    record = st.fixed_dictionaries(
        {
            "source": switch,
            "destination": switch,
            "function": st.sampled_from([function.name for function in scenario.functions]),
            "bandwidth": st.sampled_from([1.0, 2.0, 3.5]),
            "duration": st.integers(1, 6),
            "slot": st.integers(0, slots - 1),
            "payment": st.none() | amounts.map(lambda amount: 20 * amount),
        }
    )
    count = draw(st.integers(0, most))
    records = [draw(record) | {"id": f"r{number}"} for number in range(count)]
    return scenario, records, Requests.from_records(scenario, records)


class Model:
    """The money and the sizes, straight from their definitions."""

    def __init__(self, scenario):
        self.prices = scenario.prices
        self.sites = {site.name: site for site in scenario.datacenters}
        self.functions = {function.name: function for function in scenario.functions}
        graph = nx.Graph()
        graph.add_nodes_from(switch.name for switch in scenario.switches)
        graph.add_weighted_edges_from((*link.ends, link.cost) for link in scenario.links)
        for site in scenario.datacenters:
            graph.add_edge(site.name, site.switch, weight=site.link_cost)
        self.distance = {
            name: nx.shortest_path_length(graph, name, weight="weight") for name in self.sites
        }

    def can_run(self, request, site):
        reached = {request["source"], request["destination"]} <= self.distance[site].keys()
        return reached and request["function"] in self.sites[site].functions

    def revenue(self, request):
        if request.get("payment") is not None:
            return request["payment"]
        size = self.functions[request["function"]].size
        rate = self.prices.compute * size + self.prices.bandwidth * request["bandwidth"]
        return request["duration"] * rate

    def running(self, request, site):
        path = self.distance[site][request["source"]] + self.distance[site][request["destination"]]
        return self.offer(site, request["function"]).processing_cost + request["bandwidth"] * path

    def offer(self, site, function):
        return self.sites[site].functions[function]

    def preinstalled(self):
        return Counter(
            {
                (site.name, function): offer.preinstalled
                for site in self.sites.values()
                for function, offer in site.functions.items()
            }
        )

    def fits(self, instances):
        used = Counter()
        for (site, function), count in instances.items():
            used[site] += count * Fraction(repr(self.functions[function].size))
        return all(used[name] <= Fraction(repr(site.capacity)) for name, site in self.sites.items())


def brute_force(scenario, records):
    model = Model(scenario)
    stock, best = model.preinstalled(), 0.0
    options = [
        [None, *(site for site in model.sites if model.can_run(each, site))] for each in records
    ]
    for choice in product(*options):
        placed = [(each, site) for each, site in zip(records, choice, strict=True) if site]
        created = Counter((site, each["function"]) for each, site in placed) - stock
        profit = sum(
            model.revenue(each) - each["duration"] * model.running(each, site)
            for each, site in placed
        )
        profit -= sum(
            count * model.offer(*pool).instantiation_cost for pool, count in created.items()
        )
        if profit > best and model.fits(stock + created):
            best = profit
    return best


def replay(scenario, records, events):
    """Return the profit of an event log, asserting every limit after each line."""
    model, requests = Model(scenario), {record["id"]: record for record in records}
    instances, homes, seen, profit, slot = model.preinstalled(), {}, set(), 0.0, 0
    for event in events:
        assert event["slot"] >= slot
        slot = event["slot"]
        left = {name: requests[name]["slot"] + requests[name]["duration"] - slot for name in homes}
        homes = {name: site for name, site in homes.items() if left[name] > 0}
        place = event["placements"][0] if event["event"] == "admit" else event
        site, function = pool = place["datacenter"], place["function"]
        if event["event"] == "release":
            assert event["count"] > 0
            instances[pool] -= event["count"]
        else:
            created = event.get("count", place.get("instance") == "new")
            instances[pool] += created
            profit -= created * model.offer(site, function).instantiation_cost
        if "request" in event:
            name, request = event["request"], requests[event["request"]]
            assert function == request["function"]
            if event["event"] == "admit":
                assert slot == request["slot"] and name not in seen
                seen.add(name)
                profit += model.revenue(request) - request["duration"] * model.running(
                    request, site
                )
            else:
                assert model.functions[function].can_migrate and site != homes[name]
                saving = model.running(request, homes[name]) - model.running(request, site)
                carried = request["bandwidth"] * model.distance[site][homes[name]]
                profit += left[name] * saving - model.prices.migration * carried
            homes[name] = site
        live = Counter((home, requests[name]["function"]) for name, home in homes.items())
        assert live[pool] <= instances[pool]
        assert model.fits(instances)
    return profit


def records_of(scenario, requests):
    return [
        {
            "id": requests.id[row],
            "source": scenario.switches[requests.source[row]].name,
            "destination": scenario.switches[requests.destination[row]].name,
            "function": scenario.functions[requests.chain[row, 0]].name,
            "bandwidth": requests.bandwidth.item(row),
            "duration": requests.duration.item(row),
            "slot": requests.slot.item(row),
        }
        for row in range(len(requests))
    ]


def request(source="a", destination="b", function="firewall", **more):
    return {
        "source": source,
        "destination": destination,
        "function": function,
        "bandwidth": 10,
        "duration": 2,
    } | more
