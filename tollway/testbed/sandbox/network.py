"""Builds a layout with Mininet."""

from pathlib import Path

from mininet.net import Mininet
from mininet.node import OVSSwitch, RemoteController

from tollway.errors import TollwayError, quoted
from tollway.testbed.layout import HostLayout, Layout
from tollway.testbed.paths import OVS_FOLDER, RELAY_PORT
from tollway.testbed.sandbox.openvswitch import deepen_port_queues


class _Relay(RemoteController):  # type: ignore[misc]
    def checkListening(self) -> None:
        """Mininet would call the controller with telnet, which it would take for a switch."""


class _Switch(OVSSwitch):  # type: ignore[misc]
    def start(self, controllers: list[RemoteController]) -> None:
        super().start(controllers)
        if not self.batch:  # A restart, whose ports are new.
            deepen_port_queues()

    def dpctl(self, *arguments: str) -> str:
        """Mininet's own would speak OpenFlow 1.0, which these switches refuse."""
        return str(super().dpctl(*arguments, "-O", "OpenFlow13"))


def switch_off_ipv6() -> None:
    """Or every switch's interface would solicit routers, and the counters would show it."""
    for path in Path("/proc/sys/net/ipv6/conf").glob("*/disable_ipv6"):
        path.write_text("1")


def build_network(layout: Layout, datapath: str, secure: bool) -> Mininet:
    Mininet.inited = True  # Its `init` would raise kernel limits for the whole machine.
    network = Mininet(controller=None, build=False)
    network.addController("c0", _Relay, port=RELAY_PORT, protocol="ssl" if secure else "tcp")
    for bridge in layout["bridges"]:
        network.addSwitch(
            bridge["node"],
            _Switch,
            dpid=f"{bridge['dpid']:016x}",
            datapath=datapath,
            protocols="OpenFlow13",
            batch=True,
        )
    for first, second in layout["links"]:
        network.addLink(first["node"], second["node"], first["port"], second["port"])
    for machine in layout["hosts"]:
        _add_host(network, machine)
    network.built = True
    network.start()
    _check_bridges(layout)
    deepen_port_queues()
    return network


def _add_host(network: Mininet, machine: HostLayout) -> None:
    host = network.addHost(machine["node"], ip=None)
    attachment = machine["attachment"]
    link = network.addLink(host, attachment["node"], 0, attachment["port"])
    link.intf1.ip = machine["ip"]  # Only a note, for `pingall`: the address is set later.


def _check_bridges(layout: Layout) -> None:
    """Mininet ignores a bridge that Open vSwitch could not make."""
    for bridge in layout["bridges"]:
        if not (OVS_FOLDER / f"{bridge['node']}.mgmt").exists():
            log = (OVS_FOLDER / "ovs-vswitchd.log").read_text().splitlines()
            faults = [line for line in log if "|ERR|" in line or "|WARN|" in line]
            raise TollwayError(
                "\n".join([f"Open vSwitch could not make {quoted(bridge['name'])}", *faults[:3]])
            )
