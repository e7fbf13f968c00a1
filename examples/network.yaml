# Four switches in a loop, and two data centres.
#
#   s1 ---- s2 -- dc1
#   |       |
#   s4 ---- s3
#   |
#   dc2
version: 1
prices: {compute: 1.8, bandwidth: 0.9, migration: 0.5}
functions:
  - {name: firewall, size: 4}
  - {name: nat, size: 3}
  - {name: load-balancer, size: 4}
  - {name: ids, size: 6}
  - {name: shaper, size: 3}
  - {name: proxy, size: 5}
switches:
  - {name: s1, x: 0, y: 0}
  - {name: s2, x: 1, y: 0}
  - {name: s3, x: 1, y: 1}
  - {name: s4, x: 0, y: 1}
links:
  - {ends: [s1, s2], cost: 0.1}
  - {ends: [s2, s3], cost: 0.1}
  - {ends: [s3, s4], cost: 0.15}
  - {ends: [s4, s1], cost: 0.15}
datacenters:
  - name: dc1
    switch: s2
    link_cost: 0.1
    capacity: 400
    functions:
      firewall: {processing_cost: 1, instantiation_cost: 10, preinstalled: 4}
      nat: {processing_cost: 1, instantiation_cost: 6, preinstalled: 4}
      load-balancer: {processing_cost: 2, instantiation_cost: 8, preinstalled: 4}
      ids: {processing_cost: 4.5, instantiation_cost: 14, preinstalled: 4}
      shaper: {processing_cost: 0.5, instantiation_cost: 5, preinstalled: 4}
      proxy: {processing_cost: 3, instantiation_cost: 12, preinstalled: 4}
  - name: dc2
    switch: s4
    link_cost: 0.1
    capacity: 600
    functions:
      firewall: {processing_cost: 1.5, instantiation_cost: 10, preinstalled: 4}
      nat: {processing_cost: 1.5, instantiation_cost: 6, preinstalled: 4}
      load-balancer: {processing_cost: 1, instantiation_cost: 8, preinstalled: 4}
      ids: {processing_cost: 2, instantiation_cost: 14, preinstalled: 4}
      shaper: {processing_cost: 1, instantiation_cost: 5, preinstalled: 4}
      proxy: {processing_cost: 1.5, instantiation_cost: 12, preinstalled: 4}
