"""A running testbed, as seen from outside its namespaces."""

import json
import socket
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from tempfile import TemporaryFile
from typing import Any

from tollway.errors import InputError, TollwayError, quoted, unknown
from tollway.testbed import shaping
from tollway.testbed.hosts import EmulatedHost, Sandbox
from tollway.testbed.layout import (
    AGENT_SOCKET,
    DESCRIPTION_FILE,
    OVS_PID_FILE,
    PROMPT_SOCKET,
    RELAY_PORT,
    Description,
    FunctionLayout,
    HostLayout,
    LinkLayout,
    NodePort,
    interface_name,
)
from tollway.topology import addressing

_CLOSED_PORT = 1
"""Nothing listens there, on the sandbox's own loopback."""


class Testbed:
    """Switches, hosts, data centres and functions go by their names in the scenario."""

    __test__ = False  # Its name would make pytest collect it.

    def __init__(self, pid: int) -> None:
        self.sandbox = Sandbox(pid)
        described: Description = json.loads(self.sandbox.path(DESCRIPTION_FILE).read_text())
        self.name, self.url = described["name"], described["url"]
        self.layout, self.notices = described["layout"], described["notices"]
        self.datapath = "kernel" if described["datapath"] == "kernel" else "userspace"
        self._pids, self._agent_pid = described["pids"], described["agent_pid"]
        self.switch_side = EmulatedHost(self.sandbox, 1, "127.0.0.1", "127.0.0.1", "lo")
        """The namespace of Open vSwitch and of the switches' interfaces."""

    def host(self, name: str) -> EmulatedHost:
        """By its own name, or by its switch's if that has only one."""
        host = self._find_host(name)
        ip, node = host["ip"], host["node"]
        mirror = addressing.mirror_ip(host["number"] - 1) if host["number"] else ip
        prefixes = tuple(host["prefixes"])
        return EmulatedHost(
            self.sandbox,
            self._pids[node],
            ip,
            mirror,
            interface_name(node),
            prefixes,
            ipv6=host.get("ipv6"),
        )

    def function_hosts(self) -> dict[tuple[str, str], EmulatedHost]:
        """By data centre and function. The bridges and routers for `attach` are among them."""
        ip = addressing.FUNCTION_IP
        return {
            (each["datacenter"], each["function"]): EmulatedHost(
                self.sandbox, self._pids[each["node"]], ip, ip, interface_name(each["node"])
            )
            for each in self.layout["functions"]
        }

    def function_host(self, datacenter: str, function: str) -> EmulatedHost:
        self._find_function(datacenter, function)
        return self.function_hosts()[datacenter, function]

    def functions(self) -> dict[tuple[str, str], dict[str, Any]]:
        """By data centre and function: its `instances`, how many are `live`, and `counters`."""
        return {(each["datacenter"], each["function"]): each for each in self._ask_agent(b"status")}

    def agent_connected(self) -> bool:
        """Whether the function hosts have had their instances from a controller."""
        return bool(self._ask_agent(b"connected"))

    def wait_for_agent(self, seconds: float) -> bool:
        deadline = time.monotonic() + seconds
        while not (connected := self.agent_connected()) and time.monotonic() < deadline:
            time.sleep(0.02)
        return connected

    def is_running(self) -> bool:
        try:
            return self.sandbox.path(DESCRIPTION_FILE).exists()
        except OSError:
            return False

    def bridge(self, switch: str) -> str:
        """What Open vSwitch and Mininet call a switch."""
        nodes = {bridge["name"]: bridge["node"] for bridge in self.layout["bridges"]}
        if switch not in nodes:
            raise InputError(unknown("switch", switch, nodes))
        return nodes[switch]

    def legend(self) -> str:
        """What Mininet calls each host, and what it stands for."""
        hosts = (
            f"{each['node']:5} {each['ip']} on switch {quoted(each['switch'])}"
            + ("" if each["number"] else f", host {quoted(each['name'])}")
            + (f" in VLAN {each['vlan']}" if each["vlan"] else "")
            for each in self.layout["hosts"]
        )
        functions = (
            f"{each['node']:5} function {quoted(each['function'])} in {quoted(each['datacenter'])}"
            for each in self.layout["functions"]
        )
        return "\n".join([*hosts, *functions])

    def vsctl(self, *arguments: object) -> str:
        return self.switch_side.run("ovs-vsctl", *arguments)

    def ofctl(self, command: str, switch: str, *arguments: object, stdin: str = "") -> str:
        program = ("ovs-ofctl", "-O", "OpenFlow13")
        return self.switch_side.run(*program, command, self.bridge(switch), *arguments, stdin=stdin)

    def flows(self, switch: str) -> list[str]:
        """The switch's rules as sorted text, without counters or ages."""
        table = self.ofctl("dump-flows", switch, "--no-stats", "--no-names")
        return sorted(line.strip() for line in table.splitlines())

    def cut(self, first: str, second: str) -> None:
        """Take down the link between two switches."""
        self._set_ports(self._find_link(first, second)["ends"], "down")

    def silence(self, first: str, second: str) -> None:
        """The link drops everything, and its ports stay up."""
        self._tc(shaping.silence(self._find_link(first, second)))

    def restore(self, first: str, second: str) -> None:
        """Undoes `cut` and `silence`."""
        link = self._find_link(first, second)
        device = interface_name(**link["ends"][0])
        if shaping.SILENT in self.switch_side.run("tc", "qdisc", "show", "dev", device, "root"):
            self._tc(shaping.reshape(link))
        self._set_ports(link["ends"], "up")

    def stop_switch(self, switch: str) -> None:
        """As Mininet's `switch stop`: it forwards nothing, and its neighbours' ports stay up."""
        self.vsctl("--if-exists", "del-br", self.bridge(switch))

    def disconnect_switch(self, switch: str) -> None:
        """The switch loses its controller, and goes on forwarding."""
        self._set_controller_port(switch, _CLOSED_PORT)

    def start_switch(self, switch: str) -> None:
        """Undoes `stop_switch`, after which it has no rules, and `disconnect_switch`."""
        if self._is_switch_running(switch):
            self._set_controller_port(switch, RELAY_PORT)
        else:
            self.mininet(f"switch {self.bridge(switch)} start\n")

    def restart_switch(self, switch: str) -> None:
        """The switch loses its rules and its connection, then connects again."""
        self.stop_switch(switch)
        self.start_switch(switch)

    def stop_host(self, name: str) -> None:
        """Take down a host's link."""
        self._set_ports([self._find_host(name)["port"]], "down")

    def start_host(self, name: str) -> None:
        self._set_ports([self._find_host(name)["port"]], "up")

    def stop_function(self, datacenter: str, function: str) -> None:
        """Take down a function host's links."""
        self._set_ports(self._find_function(datacenter, function)["ports"], "down")

    def start_function(self, datacenter: str, function: str) -> None:
        self._set_ports(self._find_function(datacenter, function)["ports"], "up")

    def kill_programs(self, datacenter: str, function: str) -> int:
        """Kill what runs on a function host, and say how many processes that was."""
        shell = self.function_host(datacenter, function).pid
        namespace, programs = self.sandbox.path(f"/proc/{shell}/ns/net").readlink(), []
        for process in self.sandbox.path("/proc").glob("[0-9]*"):
            with suppress(OSError):  # Processes end while the table is read.
                if (process / "ns/net").readlink() == namespace:
                    programs.append(int(process.name))
        # The agent enters the namespace now and then.
        programs = [pid for pid in programs if pid not in (shell, self._agent_pid)]
        self._signal("KILL", programs)
        return len(programs)

    def stop_agent(self) -> None:
        """The function agent answers nothing, until `start_agent`. Functions go on working."""
        self._signal("STOP", [self._agent_pid])

    def start_agent(self) -> None:
        self._signal("CONT", [self._agent_pid])

    @contextmanager
    def frozen(self) -> Iterator[None]:
        """All switches keep their connections open, but answer nothing."""
        daemon = int(self.sandbox.path(OVS_PID_FILE).read_text())
        self._signal("STOP", [daemon])
        try:
            yield
        finally:
            self._signal("CONT", [daemon])

    def mininet(self, script: str) -> str:
        """What Mininet's prompt answers to these lines."""
        with TemporaryFile("w+") as lines, TemporaryFile("w+") as answer:
            lines.write(script)
            lines.seek(0)
            self.prompt([lines.fileno(), answer.fileno(), answer.fileno()])
            answer.seek(0)
            return answer.read()

    def prompt(self, streams: Sequence[int] = (0, 1, 2)) -> None:
        """Run Mininet's prompt on these input, output and error streams, until it ends."""
        with socket.socket(socket.AF_UNIX) as connection:
            connection.connect(str(self.sandbox.path(PROMPT_SOCKET)))
            socket.send_fds(connection, [b"."], streams)
            while True:
                try:
                    connection.recv(1)
                    return
                except KeyboardInterrupt:
                    connection.send(b".")

    def _ask_agent(self, question: bytes) -> Any:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.connect(str(self.sandbox.path(AGENT_SOCKET)))
            connection.sendall(question)
            with connection.makefile() as stream:
                reply = json.load(stream)
        if "error" in reply:
            raise TollwayError(reply["error"])
        return reply["answer"]

    def _find_host(self, name: str) -> HostLayout:
        hosts = {each["name"]: each for each in self.layout["hosts"]}
        if name in hosts:
            return hosts[name]
        there = [each for each in hosts.values() if each["switch"] == name]
        if len(there) > 1:
            names = quoted([each["name"] for each in there])
            raise InputError(f"switch {quoted(name)} has several hosts; name one of {names}")
        if not there:
            raise InputError(unknown("host", name, hosts))
        return there[0]

    def _find_function(self, datacenter: str, function: str) -> FunctionLayout:
        functions = self.layout["functions"]
        offered = {each["function"]: each for each in functions if each["datacenter"] == datacenter}
        if not offered:
            datacenters = (each["datacenter"] for each in functions)
            raise InputError(unknown("data centre", datacenter, datacenters))
        if function not in offered:
            raise InputError(f"{quoted(datacenter)}: {unknown('function', function, offered)}")
        return offered[function]

    def _find_link(self, first: str, second: str) -> LinkLayout:
        nodes = {self.bridge(first), self.bridge(second)}
        for link in self.layout["links"]:
            if {end["node"] for end in link["ends"]} == nodes:
                return link
        raise InputError(f"no link joins {quoted(first)} and {quoted(second)}")

    def _is_switch_running(self, switch: str) -> bool:
        return self.bridge(switch) in self.vsctl("list-br").split()

    def _set_controller_port(self, switch: str, first_port: int) -> None:
        if not self._is_switch_running(switch):
            raise InputError(f"switch {quoted(switch)} is stopped")
        bridge = self.bridge(switch)
        address = self.vsctl("get-controller", bridge).split()[0].rpartition(":")[0]
        records = self.vsctl("get", "Bridge", bridge, "controller").strip("[]\n").split(", ")
        for port, record in enumerate(records, first_port):
            self.vsctl("set", "Controller", record, f'target="{address}:{port}"')

    def _set_ports(self, ports: Iterable[NodePort], state: str) -> None:
        lines = "".join(f"link set {interface_name(**port)} {state}\n" for port in ports)
        self.switch_side.run("ip", "-batch", "-", stdin=lines)

    def _tc(self, lines: Iterable[str]) -> None:
        self.switch_side.run("tc", "-batch", "-", stdin="\n".join(lines) + "\n")

    def _signal(self, name: str, pids: Sequence[int]) -> None:
        """`pids` are as numbered inside the sandbox. One that has just ended is no error."""
        if pids:
            self.switch_side.run("sh", "-c", f'kill -{name} "$@"', "sh", *pids, check=False)
