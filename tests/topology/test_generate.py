import math
from statistics import fmean

import networkx as nx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tollway.errors import InputError
from tollway.formats.topologies.summary import components
from tollway.topology.generate import ScenarioSettings, generate

MODELS = ["random", "waxman", "transit-stub"]


def graph_of(scenario):
    graph = nx.Graph(link.ends for link in scenario.links)
    graph.add_nodes_from(switch.name for switch in scenario.switches)
    return graph


@settings(max_examples=60)
@given(st.integers(2, 300), st.sampled_from(MODELS), st.integers(0, 99), st.floats(0, 6))
def test_networks_are_connected_and_have_the_size_asked_for(nodes, model, seed, degree):
    scenario = generate(nodes, model=model, seed=seed, settings=ScenarioSettings(degree=degree))
    assert nx.is_connected(graph_of(scenario))
    assert len(scenario.switches) + len(scenario.datacenters) == nodes
    assert len({site.switch for site in scenario.datacenters}) == max(1, int(nodes / 10 + 0.5))


@given(st.lists(st.tuples(st.sampled_from("abcdefghij"), st.sampled_from("abcdefghij"))))
def test_components_agree_with_networkx(links):
    graph = nx.Graph(links)
    graph.add_nodes_from("abcdefghij")
    expected = sorted(map(sorted, nx.connected_components(graph)))
    assert sorted(components("abcdefghij", links)) == expected


def test_defaults_fill_the_papers_ranges():
    scenario = generate(1000)
    offers = [offer for site in scenario.datacenters for offer in site.functions.values()]
    for values, low, high in [
        ([site.capacity for site in scenario.datacenters], 3000, 5000),
        ([link.cost for link in scenario.links], 0.08, 0.24),
        ([offer.processing_cost for offer in offers], 0.5, 5),
        ([offer.instantiation_cost for offer in offers], 5, 15),
        ([offer.preinstalled for offer in offers], 10, 20),
    ]:
        margin = (high - low) / 20
        assert low <= min(values) < low + margin and high - margin < max(values) <= high
    assert [function.can_migrate for function in scenario.functions] == [True] * 5 + [False]
    assert 2 * len(scenario.links) / 900 == pytest.approx(3.3, rel=0.1)


def test_waxman_has_shorter_links_at_the_same_degree():
    lengths = {}
    for model in ("random", "waxman"):
        scenario = generate(500, model=model)
        points = {switch.name: (switch.x, switch.y) for switch in scenario.switches}
        lengths[model] = [math.dist(*map(points.get, link.ends)) for link in scenario.links]
    assert fmean(lengths["waxman"]) < 0.7 * fmean(lengths["random"])
    assert len(lengths["waxman"]) == pytest.approx(len(lengths["random"]), rel=0.15)


def test_each_stub_domain_hangs_on_one_link():
    graph = graph_of(generate(111, model="transit-stub"))
    transit = ["s1", "s2", "s3", "s4"]
    stubs = list(nx.connected_components(graph.subgraph(set(graph) - set(transit))))
    assert [len(stub) for stub in stubs] == [8] * 12
    assert {nx.cut_size(graph, stub, transit) for stub in stubs} == {1}


def without(tree, key):
    if isinstance(tree, dict):
        return {name: without(value, key) for name, value in tree.items() if name != key}
    return [without(value, key) for value in tree] if isinstance(tree, tuple) else tree


@pytest.mark.parametrize(
    ("setting", "value", "key"),
    [
        ("instantiation_cost", "1:3", "instantiation_cost"),
        ("preinstalled", 0, "preinstalled"),
        ("capacity", [800, 900], "capacity"),
        ("link_capacity", 100, "capacity"),
        ("link_delay", "1..5", "delay"),
        ("function_size", 1, "size"),
        ("compute_price", 9, "compute"),
        ("all_migratable", True, "migratable"),
    ],
)
def test_one_setting_changes_nothing_else(setting, value, key):
    before = generate(40, seed=3).model_dump()
    after = generate(40, seed=3, settings=ScenarioSettings(**{setting: value})).model_dump()
    assert before != after
    assert without(before, key) == without(after, key)


def test_the_seed_decides():
    assert generate(30, seed=1) == generate(30, seed=1) != generate(30, seed=2)


@pytest.mark.parametrize(
    ("nodes", "model", "chosen", "message"),
    [
        (1, "random", {}, "between 2 and"),
        (10**9, "random", {}, "20,000"),
        (10, "waxmann", {}, "did you mean 'waxman'"),
        (10, "random", {"capacity": 50}, "pre-installed instances need"),
        (10, "random", {"datacenter_share": 0.9}, "at most 0.5"),
    ],
)
def test_impossible_settings_are_refused(nodes, model, chosen, message):
    with pytest.raises(InputError, match=message):
        generate(nodes, model=model, settings=ScenarioSettings(**chosen))
