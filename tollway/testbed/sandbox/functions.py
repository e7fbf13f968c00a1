"""Runs the function agent, and tells callers outside the sandbox what it sees."""

import json
import socket
from contextlib import suppress

from tollway.controller.openflow.transport.tls import Tls
from tollway.errors import TollwayError
from tollway.testbed.functions.agent import FunctionAgent
from tollway.testbed.functions.hosts import set_up_hosts
from tollway.testbed.plan import RELAY_PORT, TLS_FILES, Order
from tollway.topology.scenario import Scenario


def start_agent(order: Order, pids: dict[str, int]) -> FunctionAgent:
    scenario = Scenario.model_validate_json(order["scenario"])
    set_up_hosts(scenario, pids)
    tls = Tls(*TLS_FILES) if order["tls"] else None
    target = f"{'ssl' if tls else 'tcp'}:127.0.0.1:{RELAY_PORT}"
    agent = FunctionAgent(scenario, pids, controller=target, tls=tls)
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
    except TollwayError as error:
        return {"error": str(error)}
