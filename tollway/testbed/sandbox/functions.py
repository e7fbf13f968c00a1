"""Runs the function agent, and tells callers outside the sandbox what it sees."""

import json
import socket
from contextlib import suppress

from tollway.controller.openflow.transport.tls import Tls
from tollway.testbed.functions.agent import FunctionAgent
from tollway.testbed.functions.node import Node
from tollway.testbed.layout import Description, interface_name
from tollway.testbed.paths import RELAY_PORT, TLS_FILES
from tollway.topology.inventory import Inventory


def start_agent(inventory: Inventory, description: Description, secure: bool) -> FunctionAgent:
    pids = description["pids"]
    nodes = {
        (each["datacenter"], each["function"]): Node(pids[node], interface_name(node))
        for each in description["layout"]["functions"]
        if each["mode"] == "agent" and (node := each["node"])
    }
    target = f"{'ssl' if secure else 'tcp'}:127.0.0.1:{RELAY_PORT}"
    agent = FunctionAgent(inventory, nodes, target, Tls(*TLS_FILES) if secure else None)
    agent.start()
    return agent


def serve(listener: socket.socket, agent: FunctionAgent) -> None:
    while True:
        caller, _ = listener.accept()
        with caller, suppress(OSError):
            caller.sendall(json.dumps(_answer(caller.recv(64), agent)).encode())


def _answer(question: bytes, agent: FunctionAgent) -> dict[str, object]:
    if question == b"connected":
        return {"answer": agent.connected}
    try:
        return {"answer": [status._asdict() for status in agent.status()]}
    except OSError as error:
        return {"error": f"the counters cannot be read: {error}"}
