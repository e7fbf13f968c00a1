import csv
import json
import re
from contextlib import suppress

import networkx as nx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tollway
from tests.formats import samples
from tests.formats.damage import damaged
from tests.support import public_data
from tollway.errors import InputError
from tollway.formats.topologies import read_topology
from tollway.formats.topologies.importing import scenario_on, with_demands
from tollway.formats.topologies.node_link import topohub_file
from tollway.formats.topologies.summary import inspect_file, summarise

TRIANGLE = {frozenset(ends) for ends in (("Köln", "Bonn"), ("Bonn", "Ulm"), ("Ulm", "Köln"))}


@pytest.fixture
def read(tmp_path):
    def read(content, name="network"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_topology(tmp_path / name)

    return read


def gml(labels, edges=(), head=""):
    nodes = (f'node [ id {number} label "{label}" ]' for number, label in enumerate(labels))
    links = (f"edge [ source {first} target {second} {more} ]" for first, second, more in edges)
    return "\n".join([f"graph [ {head}", *nodes, *links, "]"])


@pytest.mark.parametrize("kind", samples.NAMED)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "latin-1"])
def test_every_format_gives_the_same_network(read, kind, encoding):
    topology = read(samples.NAMED[kind].replace("\n", "\r\n").encode(encoding))
    assert topology.format == kind
    assert list(topology.switches) == ["Köln", "Bonn", "Ulm", "Kiel"]
    assert set(map(frozenset, topology.links)) == TRIANGLE
    assert "not connected" in summarise(topology).notes[-1]
    if not kind.startswith("GT-ITM"):
        assert [each.capacity for each in topology.links.values()] == [40, None, None]
    if kind.startswith(("SNDlib", "node-link")):
        assert topology.demands == {("Köln", "Ulm"): 12.5}


def test_brite_keeps_capacities_and_delays(read):
    links = scenario_on(read(samples.BRITE)).links
    assert [(link.capacity, link.delay) for link in links] == [(40, 1.5), (10, None), (10, 3)]


def test_rocketfuel_latencies_are_delays_and_weights_are_not(read):
    for name, delays in (("latencies.intra", [2, 4.5]), ("weights.intra", [None, None])):
        assert [each.delay for each in read(samples.ROCKETFUEL, name).links.values()] == delays


@pytest.mark.parametrize(
    "text",
    [
        "a b 1.5\nb c 2\n",
        "% comment\na\tb\t1.5 # why\n\nb   c 2",
        "a b 1,5\nb c 2,0\n",
        "a, b, 1.5\nb, c, 2\n",
        "sep=;\nMy links;;\nFrom;To;Weight\na;b;1,5\n;;\nb;c;2\n",
        "a b {'weight': 1.5, 'colour': 'red'}\nb c {'weight': 2}\n",
        "3 2\na b 1.5\nb c 2\n",
    ],
)
def test_edge_lists(read, text):
    lengths = {ends: each.length for ends, each in read(text).links.items()}
    assert lengths == {("a", "b"): 1.5, ("b", "c"): 2}


def test_names_that_look_the_same_are_one_node(read):
    assert len(read("a,Bad Tölz\nb,Bad\xa0To\u0308lz\n").switches) == 3


def test_numbered_nodes_under_a_header_of_other_words(read):
    assert list(read("u,v\n1,2\n2,3\n").switches) == ["1", "2", "3"]


def test_names_are_readable_and_unique(read):
    labels = ["A", "A", "A-2", "None", "", "node-3", ' 19" [rack]\t #1', "AT&T &amp; Co", "x" * 999]
    assert list(read(gml(labels)).switches) == [
        *("A", "A-3", "A-2", "node-3-2", "node-4", "node-3"),
        *('19" [rack] #1', "AT&T & Co", "x" * 192),
    ]


def test_parallel_links_add_up_and_two_directions_do_not(read):
    edges = [(0, 1, "capacity 10 delay 5"), (1, 0, "capacity 30 delay 2"), (1, 1, "")]
    parallel, paired = read(gml("ab", edges)), read(gml("ab", edges, "directed 1"))
    assert parallel.links["a", "b"][:2] == (40, 2)
    assert parallel.notes == ["dropped 1 self loop", "merged 1 parallel link"]
    assert paired.links["a", "b"][:2] == (10, 2)


@pytest.mark.parametrize(
    ("label", "megabits"),
    [("Ring 2.5 Gbit/s", 2500), ("OC-192c", 9953.28), ("100-155 Mbit/s", None), ("<1 Gbps", None)],
)
def test_a_zoo_label_gives_a_capacity_only_if_it_is_exact(read, label, megabits):
    assert read(gml("ab", [(0, 1, f'LinkLabel "{label}"')])).links["a", "b"].capacity == megabits


def test_costs_follow_distance_on_the_globe(read):
    topology = read(samples.GML)
    assert topology.links["Köln", "Bonn"].length == pytest.approx(25.3, abs=0.2)
    short, middle, long = (
        link.cost for link in scenario_on(topology, costs_from_length=True).links
    )
    assert (short + middle + long) / 3 == pytest.approx(0.16, abs=1e-4)
    assert long / short == pytest.approx(357 / 25.3, rel=0.01)
    with pytest.raises(InputError, match="no lengths"):
        scenario_on(read(samples.GRAPHML), costs_from_length=True)


def test_data_centres_by_name_or_drawn_where_they_can_be_reached(read):
    topology = read(samples.GML)
    drawn = {scenario_on(topology, seed=seed).datacenters[0].switch for seed in range(20)}
    assert drawn == {"Köln", "Bonn", "Ulm"}
    assert scenario_on(topology, datacenters=["Kiel"]).datacenters[0].switch == "Kiel"
    with pytest.raises(InputError, match="did you mean 'Köln'"):
        scenario_on(topology, datacenters=["Koln"])
    assert scenario_on(read("dc1 dc2")).datacenters[0].name == "dc_1"


def test_demands_can_come_from_another_file(read):
    demand = scenario_on(with_demands(read(samples.GML), read(samples.SNDLIB_XML))).demands[0]
    assert (demand.source, demand.destination, demand.value) == ("Köln", "Ulm", 12.5)


ENTITIES = "".join(f'<!ENTITY e{n} "{f"&e{n - 1};" * 10}">' for n in range(1, 10))
REFUSED = {
    "is empty": " \n",
    "line 3: a byte is not UTF-8": "Köln Ulm\nUlm Düren\n".encode() + b"Ulm K\xf6ln\n",
    "line 2: a quote": 'a,b\nb,"c\nd"\n',
    "is not a text file": b"\x89PNG\r\n\x1a\n\0\0",
    "is in no known format": "Dear reader, this is not a network at all.",
    "is a scenario already": samples.SCENARIO,
    "holds requests": "source,destination,function,bandwidth,duration\na,b,nat,1,1",
    "line 9: edge: unknown node '7'": samples.GML.replace("target 2", "target 7"),
    "the node '0' is defined twice": samples.GML.replace("id 1", "id 0"),
    "ends before its last": samples.GML[:-2],
    "is not closed": samples.SNDLIB.partition("L3")[0],
    "'A0' is missing or used twice": samples.GRAPHBASE.replace("V1,A1", "V1,A0"),
    "unknown unit 'GBps'": samples.NODE_LINK.replace("Gbps", "GBps"),
    "declares XML entities": f'<!DOCTYPE g [<!ENTITY e0 "x">{ENTITIES}]><graphml>&e9;</graphml>',
    "XML attribute lists": '<!DOCTYPE g [<!ATTLIST node a CDATA "long">]><graphml/>',
    "is nested deeper": "<graphml>" * 100_000,
    "deeper than the limit of 32": "graph [ " * 100_000,
    "more nodes than the limit": "".join(f"a{n} b{n}\n" for n in range(10_001)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(read, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(REFUSED[message])


def test_a_file_shorter_than_its_header_says_is_noted(read):
    notes = read(samples.BRITE.rpartition("2 6 4")[0]).notes
    assert notes == ["warning: the header promises 3 links, but the file has 2"]


@settings(max_examples=700)
@given(st.sampled_from(list(samples.ALL.values())).map(str.encode).flatmap(damaged))
def test_damage_raises_only_input_errors(read, data):
    with suppress(InputError):
        topology = read(data)
        assert len(scenario_on(topology, costs_from_length=True).links) == len(topology.links)


def test_public_files_have_the_expected_counts():
    folder = public_data("topologies")
    rows = list(csv.DictReader((folder / "expected.csv").read_text().splitlines()))
    assert len(rows) >= 29
    for row in rows:
        expected = tuple(int(row[key]) for key in ("switches", "links", "components"))
        assert inspect_file(folder / row["file"])[1:4] == expected, row["file"]


def test_both_forms_of_a_public_network_are_equal():
    folder = public_data("topologies")
    pairs = [(file, file.with_suffix(".graphml")) for file in folder.glob("zoo/*.gml")]
    pairs += [(file, file.with_suffix(".alt")) for file in folder.glob("gtitm/*.gb")]
    assert len(pairs) >= 10
    for pair in pairs:
        first, second = map(read_topology, pair)
        assert first.switches == second.switches
        links = [
            {frozenset(ends): each for ends, each in one.links.items()} for one in (first, second)
        ]
        assert links[0] == links[1]


def test_topohubs_zoo_loads_and_so_does_what_networkx_writes_of_it(read):
    files = sorted(topohub_file("topozoo/Abilene").parent.glob("*.json"))
    assert len(files) > 200
    for number, file in enumerate(files):
        graph = nx.node_link_graph(json.loads(file.read_text()), edges="edges")
        topology = read_topology(file)
        assert (len(topology.switches), len(topology.links)) == (len(graph), graph.size())
        if number % 10 == 0:
            graph.graph.clear()
            for *_, attributes in [*graph.nodes(data=True), *graph.edges(data=True)]:
                for key in ("pos", "ecmp_fwd", "ecmp_bwd"):
                    attributes.pop(key, None)
            for write in (nx.generate_gml, nx.generate_graphml):
                assert summarise(read("\n".join(write(graph))))[1:4] == summarise(topology)[1:4]


def test_topohub_by_key():
    scenario = scenario_on(read_topology("topohub:sndlib/germany50"))
    assert (len(scenario.switches), len(scenario.links), len(scenario.demands)) == (50, 88, 662)
    with pytest.raises(InputError, match="did you mean 'sndlib/germany50'"):
        read_topology("topohub:sndlib/germany")


def test_public_files_run_through_workload_and_solve():
    for file in sorted(public_data("topologies").glob("*/*")):
        scenario = scenario_on(read_topology(file))
        solution = tollway.solve(scenario, tollway.make_workload(scenario, requests=20, seed=1))
        assert len(list(solution.decisions)) == 20, file
        assert solution.admitted or scenario.links[0].capacity < 20, file


def test_a_request_across_parts_is_unreachable(read):
    scenario = scenario_on(read(samples.ALT))
    request = {"source": "Köln", "function": "nat", "bandwidth": 10, "duration": 8}
    records = [request | {"destination": end} for end in ("Ulm", "Kiel")]
    solution = tollway.solve(scenario, tollway.Requests.from_records(scenario, records))
    assert [decision["reason"] for decision in solution.decisions] == [None, "unreachable"]
