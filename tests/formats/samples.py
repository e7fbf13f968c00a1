"""One small network in every format: a triangle, and a fourth node on its own."""

GML = """\
Creator "a script"
graph [
  # a comment
  node [ id 0 label "K&#246;ln" Longitude 6.96 Latitude 50.94 ]
  node [ id 1 label "Bonn" Longitude 7.1 Latitude 50.73 ]
  node [ id 2 label "Ulm" Longitude 9.99 Latitude 48.4 ]
  node [ id 3 label "Kiel" ]
  edge [ source 0 target 1 LinkSpeedRaw 40000000.0 ]
  edge [ source 1 target 2 ]
  edge [ source 2 target 0 ]
]
"""
GRAPHML = """\
<?xml version="1.0" encoding="utf-8"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
  <key id="d0" for="node" attr.name="label"/>
  <key id="d1" for="edge" attr.name="capacity"/>
  <graph edgedefault="undirected">
    <node id="0"><data key="d0">Köln</data></node>
    <node id="Bonn"/><node id="Ulm"/><node id="Kiel"/>
    <edge source="0" target="Bonn"><data key="d1">40</data></edge>
    <edge source="Bonn" target="Ulm"/>
    <edge source="Ulm" target="0"/>
  </graph>
</graphml>
"""
SNDLIB = """\
?SNDlib native format; type: network; version: 1.0
META (
  origin = drawn :-(
)
NODES (
  Köln ( 6.96 50.94 )
  Bonn ( 7.10 50.73 )
  Ulm ( 9.99 48.40 )
  Kiel
)
# both directions of the first link are listed
LINKS (
  L1 ( Köln Bonn ) 40.00 0.00 0.00 0.00 ( 160.00 3290.00 )
  L2 ( Bonn Köln ) 40.00 0.00 0.00 0.00 ( )
  L3 ( Bonn Ulm ) 0.00 0.00 0.00 0.00 ( )
  L4 ( Ulm Köln ) 0.00 0.00 0.00 0.00 ( )
)
DEMANDS (
  D1 ( Köln Ulm ) 1 12.50 UNLIMITED
)
ADMISSIBLE_PATHS (
  D1 (
    P1 ( L4 )
  )
)
"""
SNDLIB_XML = """\
<?xml version="1.0" encoding="ISO-8859-1"?>
<network xmlns="http://sndlib.zib.de/network" version="1.0">
  <networkStructure>
    <nodes coordinatesType="pixel">
      <node id="Köln"><coordinates><x>1</x><y>2</y></coordinates></node>
      <node id="Bonn"/><node id="Ulm"/><node id="Kiel"/>
    </nodes>
    <links>
      <link id="L1"><source>Köln</source><target>Bonn</target>
        <preInstalledModule><capacity>40.0</capacity></preInstalledModule></link>
      <link id="L2"><source>Bonn</source><target>Ulm</target></link>
      <link id="L3"><source>Ulm</source><target>Köln</target></link>
    </links>
  </networkStructure>
  <demands>
    <demand id="D1"><source>Köln</source><target>Ulm</target>
      <demandValue> 12.5 </demandValue></demand>
  </demands>
</network>
"""
NODE_LINK = """\
{"directed": false, "graph": {"switches": 4, "demands": {"0": {"2": 12.5}}},
 "nodes": [{"id": 0, "name": "Köln", "pos": [6.96, 50.94]}, {"id": 1, "name": "Bonn"},
           {"id": 2, "name": "Ulm"}, {"id": "Kiel"}],
 "links": [{"source": 0, "target": 1, "bandwidth": "0.04 Gbps"}, {"source": 1, "target": 2},
           {"source": 2, "target": 0}]}
"""
ALT = """\
GRAPH (#nodes #edges id uu vv ww xx yy zz):
4 6 geo(0,{4,10,3,0.5}) 10

VERTICES (index name u v w x y z):
0 Köln 1 2
1 Bonn 3 4
7 Ulm 5 6
9 Kiel 7 8

EDGES (from-node to-node length a b):
0 1 3 0
1 7 3 0
7 0 6 0
"""
GRAPHBASE = """\
* GraphBase graph (util_types ZZZIIZIZIZZZZZ,5V,7A)
"geo(0,{4,10,\\
3,0.5})",4,6,10
* Vertices
"Köln",A0,1,2
"Bonn",A2,3,4
"Ulm",A4,5,6
"Kiel",0,7,8
"",0,0,0
* Arcs
V1,A1,3,0
V2,0,6,0
V0,A3,3,0
V2,0,3,0
V0,A5,6,0
V1,0,3,0
0,0,0,0
* Checksum 1
"""
BRITE = """\
Topology: ( 4 Nodes, 3 Edges )
Model (1 - RTWaxman): 4 10 10 1 2 0.15 0.2 1 1 10.0 1024.0

Nodes: ( 4 )
4 1 2 2 2 -1 RT_NODE
5 3 4 2 2 -1 RT_NODE
6 5 6 2 2 -1 RT_NODE
7 7 8 0 0 -1 RT_NODE

Edges: ( 3 )
0 4 5 2.8 1.5 40.0 -1 -1 E_RT U
1 5 6 2.8 -1.0 10.0 -1 -1 E_AS U
2 6 4 5.6 3.0 10.0 -1 -1 E_RT U
"""
EDGE_LIST = "Source;Target;Capacity (Gbps)\nKöln;Bonn;0,04\nBonn;Ulm;\nUlm;Köln;\n"
ROCKETFUEL = "Perth,+WA1 Perth,+WA2 2\nPerth,+WA2 Perth,+WA1 2\nPerth,+WA2 Darwin,+NT3 4.5\n"
GEXF = """\
<?xml version="1.0" encoding="UTF-8"?>
<gexf xmlns="http://gexf.net/1.3" xmlns:viz="http://gexf.net/1.3/viz" version="1.3">
  <graph defaultedgetype="undirected">
    <attributes class="edge">
      <attribute id="0" title="capacity" type="float"/>
      <attribute id="1" title="delay" type="float"><default>2</default></attribute>
    </attributes>
    <nodes>
      <node id="0" label="Köln"><viz:position x="1" y="2" z="0"/></node>
      <node id="1" label="Bonn"/><node id="Ulm"/><node id="3" label="Kiel"/>
    </nodes>
    <edges>
      <edge source="0" target="1"><attvalues><attvalue for="0" value="40"/></attvalues></edge>
      <edge source="1" target="Ulm" type="mutual" weight="3"/>
      <edge source="Ulm" target="0" type="directed"/>
    </edges>
  </graph>
</gexf>
"""
DOT = """\
/* a triangle */
strict graph "my {network" {
  0 [label="Köln", pos="1,2!"];
  0:eth1 -- "Bonn":"eth 2" [label="40 Mbps"]
  subgraph cluster_south { edge [delay="2ms"]; Ulm -- {Bonn 0} }
  Bonn -- 0 [color=red]  // the same link again
  Kiel -- Ulm [style=invis]
}
"""
NDNSIM = """\
# a triangle
router
# node comment y x
Köln  NA  2  1
Bonn  NA  4  3  0
Ulm
Kiel

link
Köln  Bonn  5MBps  1  10ms  20
Bonn  Ulm
Ulm   Köln
"""
CONTAINERLAB = """\
name: triangle
topology:
  defaults: {kind: nokia_srlinux}
  groups:
    switches: {kind: ovs-bridge}
    clients: {kind: linux, image: alpine}
  nodes:
    Köln:
    Bonn: {group: switches}
    Ulm: {kind: linux, image: frrouting/frr}
    Kiel: {kind: linux}
    ann:
      group: clients
      exec: [ip addr add 10.0.0.1/24 dev eth1]
    bob: {group: clients}
    cat: {group: clients}
  links:
    - endpoints: ["Köln:e1-7", "Bonn:ovsp2"]
      vars: {bandwidth: 40}
    - endpoints: [Bonn:ovsp3, Ulm:eth1]
    - endpoints: [Ulm:eth2, Köln:ethernet-1/8]
    - endpoints: [ann:eth1, Köln:e1-1]
    - endpoints: [Köln:e1-2, bob:eth1]
    - type: veth
      endpoints:
        - {node: cat, interface: eth1, ipv4: 172.20.5.11/24, mac: 02:11:22:33:44:55}
        - {node: Ulm, interface: eth9}
    - endpoints: [Kiel:eth1, "host:kiel"]
    - {type: dummy, endpoint: {node: Ulm, interface: eth5}}
"""
MINIEDIT = """\
{"application": {"ipBase": "10.1.0.0/16"},
 "hosts": [{"number": "7", "opts": {"hostname": "ann", "nodeNum": 7}},
           {"number": "2", "opts": {"hostname": "bob", "ip": "172.20.5.11/24"}},
           {"number": "3", "opts": {}}],
 "links": [{"src": "ann", "dest": "Köln", "opts": {"bw": 1}},
           {"src": "Köln", "dest": "Bonn", "opts": {"bw": 40, "delay": "1500", "loss": 1}},
           {"src": "Bonn", "dest": "Ulm", "opts": {}},
           {"src": "Ulm", "dest": "Köln", "opts": {"port2": 47}},
           {"src": "Köln", "dest": "bob", "opts": {}}],
 "switches": [{"opts": {"hostname": "Köln", "dpid": "0000000000000010"}, "x": "1", "y": "2"},
              {"opts": {"hostname": "Bonn", "externalInterfaces": ["eth0"]}},
              {"opts": {"hostname": "Ulm"}},
              {"opts": {"hostname": "Kiel", "switchType": "legacyRouter"}}],
 "version": "2"}
"""
REPETITA = """\
NODES 3
label x y
Köln 6.96 50.94
Bonn 7.1 50.73
Ulm 9.99 48.4

EDGES 3
label src dest weight bw delay
edge_0 0 1 10 40000 150
edge_1 1 0 10 40000 150
edge_2 1 2 10 2500000 1800
"""
REPETITA_DEMANDS = "DEMANDS 2\nlabel src dest bw\ndemand_0 2 0 12500\ndemand_1 0 1 500\n"
INET = "3 2\n0\t50\t70\n1\t80\t90\n2\t10\t30\n0\t1\t36\n1\t2\t92\n"

NAMED = {
    "GEXF": GEXF,
    "Graphviz DOT": DOT,
    "ndnSIM": NDNSIM,
    "containerlab": CONTAINERLAB,
    "MiniEdit": MINIEDIT,
    "GML": GML,
    "GraphML": GRAPHML,
    "SNDlib": SNDLIB,
    "SNDlib XML": SNDLIB_XML,
    "node-link JSON": NODE_LINK,
    "GT-ITM": ALT,
    "GT-ITM GraphBase": GRAPHBASE,
}
ALL = NAMED | {"BRITE": BRITE, "edge list": EDGE_LIST, "Rocketfuel": ROCKETFUEL}
ALL |= {"REPETITA": REPETITA, "Inet": INET}

SCENARIO = """\
version: 1
prices: {compute: 1.8, bandwidth: 0.9}
functions:
  - {name: firewall, size: 4.0, migratable: no}
  - {name: nat, size: 3}
switches:
  - {name: Zürich, x: 8.5, y: 47.4}
  - {name: New York}
  - {name: 010}
links:
  - {ends: [Zürich, New York], cost: 0.1, capacity: 1e3}
  - {ends: [010, New York], cost: 0.25}
datacenters:
  - name: dc1
    switch: 010
    link_cost: 0.1
    capacity: 4000
    functions:
      firewall: &offer {processing_cost: 1.0, instantiation_cost: 10, preinstalled: 12}
      nat: {<<: *offer, preinstalled: 3.0}
"""
