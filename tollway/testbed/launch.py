"""Starting a testbed, which lasts no longer than the process that starts it."""

import json
import os
import subprocess
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from tempfile import TemporaryFile
from typing import IO

from tollway.controller.openflow.transport.tls import Tls
from tollway.errors import InputError, TollwayError, quoted
from tollway.testbed.functions.cgroups import NOWHERE, own_subtree
from tollway.testbed.functions.kinds import load_kinds
from tollway.testbed.handle import Testbed
from tollway.testbed.layout import SANDBOX_MODULE, SandboxInput, lay_out
from tollway.testbed.lookup import sandbox_pids
from tollway.testbed.namespaces import own_namespace
from tollway.testbed.requirements import UNSHARE, obstacle, problems, search_path, try_features
from tollway.topology.inventory import Inventory
from tollway.topology.scenario import MAX_INSTANCES, Scenario

MAX_NODES = 2000
"""Each Mininet node takes a terminal, and Linux has only a few thousand."""
_STOP_SECONDS = 60
_BFD_MS = 50
_MOST_BFD_PER_SECOND = 4000


def check_testbed(scenario: Scenario) -> None:
    """Raise at once what would stop this scenario's testbed from starting here."""
    hosts = scenario.switches if scenario.hosts is None else scenario.hosts
    functions = sum(len(each.functions) for each in scenario.datacenters)
    nodes = len(scenario.switches) + len(hosts) + functions
    if nodes > MAX_NODES:
        raise InputError(
            f"a testbed has at most {MAX_NODES:,} switches, hosts and function hosts together, and "
            f"this scenario needs {nodes:,}; `tollway serve --dry-run` takes larger ones"
        )
    offers = (place.functions[function.name] for place, function in scenario.real_instances())
    if (preinstalled := sum(each.preinstalled for each in offers)) > MAX_INSTANCES:
        raise InputError(
            f"a testbed runs at most {MAX_INSTANCES:,} instances of `per_instance` programs, and "
            f"this scenario has {preinstalled:,} pre-installed"
        )
    for switch in scenario.switches:
        if switch.dpid == 0:
            raise InputError(f"switch {quoted(switch.name)}: Open vSwitch cannot have the dpid 0")
    load_kinds(scenario)
    if reason := obstacle():
        raise TollwayError(reason)


@contextmanager
def start_testbed(
    scenario: Scenario,
    controller: tuple[str, int] | list[tuple[str, int]],
    name: str = "testbed",
    url: str | None = None,
    tls: Tls | None = None,
    shape: bool = True,
    bfd_ms: int | None = 0,
) -> Iterator[Testbed]:
    """Build the scenario's network, with switches that call `controller`, or each of a list.

    The controller may come and go: the switches try again every second. `name` and the
    controller's REST `url` are for those who look for the testbed later. With `tls` the
    switches show its certificate, and trust its authority or else that same certificate.
    With `shape`, links have their stated capacity and delay. With `bfd_ms`, switches send BFD
    on their links at that interval.
    """
    check_testbed(scenario)
    if tls:
        tls.context(server=False)  # Says which file cannot be used.
    files = [tls.certificate, tls.key, tls.authority or tls.certificate] if tls else []
    inventory = Inventory(scenario)
    given = SandboxInput(
        name=name,
        url=url,
        controllers=controller if isinstance(controller, list) else [controller],
        layout=lay_out(inventory, shape, _usual_bfd_ms(scenario) if bfd_ms is None else bfd_ms),
        scenario=inventory.scenario.model_dump_json(),
        tls=[path.read_text() for path in files],
        cgroups=NOWHERE,
    )
    with (
        # From outside, since nothing in the sandbox lives to clean up after it.
        own_subtree() if scenario.real_instances() else nullcontext(NOWHERE) as cgroups,
        TemporaryFile() as errors,
        _unshare(errors, cgroups.folders.values()) as process,
    ):
        if not _build(process, {**given, "cgroups": cgroups}):
            errors.seek(0)
            reason = errors.read().decode(errors="replace").strip()
            lines = [f"the testbed could not start: {reason}", *problems(try_features())]
            raise TollwayError("\n  ".join(lines))
        testbed = Testbed(next(sandbox_pids(parent=process.pid)))
        try:
            yield testbed
        finally:
            testbed.sandbox.reap()


def _usual_bfd_ms(scenario: Scenario) -> int:
    """One daemon sends and reads the BFD of all switches, so a large network sends less often."""
    return max(_BFD_MS, 2 * len(scenario.links) * 1000 // _MOST_BFD_PER_SECOND)


@contextmanager
def _unshare(errors: IO[bytes], files: Iterable[int]) -> Iterator["subprocess.Popen[bytes]"]:
    with own_namespace("net").open("rb") as network, own_namespace("mnt").open("rb") as mounts:
        outer = [network.fileno(), mounts.fileno()]
        process = subprocess.Popen(
            # -P: a folder named `mininet` is common where Mininet users work.
            [*UNSHARE, sys.executable, "-P", "-m", SANDBOX_MODULE, *map(str, outer)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=errors,
            pass_fds=[*outer, *files],
            env={**os.environ, "PATH": search_path()},
            start_new_session=True,  # Ctrl-C is for the owner, which then closes the input.
        )
    try:
        yield process
    finally:
        # A suspended `testbed exec` holds on to its dead child, and with it the namespaces.
        with suppress(subprocess.TimeoutExpired):
            process.communicate(timeout=_STOP_SECONDS)


def _build(process: "subprocess.Popen[bytes]", given: SandboxInput) -> bool:
    assert process.stdin and process.stdout
    with suppress(BrokenPipeError):
        process.stdin.write(json.dumps(given).encode() + b"\n")
        process.stdin.flush()
    return b"ready\n" in process.stdout
