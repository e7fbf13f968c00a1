# Each instance is an HAProxy of its own. Start the testbed from the project's folder.
#
#   s1 ---- s2 ---- s3
#           |
#          dc1
version: 1
prices: {compute: 18, bandwidth: 0.9}
functions:
  - name: web-filter
    size: 0.5                  # GHz: a fifth of a core, at the core_speed below
    resources: {memory: 0.1}   # GB
    program:
      mode: proxy
      port: 8080
      command: [haproxy, -db, -f, examples/haproxy.cfg]
      per_instance: true
switches: [{name: s1}, {name: s2}, {name: s3}]
links:
  - {ends: [s1, s2], cost: 0.1}
  - {ends: [s2, s3], cost: 0.1}
datacenters:
  - name: dc1
    switch: s2
    link_cost: 0.1
    capacity: 5
    resources: {memory: 1}
    core_speed: 2.5
    functions:
      web-filter: {processing_cost: 1, instantiation_cost: 5, preinstalled: 2}
