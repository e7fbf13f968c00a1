# tollway sweep examples/sweep.yaml -o results
#
# Each list is an axis of the grid, and 5:15 is a range to draw from.
version: 1
scenario:
  nodes: [20, 50, 100]
  instantiation_cost: [1:3, 5:15]
workload:
  slots: 40
  pattern: [steady, drift]
  arrivals: 500:1000
settings:
  threshold: 300
policies: [online, non-mig-rel, priced]
seeds: 3
plots:
  - {y: profit, x: nodes}
  - {y: profit, x: nodes, baseline: online}
  - {y: releases, x: pattern}
