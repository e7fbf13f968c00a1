import math
from collections import Counter
from itertools import pairwise, product

import networkx as nx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.admission.solvers.routed.cases import draw_case, is_fast_enough, link_graph, links_hold
from tollway.admission.booking import Booking
from tollway.admission.capacity import Capacity
from tollway.admission.solvers.routed.paths import find_route
from tollway.topology.network import Network


@settings(max_examples=300)
@given(
    seed=st.integers(0, 2**32),
    sites=st.lists(st.integers(0, 1), min_size=1, max_size=3),
    reply=st.sampled_from([0, 0, 5, 10]),
)
def test_the_route_is_the_cheapest_that_fits(seed, sites, reply):
    scenario, (record,) = draw_case(seed, count=1)
    network, graph = Network(scenario), link_graph(scenario)
    homes = [scenario.datacenters[site].switch for site in sites]
    legs = list(pairwise([record["source"], *homes, record["destination"]]))
    costs = {}
    for paths in product(*(nx.all_simple_paths(graph, *leg) for leg in legs)):
        hops = [hop for path in paths for hop in pairwise(path)]
        load = Counter(hops * record["bandwidth"] + [hop[::-1] for hop in hops] * reply)
        if is_fast_enough(graph, record, hops) and links_hold(graph, load):
            route = tuple(tuple(network.switch_index[name] for name in path) for path in paths)
            costs[route] = sum(graph.edges[hop]["link"].cost for hop in hops)

    ends = (network.switch_index[record[end]] for end in ("source", "destination"))
    max_delay = math.inf if record["max_delay"] is None else record["max_delay"]
    booking = Booking("r", *ends, (), (), None, record["bandwidth"], max_delay, 1)
    booking = booking._replace(reply_bandwidth=reply)
    found = find_route(Capacity.whole(network), booking, sites)
    if costs:
        assert costs[found] == pytest.approx(min(costs.values()))
    else:
        assert found is None
