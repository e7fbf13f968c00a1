"""A running testbed, as seen from outside its namespaces."""

import json
import socket
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from tempfile import TemporaryFile
from typing import Any

from tollway.errors import InputError, TollwayError, quoted, unknown
from tollway.testbed.hosts import Host, Sandbox
from tollway.testbed.layout import Description, HostLayout, Layout, NodePort, interface_name
from tollway.testbed.paths import AGENT_SOCKET, DESCRIPTION_FILE, OVS_PID_FILE, PROMPT_SOCKET


class Testbed:
    """Switches, data centres and functions go by their names in the scenario."""

    __test__ = False  # Its name would make pytest collect it.

    def __init__(self, pid: int) -> None:
        self.sandbox = Sandbox(pid)
        self._description: Description = json.loads(self.sandbox.path(DESCRIPTION_FILE).read_text())
        self.layout: Layout = self._description["layout"]
        self.name = self.layout["name"]
        self.datapath = "kernel" if self._description["datapath"] == "kernel" else "userspace"
        self.switch_side = Host(self.sandbox, 1, "127.0.0.1", "127.0.0.1", "lo")
        """The namespace of Open vSwitch and of the switches' interfaces."""

    def host(self, switch: str) -> Host:
        hosts = {each["place"]: each for each in self.layout["hosts"] if not each["function"]}
        if switch not in hosts:
            raise InputError(unknown("switch", switch, hosts))
        return self._host(hosts[switch])

    def function_hosts(self) -> dict[tuple[str, str], Host]:
        """By data centre and function."""
        return {
            (machine["place"], machine["function"]): self._host(machine)
            for machine in self.layout["hosts"]
            if machine["function"]
        }

    def function_host(self, datacenter: str, function: str) -> Host:
        hosts = self.function_hosts()
        offered = [name for place, name in hosts if place == datacenter]
        if not offered:
            raise InputError(unknown("data centre", datacenter, (place for place, _ in hosts)))
        if function not in offered:
            raise InputError(f"{quoted(datacenter)}: {unknown('function', function, offered)}")
        return hosts[datacenter, function]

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
        return "\n".join(
            f"{each['node']:5} function {quoted(each['function'])} in {quoted(each['place'])}"
            if each["function"]
            else f"{each['node']:5} {each['ip']} on switch {quoted(each['place'])}"
            for each in self.layout["hosts"]
        )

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
        self._set_link(first, second, "down")

    def restore(self, first: str, second: str) -> None:
        self._set_link(first, second, "up")

    def restart_switch(self, switch: str) -> None:
        """The switch loses its rules and its connection, then connects again."""
        node = self.bridge(switch)
        self.mininet(f"switch {node} stop\nswitch {node} start\n")

    @contextmanager
    def frozen(self) -> Iterator[None]:
        """All switches keep their connections open, but answer nothing."""
        daemon = int(self.sandbox.path(OVS_PID_FILE).read_text())
        self.switch_side.run("sh", "-c", f"kill -STOP {daemon}")
        try:
            yield
        finally:
            self.switch_side.run("sh", "-c", f"kill -CONT {daemon}")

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

    def _host(self, machine: HostLayout) -> Host:
        interface = interface_name(NodePort(node=machine["node"], port=0))
        pid = self._description["pids"][machine["node"]]
        return Host(self.sandbox, pid, machine["ip"], machine["mirror_ip"], interface)

    def _ask_agent(self, question: bytes) -> Any:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.connect(str(self.sandbox.path(AGENT_SOCKET)))
            connection.sendall(question)
            with connection.makefile() as stream:
                reply = json.load(stream)
        if "error" in reply:
            raise TollwayError(reply["error"])
        return reply["answer"]

    def _set_link(self, first: str, second: str, state: str) -> None:
        nodes = {self.bridge(first), self.bridge(second)}
        for ends in self.layout["links"]:
            if {end["node"] for end in ends} == nodes:
                lines = "".join(f"link set {interface_name(end)} {state}\n" for end in ends)
                self.switch_side.run("ip", "-batch", "-", stdin=lines)
                return
        raise InputError(f"no link joins {quoted(first)} and {quoted(second)}")
