"""No file is misread in silence: it is read right, or refused, and the user is told how."""

import logging
import re

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from openpyxl import Workbook

import tollway
from tests.formats import samples
from tollway.errors import InputError
from tollway.formats.topologies import parse_topology
from tollway.formats.topologies.importing import scenario_on, with_demands
from tollway.formats.topologies.summary import inspect_file, summarise
from tollway.topology.inventory import Inventory


def read(text):
    return parse_topology(text, "network")


def notes(text):
    return "\n".join(summarise(read(text)).notes)


def links(text):
    return [" ".join(ends) for ends in read(text).links]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("node1 node2\nnode2 node3", ["node1 node2", "node2 node3"]),
        ("node1 node2", ["node1 node2"]),
        ("N0 Node1 5\nNode1 Node2 5km", ["N0 Node1", "Node1 Node2"]),
        ("Node1,Node2,\nNode2,Node3,4", ["Node1 Node2", "Node2 Node3"]),
        ("NodeA,NodeB\nNodeB,NodeC", ["NodeA NodeB", "NodeB NodeC"]),
        ("NodeB,NodeA\nNodeC,NodeB", ["NodeB NodeA", "NodeC NodeB"]),
        ("1.0 2.0 5.0\n2 3 5.0", ["1 2", "2 3"]),
        ("u v\nv w", ["u v", "v w"]),
        ("node1,node2\nOslo,Bergen", ["Oslo Bergen"]),
        ("node1,node2,bw\nnode1,node2,5", ["node1 node2"]),
        ("id,to,from\n1,b,a", ["a b"]),
        ("3\n2\n1 2 1050\n2 3 600", ["1 2", "2 3"]),
        ("3\n1,2\n2,3", ["1 2", "2 3"]),
        ("4 4\n1 2\n2 3\n3 4\n4 1", ["1 2", "2 3", "3 4", "4 1"]),
        ("3 2\n1 2\n2 3", ["1 2", "2 3"]),
        ("3 4\n0 1 5\n1 0 5\n1 2 5\n2 1 5", ["0 1", "1 2"]),
        ("3 2\nfrom to\na b\nb c", ["a b", "b c"]),
        ("1 2\n2 3\n3 1", ["1 2", "2 3", "3 1"]),
        ("1 0 5\n2 0 5\n3 0 5", ["1 0", "2 0", "3 0"]),
        ("10.0.0.1 10.0.0.2\nc d", ["10.0.0.1 10.0.0.2", "c d"]),
        ("source target capacity\n\t1\t\t2\t100\n\t2\t\t3\t100", ["1 2", "2 3"]),
        (samples.INET, ["0 1", "1 2"]),
    ],
)
def test_headers_and_counts_are_told_from_links(text, expected):
    assert links(text) == expected


def test_columns_keep_their_meaning():
    table = "source\ttarget\tcapacity\tdelay\na\tb\t\t5\nb\tc\t7\t"
    assert [each[:2] for each in read(table).links.values()] == [(None, 5), (7, None)]
    assert read("# src dst bw\na b 7").links["a", "b"] == (7, None, None)


@settings(max_examples=150)
@given(
    pairs=st.lists(st.permutations(range(5)).map(lambda order: order[:2]), min_size=1, max_size=8),
    names=st.sampled_from([[f"node{each}" for each in row] for row in ("01234", "ABCDE")]),
    separator=st.sampled_from([" ", "\t", "\t\t", ",", "; "]),
    header=st.sampled_from([None, ("source", "target", "weight")]),
    width=st.sampled_from([2, 3]),
)
def test_every_link_of_a_list_is_kept(pairs, names, separator, header, width):
    rows = [[*(names[end] for end in pair), "5"] for pair in pairs]
    text = "\n".join(separator.join(row[:width]) for row in filter(None, [header, *rows]))
    assert set(map(frozenset, read(text).links)) == {frozenset(row[:2]) for row in rows}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a b\nb c\nsource target\nc d", "line 1: 'a b' stands above the header in line 3"),
        ("id,x,y\n1,5,6\nsource,target\n1,2", "line 2: '1 5 6' stands above the header"),
        ("source target\nsource a", "line 1 may be a header or a link"),
        ("a b 1\nb c\n", "line 2: 'b c' has 2 values, but line 1 has 3"),
        ("src dst bw delay\na b 1\n", "line 2: 'a b 1' has 3 values"),
        ("a b\nb c\nend\n", "line 3: expected the two ends"),
        ("a b 1 2\nb c 1 2", "line 1: more than 3 values"),
        (samples.INET.rpartition("1\t2")[0], "line 1: '3 2' is not a link like the others"),
        (samples.INET.partition("\n")[2], "line 1 begins a table of nodes"),
        ("1 Oslo\n2 Bergen\n#\n1 2", "line 1 begins a table of nodes"),
        ("Oslo 10.7 59.9\nBergen 5.3 60.4", "line 1: '10.7' is unlike a node"),
        ("a 10 59\nb 5 60\nc 7 61\nd 8 58", "share hardly any node"),
        ("0 1 1\n1 0 1\n1 1 0", "adjacency matrix"),
        ("%%MatrixMarket matrix\n3 3 2\n1 2 1\n2 3 1", "Matrix Market"),
        ("name: lab\nsize: 3", "line 1: 'name:' is unlike a node"),
        ("*Vertices 2\n1 2", "line 1: '*Vertices' is unlike a node"),
        ('{"hosts": {}, "switches": {"s1": {}}, "links": []}', "needs `nodes`"),
        ("<network><node/></network>", "XML that starts with 'network'"),
        ("topology:\n  size: 3", "not containerlab's"),
    ],
)
def test_other_text_is_refused_with_the_line_and_the_known_formats(tmp_path, text, message):
    (tmp_path / "network").write_text(text)
    with pytest.raises(InputError, match=f"no known format.*{re.escape(message)}.*GEXF.*Inet"):
        inspect_file(tmp_path / "network")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("from,to,bw\n-,-,-\na,b,1", "line 2: expected the two ends"),
        ("from\tto\tbw\na\tb\t#DIV/0!", "line 2: bw: should be a number"),
        (samples.DOT + "junk", "line 9: not valid DOT"),
        ("graph " + "{" * 40 + "a" + "}" * 40, "longer than the limit"),
        (samples.GEXF.replace('target="Ulm"', 'target="Ulmm"'), "edge 2: unknown node 'Ulmm'"),
        (samples.NDNSIM.partition("link")[0], "has no section `link`"),
        (samples.REPETITA.replace(" 1800", ""), "line 11: expected label, src"),
        (samples.CONTAINERLAB.replace("[Bonn:", "[Bon:"), "links[1]: unknown node 'Bon'"),
        (samples.MINIEDIT.replace("172.20.5.11", "10.1.0.7"), "both have the address 10.1.0.7"),
        (samples.MINIEDIT.replace("47", "2"), "both have port 2 of 'Köln'"),
    ],
)
def test_faults_in_a_known_format(text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(text)


def edge(attributes, about=""):
    return f"graph [ {about} node [ id 0 ] node [ id 1 ] edge [ source 0 target 1 {attributes} ] ]"


@pytest.mark.parametrize(
    ("text", "capacity", "delay"),
    [
        (edge('LinkLabel "OC-192c" LinkDelay 10 LinkFwdCap 1000'), 1000, 10),
        (edge("capacity 1 delay 500", 'capacity_unit "Gbps" delay_unit "us"'), 1000, 0.5),
        (samples.REPETITA, 40, 0.15),
        (samples.NDNSIM.replace("5MBps  1  10ms", "2000000 1 0.004"), 2, 4),
        (samples.MINIEDIT, 40, 1.5),
        (samples.GEXF, 40, 2),
        ("graph { edge [bw=3]; {edge [delay=9]} a -- b; edge [delay=7] }", 3, None),
    ],
)
def test_units_and_defaults(text, capacity, delay):
    assert next(iter(read(text).links.values()))[:2] == (capacity, delay)


def test_a_link_listed_both_ways_is_one_link():
    ends = '{"source": 0, "target": 1, "bw": 9}, {"source": 1, "target": 0, "bw": 9}'
    both_ways = f'"nodes": [{{}}, {{}}], "links": [{ends}]}}'
    in_gml = "bw 9 ] edge [ source 1 target 0 bw 9"
    for text in ("{" + both_ways, edge(in_gml), "graph { 0 -- 1 -- 0 [bw=9] }"):
        assert read(text).links["0", "1"].capacity == 9
    for text in ('{"multigraph": true, ' + both_ways, edge(in_gml, "multigraph 1")):
        assert read(text).links["0", "1"].capacity == 18


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (edge('bw_kbps 5 Jitter "2 ms" colour "red"'), "bw_kbps (kbps)\nignored on links: Jitter"),
        (edge("capacity 5 bw 7"), "capacity: capacity (Mbps assumed)\nignored on links: bw"),
        ("graph { a [cpu=4]; a -- b [label=3] }", "on nodes: cpu\nignored on links: label"),
        ("from,to,loss\na,b,1", "ignored on links: loss"),
        (samples.EDGE_LIST, "used as capacity: Capacity (Gbps) (Gbps)"),
        (samples.SNDLIB, "routing_cost, setup_cost, module_capacity"),
        (samples.BRITE, "used as delay: column 5 of the links (ms)"),
        (samples.NDNSIM, "ignored on links: queue"),
        (samples.MINIEDIT, "ignored on hosts' links: bw\nignored on links: loss"),
        (edge("delay 4000"), "warning: the link from '0' to '1' has a delay of 4,000 ms"),
        (edge("capacity 1e9"), "warning: the link from '0' to '1' has a capacity of"),
        (samples.GML.replace("target 2 ]", "target 2 delay 0.002 ]"), "far faster than light"),
        (samples.GML.replace("48.4", "484"), "'Ulm' are not on the globe"),
        ("a,Bodo\nBODO,a", "warning: these differ only in case"),
        ("4 3\n1 2\n1 3\n1 4", "warning: read line 1 as a link, but it may count"),
        ("City1,City2\na,b\nb,c", "warning: read line 1 as a link of its own"),
    ],
)
def test_notes(text, said):
    assert said in notes(text)


@pytest.mark.parametrize("kind", samples.ALL)
def test_every_format_says_what_it_used_and_has_no_false_alarm(kind):
    assert "used as" in notes(samples.ALL[kind])
    assert "check the unit" not in notes(samples.ALL[kind])


def test_a_scenario_gets_the_same_warnings(tmp_path):
    (tmp_path / "net").write_text(samples.SCENARIO.replace("cost: 0.25", "cost: 1, delay: 4000"))
    assert "delay of 4,000 ms" in inspect_file(tmp_path / "net").notes[0]


def test_repetita_demands_name_nodes_by_position():
    topology = with_demands(read(samples.REPETITA), read(samples.REPETITA_DEMANDS))
    assert topology.demands == {("Ulm", "Köln"): 12.5, ("Köln", "Bonn"): 0.5}
    with pytest.raises(InputError, match="no switch number 2"):
        with_demands(read("a b"), read(samples.REPETITA_DEMANDS))


def hosts_of(inventory):
    return [host[:5] for host in inventory.hosts.values()]


def test_miniedit_keeps_hosts_ids_and_ports():
    inventory = Inventory(scenario_on(read(samples.MINIEDIT)))
    assert hosts_of(inventory) == [
        ("ann", "Köln", 1, "10.1.0.7", None),
        ("bob", "Köln", 48, "172.20.5.11", None),
    ]
    assert inventory.switches["Köln"].dpid == 16
    assert [link.ports for link in inventory.scenario.links] == [(2, 2), (3, 1), (2, 47)]
    assert "left out the host 'h3'" in notes(samples.MINIEDIT)
    assert read(samples.MINIEDIT.replace("Ulm", "s12")).dpids["s12"] == 12


def test_containerlab_keeps_hosts_and_ports():
    inventory = Inventory(scenario_on(read(samples.CONTAINERLAB)))
    assert hosts_of(inventory) == [
        ("ann", "Köln", 1, "10.0.0.1", None),
        ("bob", "Köln", 2, "10.0.0.2", None),
        ("cat", "Ulm", 9, "172.20.5.11", "02:11:22:33:44:55"),
    ]
    assert [link.ports for link in inventory.scenario.links] == [(7, 2), (3, 1), (2, 8)]
    assert "no address to ['bob']" in notes(samples.CONTAINERLAB)
    twice = read(samples.CONTAINERLAB + "    - {endpoints: [Bonn:p5, Köln:p5], vars: {bw: 9}}")
    assert (twice.links["Köln", "Bonn"].capacity, twice.ports["Köln", "Bonn"]) == (40, (7, 2))


def test_what_networkx_holds_or_writes_gives_one_network():
    graph = nx.relabel_nodes(nx.petersen_graph(), "n{}".format)
    for number, (*_, attributes) in enumerate(graph.edges(data=True), 1):
        attributes |= {"capacity": 10.0 * number, "delay": number}
    expected = {frozenset(ends): (at["capacity"], at["delay"]) for *ends, at in graph.edges.data()}
    for text in ("\n".join(nx.generate_gexf(graph)), nx.nx_pydot.to_pydot(graph).to_string()):
        assert {frozenset(ends): each[:2] for ends, each in read(text).links.items()} == expected
    graph.edges["n0", "n1"]["capacity"] = np.int64(10)
    graph.nodes["n0"]["pos"] = np.array([1.0, 2.0])
    scenario = tollway.import_topology(graph)
    assert {
        frozenset(each.ends): (each.capacity, each.delay) for each in scenario.links
    } == expected
    assert (scenario.switches[0].x, scenario.switches[0].y) == (1, 2)


def unprofitable_share(scenario):
    requests = tollway.make_workload(scenario, requests=600, seed=1)
    decisions = tollway.solve(scenario, requests, "greedy").decisions
    return np.mean([each["reason"] == "unprofitable" for each in decisions])


def test_long_routes_get_a_true_warning_and_costs_that_suit_them(caplog):
    ring, plenty = nx.cycle_graph(30), tollway.ScenarioSettings(preinstalled=100)
    scenario = tollway.import_topology(ring, settings=plenty)
    [record] = caplog.records
    said = int(re.search(r"about (\d+)%", record.message)[1]) / 100
    assert record.levelno == logging.WARNING and "--scale-costs" in record.message
    assert unprofitable_share(scenario) == pytest.approx(said, abs=0.07)
    scaled = tollway.import_topology(ring, settings=plenty, scale_costs=True)
    assert unprofitable_share(scaled) == pytest.approx(0.1, abs=0.05)
    tollway.import_topology(nx.complete_graph(10), settings=plenty)
    assert len(caplog.records) == 1


BOXES, CABLES = "north up\nsouth up\neast down\n", "north south\nsouth east\n"


@pytest.mark.parametrize(
    ("text", "line"),
    [(f"# Boxes\n{BOXES}\n# Cables\n{CABLES}", 2), (f"{CABLES}\n{BOXES}", 4)],
)
def test_a_table_of_named_nodes_beside_the_links_is_refused(text, line):
    with pytest.raises(InputError, match=f"line {line} begins a table of nodes"):
        read(text)
    assert len(read(f"from to\n{text}").links) == 5


def test_lines_that_may_be_nodes_or_links_get_a_warning():
    assert "line 1 to line 3 as links, but they may be a table of nodes" in notes(BOXES + CABLES)
    assert "warning" not in notes("s1 s2\n\ns1 h1\ns2 h2")


def test_the_nul_that_brite_writes_after_its_model_is_no_sign_of_a_binary_file(tmp_path):
    text = "Model ( 1 ): 2 500\0\r\nNodes: (2)\n0 0 0\n1 3 4\nEdges: (1):\n0 0 1 5 1.5 700.25 U\n"
    (file := tmp_path / "a.brite").write_text(text)
    assert inspect_file(file)[:3] == ("BRITE", 2, 1)
    file.write_text(text.replace("3 4", "3\0 4"))
    with pytest.raises(InputError, match="not a text file"):
        inspect_file(file)


@pytest.mark.parametrize(
    ("edge", "values", "said"),
    [
        ("limits [ bw 400 delay 2 mtu 9 ]", (400, 2), "ignored on links: limits.mtu"),
        ('a [ b [ latency "2 s" ] ]', (None, 2000), "used as delay: a.b.latency (s)"),
        ("bw 7 buffer [ capacity 64 delay 1 ]", (7, 1), "ignored on links: buffer.capacity"),
        ("graphics [ width 2 ]", (None, None), "ignored on links: graphics"),
    ],
)
def test_attributes_nested_in_an_edge_are_read(edge, values, said):
    text = f"graph [ node [ id 0 ] node [ id 1 ] edge [ source 0 target 1 {edge} ] ]"
    assert read(text).links["0", "1"][:2] == values and said in notes(text)


@pytest.mark.parametrize("write", [nx.generate_gml, nx.generate_graphml, nx.generate_gexf])
def test_nodes_that_are_marked_as_hosts_get_a_warning(write):
    graph = nx.path_graph(["h1", "s1", "s2"])
    nx.set_node_attributes(graph, {"h1": "Host", "s1": "switch"}, "type")
    assert "1 node that the file calls a host: h1." in notes("\n".join(write(graph)))


def test_a_workbook_is_told_to_be_saved_as_csv(tmp_path):
    Workbook().save(tmp_path / "links.xlsx")
    with pytest.raises(InputError, match="workbook, not text; save the sheet as CSV"):
        inspect_file(tmp_path / "links.xlsx")
