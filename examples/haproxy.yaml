# Stock HAProxy as a function. Start the testbed from the project's folder.
#
#   s1 ---- s2 ---- s3
#           |
#          dc1
version: 1
prices: {compute: 1.8, bandwidth: 0.9}
functions:
  - name: web-filter
    size: 4
    program:
      mode: proxy
      port: 8080
      command: [haproxy, -db, -f, examples/haproxy.cfg]
switches: [{name: s1}, {name: s2}, {name: s3}]
links:
  - {ends: [s1, s2], cost: 0.1}
  - {ends: [s2, s3], cost: 0.1}
datacenters:
  - name: dc1
    switch: s2
    link_cost: 0.1
    capacity: 100
    functions:
      web-filter: {processing_cost: 1, instantiation_cost: 5, preinstalled: 2}
