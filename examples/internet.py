"""A plain Mininet network with two customers, a NAT and a way out. See docs/own-network.md."""

from mininet.cli import CLI
from mininet.net import Mininet
from mininet.node import RemoteController

net = Mininet(controller=None)
net.addController("c0", RemoteController, ip="127.0.0.1", port=6653)
options = {"protocols": "OpenFlow13", "datapath": "user", "failMode": "secure"}
west, east = net.addSwitch("west", dpid="1", **options), net.addSwitch("east", dpid="2", **options)
net.addLink(west, east, port1=47, port2=47)
machines = [("ann", west, 11), ("bob", west, 12), ("gateway", east, 1), ("nat", east, 2)]
for name, switch, number in [*machines, ("dns", east, 53)]:
    route = "via 172.20.5.1" if name != "gateway" else None
    host = net.addHost(name, ip=f"172.20.5.{number}/24", defaultRoute=route)
    net.addLink(host, switch, port2=number)
gateway, nat, ids = net["gateway"], net["nat"], net.addHost("ids", ip=None)
net.addLink(ids, east, port2=20)
net.addLink(ids, east, port2=21)
web = net.addHost("web", ip="198.51.100.10/24", defaultRoute="via 198.51.100.1")
net.addLink(web, gateway)
net.start()
nat.cmd("ip link set nat-eth0 address 02:11:22:33:44:55")
ids.cmd("ip link add br0 up type bridge")
ids.cmd("ip link set ids-eth0 master br0; ip link set ids-eth1 master br0")
gateway.cmd("ip address add 198.51.100.1/24 dev gateway-eth1")
gateway.cmd("ip route add 203.0.113.0/28 via 172.20.5.2")
nat.cmd("iptables -t nat -A POSTROUTING -s 172.20.5.8/29 -j SNAT --to-source 203.0.113.1")
# Its packets leave where they came in. Redirects would use up its allowance of ICMP errors.
nat.cmd("sysctl net.ipv4.conf.all.send_redirects=0 net.ipv4.conf.nat-eth0.send_redirects=0")
for router in (gateway, nat):
    router.cmd("sysctl net.ipv4.ip_forward=1")
for host in net.hosts:
    for interface in host.intfNames():
        host.cmd(f"ethtool -K {interface} tx off")  # The userspace datapath needs this.
CLI(net)
net.stop()
