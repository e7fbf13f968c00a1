"""A plain Mininet network that knows nothing of Tollway. See docs/own-network.md."""

from mininet.cli import CLI
from mininet.net import Mininet
from mininet.node import RemoteController

net = Mininet(controller=None)
net.addController("c0", RemoteController, ip="127.0.0.1", port=6653)
options = {"protocols": "OpenFlow13", "datapath": "user", "failMode": "secure"}
west, north, east, south = (
    net.addSwitch(name, dpid=dpid, **options)
    for name, dpid in [("west", "a1"), ("north", "b7"), ("east", "c3"), ("south", "d9")]
)
for near, far in [(west, north), (north, east), (east, south), (south, west)]:
    net.addLink(near, far, port1=47, port2=31)
for name, switch, port in [("ann", west, 11), ("bob", west, 12), ("cy", south, 13)]:
    net.addLink(net.addHost(name, ip=f"172.20.5.{port}/24"), switch, port2=port)

bridge, router = net.addHost("bridge", ip=None), net.addHost("router", ip="172.20.5.1/24")
net.addLink(bridge, north, port2=20)
net.addLink(bridge, north, port2=21)
net.addLink(router, north, port2=22, addr1="02:11:22:33:44:55")
server = net.addHost("server", ip=None, inNamespace=False)  # It shares the controller's loopback.
net.addLink(server, east, port2=25)
net.start()
bridge.cmd("ip link add br0 up type bridge")
bridge.cmd("ip link set bridge-eth0 master br0; ip link set bridge-eth1 master br0")
router.cmd("sysctl net.ipv4.ip_forward=1")
for host in net.hosts:
    for interface in host.intfNames():
        host.cmd(f"ethtool -K {interface} tx off")  # The userspace datapath needs this.
CLI(net)
net.stop()
