"""Finding the testbeds that run on this machine. The process table is the only register."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from tollway.errors import InputError, TollwayError, quoted
from tollway.testbed.handle import Testbed
from tollway.testbed.layout import SANDBOX_MODULE
from tollway.testbed.requirements import require_root


def sandbox_pids(parent: int | None = None) -> Iterator[int]:
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):  # Processes end while the table is read.
            if SANDBOX_MODULE.encode() not in (process / "cmdline").read_bytes().split(b"\0"):
                continue
            rows = map(str.split, (process / "status").read_text().splitlines())
            status = {row[0]: row[-1] for row in rows}
            # Whoever can start a process can name it like a sandbox, so trust only root's.
            is_sandbox = status["NSpid:"] == "1" and process.stat().st_uid == 0
            if is_sandbox and parent in (None, int(status["PPid:"])):
                yield int(process.name)


def running_testbeds() -> list[Testbed]:
    testbeds = []
    for pid in sandbox_pids():
        # It may be starting, have just stopped, or belong to another release of Tollway.
        with suppress(OSError, KeyError):
            testbeds.append(Testbed(pid))
    return testbeds


def find_testbed(choice: str | None = None) -> Testbed:
    """The testbed with this name or process id or, without a choice, the only one."""
    require_root()
    running = running_testbeds()
    if not running:
        raise TollwayError("no testbed is running; start one with `tollway testbed up SCENARIO`")
    chosen = [each for each in running if choice in (None, each.name, str(each.sandbox.pid))]
    if len(chosen) == 1:
        return chosen[0]
    problem = "several testbeds are running" if chosen else f"no testbed is named {quoted(choice)}"
    lines = [f"  {each.name}  id {each.sandbox.pid}  {each.url or ''}" for each in running]
    raise InputError("\n".join([f"{problem}; choose one with --testbed NAME or ID:", *lines]))
