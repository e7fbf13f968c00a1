version: 1
prices: {compute: 2, bandwidth: 1}
functions:
  - {name: ids, size: 4, throughput: 100, resources: {memory: 2}, delay: 0.5}
switches: [{name: west}, {name: east}]
links:
  - {ends: [west, east], cost: 0.1, delay: 2}
hosts:
  - {name: office, switch: west, ip: 172.20.5.11, capacity: 1000}
  - {name: server, switch: east, ip: 172.20.5.12}
datacenters:
  - name: lab
    switch: east
    link_cost: 0.05
    link_capacity: 10000
    capacity: 400
    resources: {memory: 8}
    functions:
      ids: {processing_cost: 1, instantiation_cost: 5, idle_cost: 0.2}
