"""One data centre's function hosts on a real machine, as `tollway agent` runs them.

Each host is a network namespace with a macvlan on one of the machine's interfaces, so the machine's
own settings are never changed. This module runs the agent in a PID namespace whose first process
ends when its owner does, however that dies. The kernel then removes all the rest.
"""

import json
import logging
import os
import resource
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from tollway.controller.agent_secrets import Identity
from tollway.controller.logs import logging_to_stderr
from tollway.controller.openflow.transport.tls import Tls
from tollway.errors import InputError, TollwayError, quoted, unknown
from tollway.testbed.functions.agent import FunctionAgent
from tollway.testbed.functions.cgroups import NOWHERE, Subtree, own_subtree
from tollway.testbed.functions.kinds import load_kinds
from tollway.testbed.functions.node import Node, new_node, run
from tollway.testbed.requirements import UNSHARE, agent_obstacle, search_path
from tollway.topology.addressing import FUNCTION_MAC
from tollway.topology.inventory import Inventory
from tollway.topology.scenario import Scenario

log = logging.getLogger("tollway.agent")

_INTERFACE = "tollway0"
_READY = "ready\n"
_HANDOVER_SECONDS = 5
"""How long the kernel may take to remove the macvlan of an agent that has just been killed."""
_STOP_SECONDS = 30
# The shell is the first process, so that it reaps what the programs leave behind.
_IN_PID_NAMESPACE = (*(word for word in UNSHARE if word != "--net"), "sh", "-c", '"$@"; exit', "sh")


def check_functions(inventory: Inventory, datacenter: str, interfaces: Mapping[str, str]) -> None:
    """Each function that needs a host in this data centre must have an interface of its own."""
    names = [each.name for each in inventory.scenario.datacenters]
    if datacenter not in names:
        raise InputError(f"--datacenter: {unknown('data centre', datacenter, names)}")
    offered = {
        function: attachment
        for (place, function), attachment in inventory.attachments.items()
        if place == datacenter and attachment.mode == "agent"
    }
    if not offered:
        raise InputError(f"--datacenter: {quoted(datacenter)} has no function without `attach`")
    for function in interfaces.keys() - offered.keys():
        raise InputError(f"--interface: {unknown('function', function, offered)}")
    for function, attachment in offered.items():
        if function not in interfaces:
            raise InputError(
                f"--interface: name the one for {quoted(function)}, which is cabled to port "
                f"{attachment.ports[0]} of {quoted(attachment.switch)}"
            )
    if len(set(interfaces.values())) < len(interfaces):
        raise InputError("--interface: each function needs an interface of its own")


def _check_machine(interfaces: Mapping[str, str]) -> None:
    if reason := agent_obstacle():
        raise TollwayError(reason)
    links = {link["ifname"]: link for link in json.loads(run(["ip", "-json", "link"]))}
    for name in interfaces.values():
        if name not in links:
            raise InputError(f"--interface: {unknown('interface', name, links)}")
        if links[name]["link_type"] != "ether" or "master" in links[name]:
            raise InputError(f"--interface: {quoted(name)} must be Ethernet, and in no bridge")
        if "UP" not in links[name]["flags"]:
            raise InputError(f"--interface: {quoted(name)} is down; run `ip link set {name} up`")


@contextmanager
def start_agent(
    scenario: Scenario,
    identity: Identity,
    interfaces: Mapping[str, str],
    controllers: Sequence[str],
    tls: Tls | None,
    log_level: str,
) -> Iterator["subprocess.Popen[str]"]:
    """`interfaces` are the machine's, by function. Gives the process once every host runs."""
    os.environ["PATH"] = search_path()
    load_kinds(scenario)
    if tls:
        tls.context(server=False)  # Says which file cannot be used.
    _check_machine(interfaces)
    has_processes = any(each.name == identity.datacenter for each, _ in scenario.real_instances())
    with own_subtree() if has_processes else nullcontext(NOWHERE) as cgroups:
        given = {
            "scenario": scenario.model_dump_json(),
            "identity": asdict(identity),
            "interfaces": interfaces,
            "controllers": controllers,
            "tls": tls and [each and str(each) for each in tls],
            "cgroups": cgroups,
            "log_level": log_level,
        }
        process = subprocess.Popen(
            [*_IN_PID_NAMESPACE, sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            pass_fds=list(cgroups.folders.values()),
            start_new_session=True,  # Ctrl-C is for the owner, which then closes the input.
        )
        assert process.stdin and process.stdout
        try:
            with suppress(BrokenPipeError):
                print(json.dumps(given), file=process.stdin, flush=True)
            if (outcome := process.stdout.readline()) != _READY:
                raise TollwayError(outcome + process.stdout.read() or "the agent could not start")
            yield process
        finally:
            with suppress(BrokenPipeError):
                process.stdin.close()
            process.stdout.close()
            with suppress(subprocess.TimeoutExpired):
                process.wait(_STOP_SECONDS)
            process.kill()


class _MacvlanNode(Node):
    def finish_checksums(self, interface: str) -> None:
        """A macvlan leaves that to the interface below it, and ethtool cannot change this."""
        if interface != self.interface:
            super().finish_checksums(interface)


@contextmanager
def _node_on(interface: str) -> Iterator[Node]:
    """Frames to the function hosts' address go to the node, and all others stay the machine's."""
    with new_node(_INTERFACE) as node:
        link = ["link", interface, "name", _INTERFACE, "netns", str(node.pid), "up"]
        kind = ["address", FUNCTION_MAC, "type", "macvlan", "mode", "private"]
        deadline = time.monotonic() + _HANDOVER_SECONDS
        while True:
            try:
                run(["ip", "link", "add", *link, *kind])
                break
            except TollwayError as error:
                if "in use" not in str(error):
                    raise TollwayError(f"cannot put a macvlan on {interface}: {error}") from None
                if time.monotonic() > deadline:
                    raise TollwayError(f"another agent uses the interface {interface}") from None
                time.sleep(0.1)
        try:
            yield _MacvlanNode(node.pid, _INTERFACE)
        finally:
            with suppress(TollwayError):  # The kernel would do it too, but only a moment later.
                node.ip([f"link delete {_INTERFACE}"])


@contextmanager
def _running(given: Mapping[str, Any]) -> Iterator[None]:
    inventory = Inventory(Scenario.model_validate_json(given["scenario"]))
    identity, cgroups = Identity(**given["identity"]), Subtree(*given["cgroups"])
    tls = given["tls"] and Tls(*(each and Path(each) for each in given["tls"]))
    if cgroups.problem:
        log.warning("%s", cgroups.problem)
    with ExitStack() as stack:
        nodes = {
            (identity.datacenter, function): stack.enter_context(_node_on(interface))
            for function, interface in given["interfaces"].items()
        }
        agent = FunctionAgent(inventory, nodes, {}, given["controllers"], tls, identity, cgroups)
        agent.start()
        stack.callback(agent.stop)
        yield


def _main() -> None:
    given = json.loads(sys.stdin.readline())
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most_files, 65_536), most_files))
    outcome = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # A user's kind may print.
    with logging_to_stderr(given["log_level"]), ExitStack() as stack:
        with suppress(BrokenPipeError), outcome:
            try:
                stack.enter_context(_running(given))
            except (TollwayError, OSError) as error:
                outcome.write(str(error))
                return
            outcome.write(_READY)
        sys.stdin.read()


if __name__ == "__main__":
    _main()
