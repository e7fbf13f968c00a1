"""Runs the function agent, and tells callers outside the sandbox what it sees."""

import json
import os
import socket
from contextlib import suppress

from tollway.controller.functions import AGENT_PORT_MAC
from tollway.controller.openflow.transport.tls import Tls
from tollway.testbed.functions.agent import FunctionAgent
from tollway.testbed.functions.cgroups import Subtree
from tollway.testbed.functions.node import Node
from tollway.testbed.layout import TLS_FILES, Description, interface_name
from tollway.topology.inventory import Inventory


def start_agent(
    inventory: Inventory,
    description: Description,
    relay_ports: range,
    secure: bool,
    cgroups: Subtree,
) -> FunctionAgent:
    def node(name: str) -> Node:
        return Node(description["pids"][name], interface_name(name))

    layout = description["layout"]
    end_hosts = {each["name"]: node(each["node"]) for each in layout["hosts"]}
    own = [each for each in layout["functions"] if each["mode"] == "agent"]
    nodes = {(each["datacenter"], each["function"]): node(each["node"]) for each in own}
    ports = (interface_name(port["node"], port["port"]) for each in own for port in each["ports"])
    Node(os.getpid(), "lo").ip(f"link set {port} address {AGENT_PORT_MAC}" for port in ports)
    targets = [f"{'ssl' if secure else 'tcp'}:127.0.0.1:{port}" for port in relay_ports]
    agent = FunctionAgent(
        inventory, nodes, end_hosts, targets, Tls(*TLS_FILES) if secure else None, cgroups=cgroups
    )
    agent.start()
    return agent


def serve(listener: socket.socket, agent: FunctionAgent) -> None:
    while True:
        caller, _ = listener.accept()
        with caller, suppress(OSError):
            caller.settimeout(5)  # A silent caller would hold up all others.
            caller.sendall(json.dumps(_answer(caller.recv(64), agent)).encode())


def _answer(question: bytes, agent: FunctionAgent) -> dict[str, object]:
    if question == b"connected":
        return {"answer": agent.connected}
    try:
        return {"answer": [status._asdict() for status in agent.status()]}
    except OSError as error:
        return {"error": f"the counters cannot be read: {error}"}
