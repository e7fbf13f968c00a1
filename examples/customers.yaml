# Two customers, and a gateway that belongs to nobody.
#
#   office (north) -- west ---- east -- gateway
#     shop (south) ----'         |
#                               lab
version: 1
prices: {compute: 1.8, bandwidth: 0.9}
functions:
  - {name: firewall, size: 4}
  - {name: nat, size: 3}
switches:
  - {name: west}
  - {name: east}
links:
  - {ends: [west, east], cost: 0.1}
hosts:
  - {name: office, switch: west, ip: 172.20.5.11, customer: north}
  - {name: shop, switch: west, ip: 172.20.5.12, customer: south}
  - {name: gateway, switch: east, ip: 172.20.5.1}
datacenters:
  - name: lab
    switch: east
    link_cost: 0.1
    capacity: 400
    functions:
      firewall: {processing_cost: 1, instantiation_cost: 10, preinstalled: 4}
      nat: {processing_cost: 1, instantiation_cost: 6, preinstalled: 4}
