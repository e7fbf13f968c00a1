"""The sandbox's first process. When it ends, the kernel removes everything that was made here.

It reads a `SandboxInput` from standard input. It ends when that input closes, which happens however
its owner dies. Standard output gets one line when the network is ready. Errors go to stderr.
"""

import json
import os
import resource
import signal
import socket
import sys
from collections.abc import Callable
from functools import partial

from tollway.errors import TollwayError
from tollway.testbed.functions.cgroups import Subtree
from tollway.testbed.functions.node import NO_IPV6, Node, run
from tollway.testbed.layout import (
    AGENT_SOCKET,
    DESCRIPTION_FILE,
    OVS_ENVIRONMENT,
    PROMPT_SOCKET,
    RELAY_PORT,
    RUN_FOLDER,
    Description,
    SandboxInput,
)
from tollway.testbed.namespaces import join
from tollway.testbed.sandbox import functions, openvswitch, prompt, relay
from tollway.testbed.sandbox.hosts import set_up_hosts
from tollway.testbed.sandbox.network import (
    build_network,
    drop_impossible_shaping,
    wait_for_bfd,
)
from tollway.topology.inventory import Inventory
from tollway.topology.scenario import Scenario


def main() -> None:
    if os.getpid() != 1:
        sys.exit("This module runs only inside a sandbox. Use `tollway testbed up`.")
    given: SandboxInput = json.loads(sys.stdin.buffer.readline())
    outer_namespaces = [int(descriptor) for descriptor in sys.argv[1:]]
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most_files, 65_536), most_files))
    os.environ.update(OVS_ENVIRONMENT)
    signal.signal(signal.SIGTERM, lambda *_: os._exit(1))
    connections = os.eventfd(0)
    for own_port, controller in enumerate(given["controllers"], RELAY_PORT):
        _fork_essential(partial(_run_relay, own_port, controller, outer_namespaces, connections))
    _fork_essential(lambda: _run_network(given, connections))
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # The kernel then reaps orphans for us.
    sys.stdin.buffer.read()


def _fork_essential(job: Callable[[], None]) -> None:
    """Run a job without which the testbed is of no use: when it ends, so does the sandbox."""

    def run_then_stop() -> None:
        try:
            job()
        except (TollwayError, OSError) as error:
            print(error, file=sys.stderr)
        except Exception as error:  # Mininet raises nothing more specific.
            print(f"{type(error).__name__}: {error}", file=sys.stderr)
        finally:
            sys.stderr.flush()
            os.kill(1, signal.SIGTERM)

    prompt.fork(run_then_stop)


def _run_relay(
    own_port: int, controller: tuple[str, int], outer_namespaces: list[int], connections: int
) -> None:
    run(["ip", "link", "set", "lo", "up"])
    listener = socket.create_server(("127.0.0.1", own_port), backlog=4096)
    for descriptor in outer_namespaces:
        join(descriptor)
    host, port = controller
    relay.serve(listener, (host, port), lambda: os.eventfd_write(connections, 1))


def _relay_ports(given: SandboxInput) -> range:
    return range(RELAY_PORT, RELAY_PORT + len(given["controllers"]))


def _run_network(given: SandboxInput, connections: int) -> None:
    run(["mount", "-n", "-t", "tmpfs", "-o", "mode=700", "tollway", "/run"])
    run(["mount", "-n", "-t", "sysfs", "sysfs", "/sys"])
    RUN_FOLDER.mkdir()
    Node(os.getpid(), "lo").sysctl(NO_IPV6)  # Or every switch's interface would solicit routers.
    layout, datapath = given["layout"], openvswitch.choose_datapath()
    notices = [*drop_impossible_shaping(layout), *filter(None, [given["cgroups"][1]])]
    openvswitch.start(given["tls"])
    network = build_network(layout, datapath, _relay_ports(given), secure=bool(given["tls"]))
    _fork_essential(lambda: openvswitch.keep_redialling_quick(connections))
    if datapath == "user":
        openvswitch.accept_small_fragments()
        _fork_essential(openvswitch.keep_userspace_datapath_tuned)
    listener = socket.create_server(str(PROMPT_SOCKET), family=socket.AF_UNIX)
    description = Description(
        name=given["name"],
        url=given["url"],
        layout=layout,
        datapath=datapath,
        pids={host.name: host.pid for host in network.hosts},
        agent_pid=0,
        notices=notices,
    )
    # Apart, because the agent has threads and the prompt forks.
    _fork_essential(lambda: _run_functions(given, description))
    prompt.serve(listener, network)


def _run_functions(given: SandboxInput, description: Description) -> None:
    scenario = Scenario.model_validate_json(given["scenario"])
    inventory = Inventory(scenario)
    layout, pids = description["layout"], description["pids"]
    set_up_hosts(layout, pids)
    agent = functions.start_agent(
        inventory, description, _relay_ports(given), bool(given["tls"]), Subtree(*given["cgroups"])
    )
    wait_for_bfd(description["layout"])
    description["agent_pid"] = os.getpid()
    listener = socket.create_server(str(AGENT_SOCKET), family=socket.AF_UNIX)
    unfinished = DESCRIPTION_FILE.with_suffix(".new")
    unfinished.write_text(json.dumps(description))
    unfinished.rename(DESCRIPTION_FILE)
    print("ready", flush=True)
    functions.serve(listener, agent)


main()
