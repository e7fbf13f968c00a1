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

NAMED = {
    "GML": GML,
    "GraphML": GRAPHML,
    "SNDlib": SNDLIB,
    "SNDlib XML": SNDLIB_XML,
    "node-link JSON": NODE_LINK,
    "GT-ITM": ALT,
    "GT-ITM GraphBase": GRAPHBASE,
}
ALL = NAMED | {"BRITE": BRITE, "edge list": EDGE_LIST, "Rocketfuel": ROCKETFUEL}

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
