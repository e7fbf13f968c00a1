# Two customers and an upstream router, each with an IPv4 and an IPv6 address.
#
#   office -- west ---- east -- gateway
#     shop ----'         |
#                       lab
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
  - {name: office, switch: west, ip: 172.20.5.11, ipv6: "2001:db8:5::11"}
  - {name: shop, switch: west, ip: 172.20.6.11, ipv6: "2001:db8:6::11"}
  - name: gateway
    switch: east
    ip: 172.20.0.1
    ipv6: "2001:db8::1"
    prefixes: [0.0.0.0/0, "::/0"]
datacenters:
  - name: lab
    switch: east
    link_cost: 0.1
    capacity: 400
    functions:
      firewall: {processing_cost: 1, instantiation_cost: 10, preinstalled: 4}
      nat: {processing_cost: 1, instantiation_cost: 6, preinstalled: 4}
