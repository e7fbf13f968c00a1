"""`import --delays distance`: the time that light in fibre takes along the great circle."""

import networkx as nx
import pytest

import tollway
from tests.support import run_tollway


def delays(graph, **options):
    notes = []
    scenario = tollway.import_topology(graph, delays="distance", on_note=notes.append, **options)
    return [link.delay for link in scenario.links], " ".join(notes)


def test_abilene_gets_five_microseconds_for_each_kilometre(tmp_path):
    command = "import", "topohub:sndlib/abilene", "--delays", "distance", "-o", "net.yaml"
    run_tollway(*command, cwd=tmp_path)
    links = {link.ends: link.delay for link in tollway.load_scenario(tmp_path / "net.yaml").links}
    assert links["HSTNng", "LOSAng"] == pytest.approx(2193.58 / 200, rel=0.002)
    assert all(links.values())


def test_stated_delays_stay_and_a_link_without_a_place_is_named():
    graph = nx.path_graph(4)
    graph.edges[0, 1]["delay"] = 7
    for node in range(3):
        graph.nodes[node].update(lon=node, lat=0)
    found, notes = delays(graph)
    assert found == [7, 0.556, 0.556] and "mean delay to 1 link" in notes and "2 – 3" in notes
    assert delays(graph, settings=tollway.ScenarioSettings(link_delay=3))[0] == [7, 0.556, 3]


@pytest.mark.parametrize("place", [lambda node: {}, lambda node: {"x": node, "y": 2 * node}])
def test_a_drawing_is_not_taken_for_a_map(place):
    graph = nx.path_graph(3)
    nx.set_node_attributes(graph, {node: place(node) for node in graph})
    with pytest.raises(tollway.InputError, match="no longitudes and latitudes"):
        delays(graph)
