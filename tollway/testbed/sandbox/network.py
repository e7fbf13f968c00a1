"""Builds a layout with Mininet."""

from contextlib import suppress

from mininet.link import Intf
from mininet.net import Mininet
from mininet.node import OVSSwitch, RemoteController

from tollway.errors import TollwayError, quoted
from tollway.testbed import shaping
from tollway.testbed.functions.node import run
from tollway.testbed.layout import OVS_FOLDER, Layout, NodePort, interface_name
from tollway.testbed.requirements import has_queue
from tollway.testbed.sandbox.openvswitch import deepen_port_queues

_BFD_SECONDS = 20
_EXPERIMENTAL_FRAME = bytes.fromhex("020000000000 020000000000 88b6").ljust(60, b"\0")


class _Relay(RemoteController):  # type: ignore[misc]
    def checkListening(self) -> None:
        """Mininet would call the controller with telnet, which it would take for a switch."""


class _Switch(OVSSwitch):  # type: ignore[misc]
    """The parameter `port_options` has further `ovs-vsctl` commands, by interface."""

    isSetup = True  # Mininet's own check fails where Open vSwitch takes a second to answer.

    @classmethod
    def isOldOVS(cls) -> bool:
        return False

    def start(self, controllers: list[RemoteController]) -> None:
        super().start([] if self.failMode == "standalone" else controllers)
        if not self.batch:  # A restart, whose ports are new.
            deepen_port_queues()

    def intfOpts(self, intf: Intf) -> str:
        return str(super().intfOpts(intf) + self.params["port_options"].get(intf.name, ""))

    def dpctl(self, *arguments: str) -> str:
        """Mininet's own would speak OpenFlow 1.0, which these switches refuse."""
        return str(super().dpctl(*arguments, "-O", "OpenFlow13"))


def drop_impossible_shaping(layout: Layout) -> list[str]:
    """Take from the links what this kernel cannot emulate, and say so."""
    notices, links = [], layout["links"]
    if any(link["delay"] for link in links) and not has_queue("netem"):
        notices.append("This kernel lacks netem (sch_netem), so links have no delay.")
        for link in links:
            link["delay"] = None
    if any(link["capacity"] is not None for link in links) and not has_queue("htb"):
        notices.append("This kernel lacks HTB (sch_htb), so links have no limit of capacity.")
        for link in links:
            link["capacity"] = None
    return notices


def build_network(layout: Layout, datapath: str, relay_ports: range, secure: bool) -> Mininet:
    Mininet.inited = True  # Its `init` would raise kernel limits for the whole machine.
    network = Mininet(controller=None, build=False)
    for number, relay_port in enumerate(relay_ports):
        protocol = "ssl" if secure else "tcp"
        network.addController(f"c{number}", _Relay, port=relay_port, protocol=protocol)
    port_options = _link_port_options(layout)
    for bridge in layout["bridges"]:
        network.addSwitch(
            bridge["node"],
            _Switch,
            dpid=f"{bridge['dpid']:016x}",
            datapath=datapath,
            protocols="OpenFlow13",
            batch=True,
            port_options=port_options,
        )
    access = {
        name: f" -- set Port {name} tag={host['vlan']}"
        for host in layout["hosts"]
        for name in [interface_name(**host["port"])]
    }
    for trunk in layout["trunks"]:
        network.addSwitch(
            trunk["node"],
            _Switch,
            failMode="standalone",
            datapath=datapath,
            protocols="OpenFlow13",
            batch=True,
            port_options=access,
        )
        network.addLink(trunk["node"], trunk["port"]["node"], 1, trunk["port"]["port"])
    for first, second in (link["ends"] for link in layout["links"]):
        network.addLink(first["node"], second["node"], first["port"], second["port"])
    for host in layout["hosts"]:
        node, port = network.addHost(host["node"], ip=None), host["port"]
        cable = network.addLink(node, port["node"], 0, port["port"])
        cable.intf1.ip = host["ip"]  # Only a note, for `pingall`: the address is set later.
    for function in layout["functions"]:
        node = network.addHost(function["node"], ip=None)
        for number, port in enumerate(function["ports"]):
            network.addLink(node, port["node"], number, port["port"])
    network.built = True
    network.start()
    _check_bridges(layout)
    if lines := [line for link in layout["links"] for line in shaping.shape(link)]:
        _open_sending_socket(layout["links"][0]["ends"][0])
        run(["tc", "-batch", "-"], "\n".join(lines) + "\n")
    deepen_port_queues()
    return network


def _open_sending_socket(port: NodePort) -> None:
    """The userspace datapath opens it for its first frame. This one is dropped at the far end."""
    frame = f"in_port=controller,packet={_EXPERIMENTAL_FRAME.hex()},actions=output:{port['port']}"
    run(["ovs-ofctl", "-O", "OpenFlow13", "packet-out", port["node"], frame])


def _link_port_options(layout: Layout) -> dict[str, str]:
    # Open vSwitch deletes a port's queues, unless the port has this kind of QoS.
    qos = run(["ovs-vsctl", "--no-wait", "create", "QoS", "type=linux-noop"]).strip()
    options = {}
    for link in layout["links"]:
        for name in (interface_name(**end) for end in link["ends"]):
            options[name] = f" -- set Port {name} qos={qos}"
            if interval := layout["bfd_ms"]:
                bfd = f"bfd:enable=true bfd:min_tx={interval} bfd:min_rx={interval}"
                options[name] += f" -- set Interface {name} {bfd}"
    return options


def wait_for_bfd(layout: Layout) -> None:
    """BFD needs a second or two, and until then its ports do not count as live."""
    ends = [end for link in layout["links"] for end in link["ends"]]
    conditions = [
        word
        for end in ends
        for word in ("--", "wait-until", "Interface", interface_name(**end), "bfd_status:state=up")
    ]
    if layout["bfd_ms"] and conditions:
        with suppress(TollwayError):  # The controller reports a link on which it never comes up.
            run(["ovs-vsctl", f"--timeout={_BFD_SECONDS}", *conditions])


def _check_bridges(layout: Layout) -> None:
    """Mininet ignores a bridge that Open vSwitch could not make."""
    for bridge in layout["bridges"]:
        if not (OVS_FOLDER / f"{bridge['node']}.mgmt").exists():
            log = (OVS_FOLDER / "ovs-vswitchd.log").read_text().splitlines()
            faults = [line for line in log if "|ERR|" in line or "|WARN|" in line]
            raise TollwayError(
                "\n".join([f"Open vSwitch could not make {quoted(bridge['name'])}", *faults[:3]])
            )
