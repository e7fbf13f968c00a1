# The sweep of docs/study.md: tollway sweep examples/abilene_study.yaml -o study
version: 1
scenario:
  topology: topohub:sndlib/abilene
  delays: distance
  datacenters: [[DNVRng, HSTNng, WASHng]]
  link_capacity: [10, 20, 40]
workload:
  slots: 30
  arrivals: 15
  bandwidth: 1:3
  endpoints: demands
  payment_spread: 0.7
  delay_slack: 1.5:2
faults: {link_mttf: 100, link_mttr: 3}
policies: [priced, exp-cost, dual-descent, online, non-mig-rel, examples.keep_spares:KeepSpares]
algorithms: auction
seeds: 5
measures: [examples.measures:fairness]
names:
  examples.keep_spares:KeepSpares: my policy
  link_capacity: Link capacity (Mbps)
  earned: Earned
  interruptions: Interruptions
  fairness: Fairness
table: [earned, interruptions, fairness]
plots:
  - {y: earned, title: Earnings on Abilene under link failures}
  - {y: earned, baseline: online, title: Gain over the paper's policy, y_label: Gain (%)}
  - {y: fairness}
plot_formats: [png, pdf]
