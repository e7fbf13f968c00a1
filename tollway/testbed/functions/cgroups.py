"""Limits on the CPU and the memory of instances, with version 1 or 2 of Linux's control groups.

Run as a script, this file is the keeper: it makes a subtree, and removes it when its input closes,
which happens however its owner dies. It imports nothing of Tollway's, so that it starts quickly.
"""

import fcntl
import json
import os
import re
import signal
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path
from tempfile import mkdtemp
from typing import NamedTuple

_PREFIX = "tollway-instances-"
_UNIFIED = "unified"
_CONTROLLERS = ("cpu", "cpuacct", "memory")
_PERIOD_MICROSECONDS = 20_000
"""Short, because packets wait for the rest of a period once the quota is used up."""
_LEAST_QUOTA, _LONGEST_PERIOD = 1_000, 1_000_000
_REMOVAL_SECONDS = 30
_numbers = count(1)


class Subtree(NamedTuple):
    """Where instances get their cgroups. Without `folders` they have no limits."""

    folders: Mapping[str, int] = {}
    """Open descriptors by controller, since a testbed's own /sys hides the folders."""
    problem: str | None = None

    def add(self) -> "Cgroup | None":
        name = str(next(_numbers))
        paths = {
            controller: Path(f"/proc/{os.getpid()}/fd/{descriptor}", name)
            for controller, descriptor in self.folders.items()
        }
        return Cgroup(paths) if paths else None


NOWHERE = Subtree()


class Cgroup:
    """One instance's. In version 1 that is a folder for each controller, unless they share one."""

    def __init__(self, folders: Mapping[str, Path]) -> None:
        self._is_unified = _UNIFIED in folders
        self._folders = set(folders.values())
        self._cpu, self._usage, self._memory = (
            folders.get(name) or folders[_UNIFIED] for name in _CONTROLLERS
        )
        for folder in self._folders:
            folder.mkdir(exist_ok=True)

    @property
    def prefix(self) -> list[str]:
        """A command that joins, and then becomes the command after it. No shell reads that one."""
        # A thread that moves itself by `tasks` spares the kernel a lock that takes milliseconds.
        name = "cgroup.procs" if self._is_unified else "tasks"
        joins = "".join(f"echo 0 >{folder / name} && " for folder in self._folders)
        return ["sh", "-c", f'{joins}exec "$@"', "sh"]

    def limit_cpu(self, cores: float) -> None:
        cores = min(max(cores, _LEAST_QUOTA / _LONGEST_PERIOD), os.cpu_count() or 1)
        period = max(_PERIOD_MICROSECONDS, round(_LEAST_QUOTA / cores))
        quota = max(round(cores * period), _LEAST_QUOTA)
        _set_weight(self._cpu, cores)  # On a machine that is too busy, all lose the same part.
        if self._is_unified:
            (self._cpu / "cpu.max").write_text(f"{quota} {period}")
            return
        (self._cpu / "cpu.cfs_quota_us").write_text("-1")
        (self._cpu / "cpu.cfs_period_us").write_text(str(period))
        with suppress(OSError):  # Version 1 refuses more than an ancestor has, whose limit holds.
            (self._cpu / "cpu.cfs_quota_us").write_text(str(quota))

    def limit_memory(self, size: int | None) -> None:
        """In bytes, with no swap beside them. Version 1 raises `OSError` if more are in use."""
        size = size and min(size, 2**62)
        if self._is_unified:
            (self._memory / "memory.oom.group").write_text("1")
            with suppress(FileNotFoundError, PermissionError):  # The kernel may not count swap.
                (self._memory / "memory.swap.max").write_text("0" if size else "max")
            (self._memory / "memory.max").write_text(str(size or "max"))
        else:
            (self._memory / "memory.swappiness").write_text("0")
            (self._memory / "memory.limit_in_bytes").write_text(str(size or -1))

    def cpu_seconds(self) -> float:
        if self._is_unified:
            return _read_key(self._usage / "cpu.stat", "usage_usec") / 1e6
        return int((self._usage / "cpuacct.usage").read_text()) / 1e9

    def memory_bytes(self) -> int:
        name = "memory.current" if self._is_unified else "memory.usage_in_bytes"
        return int((self._memory / name).read_text())

    def memory_kills(self) -> int:
        name = "memory.events" if self._is_unified else "memory.oom_control"
        return _read_key(self._memory / name, "oom_kill")

    def remove(self) -> None:
        """With every process in it, also those that have left the program's process group."""
        for folder in self._folders:
            _remove(folder)


@contextmanager
def own_subtree() -> Iterator[Subtree]:
    """It lasts no longer than this process, and takes the processes in it along."""
    command, pipe = [sys.executable, "-I", "-S", __file__], subprocess.PIPE
    with ExitStack() as stack:
        keeper = subprocess.Popen(command, stdin=pipe, stdout=pipe, start_new_session=True)
        stack.enter_context(keeper)
        assert keeper.stdout
        paths, problem = json.loads(keeper.stdout.readline())
        opened = {path: os.open(path, os.O_PATH) for path in set(paths.values())}
        for descriptor in opened.values():
            stack.callback(os.close, descriptor)
        notice = f"Instances run without limits on CPU and memory, since {problem}."
        yield Subtree({name: opened[path] for name, path in paths.items()}, problem and notice)


def find_parents(mountinfo: str, membership: str) -> dict[str, Path]:
    """Where to put a subtree, given the files `mountinfo` and `cgroup` of /proc/self."""
    own = {
        controller: path
        for _, names, path in (line.split(":", 2) for line in membership.splitlines())
        for controller in (names or _UNIFIED).split(",")
    }
    found: dict[str, tuple[Path, Path]] = {}
    for line in mountinfo.splitlines():
        mount, _, filesystem = line.partition(" - ")
        root, top = (
            re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), field)
            for field in mount.split()[3:5]
        )
        kind, *_, options = filesystem.split()
        for name in {"cgroup": options.split(","), "cgroup2": [_UNIFIED]}.get(kind, ()):
            if name in own and Path(own[name]).is_relative_to(root) and ".." not in own[name]:
                found[name] = Path(top), Path(top, Path(own[name]).relative_to(root))
    if found.keys() >= set(_CONTROLLERS):
        return {name: found[name][1] for name in _CONTROLLERS}
    if _UNIFIED not in found:
        raise OSError("no cgroups with the controllers `cpu` and `memory` are mounted")
    # A cgroup with processes, as ours is, cannot hand controllers down. Only the root is exempt.
    mounted, start = found[_UNIFIED]
    for folder in (start, *start.parents):
        if not folder.is_relative_to(mounted):
            break
        if {"cpu", "memory"} <= set((folder / "cgroup.subtree_control").read_text().split()):
            return {_UNIFIED: folder}
    raise OSError(f"no cgroup from {start} upwards has `cpu` and `memory` in its subtree_control")


def _keep() -> None:
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    with ExitStack() as stack:
        paths, problem = {}, None
        try:
            files = (Path("/proc/self", name).read_text() for name in ("mountinfo", "cgroup"))
            parents = find_parents(*files)
            made = {each: stack.enter_context(_subtree(each)) for each in set(parents.values())}
            if _UNIFIED in parents:
                (made[parents[_UNIFIED]] / "cgroup.subtree_control").write_text("+cpu +memory")
            quota = "cpu.max" if _UNIFIED in parents else "cpu.cfs_quota_us"
            if not any((folder / quota).exists() for folder in made.values()):
                raise OSError("this kernel lacks CONFIG_CFS_BANDWIDTH")
            # Otherwise all instances together would weigh no more than one other process.
            _set_weight(made[parents.get("cpu") or parents[_UNIFIED]], os.cpu_count() or 1)
            paths = {name: str(made[parent]) for name, parent in parents.items()}
        except OSError as error:
            problem = f"cgroups cannot be used here: {error}"
        print(json.dumps([paths, problem]), flush=True)
        sys.stdin.read()


@contextmanager
def _subtree(parent: Path) -> Iterator[Path]:
    """It is locked while it is in use. An empty one that is not has lost its keeper, and goes."""
    with ExitStack() as stack:
        with _locked(parent, wait=True):
            for earlier in parent.glob(f"{_PREFIX}*"):
                with suppress(OSError), _locked(earlier):
                    for each in (*earlier.glob("*/"), earlier):
                        each.rmdir()
            folder = Path(mkdtemp(prefix=_PREFIX, dir=parent))
            stack.enter_context(_locked(folder))
            stack.callback(_remove, folder)
        folder.chmod(0o755)
        yield folder


@contextmanager
def _locked(folder: Path, *, wait: bool = False) -> Iterator[None]:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        yield
    finally:
        os.close(descriptor)


def _remove(top: Path) -> None:
    """A cgroup can go only once its processes have, and they may be starting others."""
    deadline = time.monotonic() + _REMOVAL_SECONDS
    while True:
        for folder, _, _ in os.walk(top, topdown=False):
            with suppress(OSError):
                # A process of another PID namespace may be listed as 0, which means our own group.
                for pid in filter(None, map(int, Path(folder, "cgroup.procs").read_text().split())):
                    with suppress(ProcessLookupError):
                        os.kill(pid, signal.SIGKILL)
                Path(folder).rmdir()
        if not top.exists() or time.monotonic() > deadline:
            return
        time.sleep(0.01)


def _set_weight(folder: Path, processes: float) -> None:
    """Give a cgroup the claim on the CPU that so many ordinary processes have."""
    if (folder / "cpu.weight").exists():
        (folder / "cpu.weight").write_text(str(min(max(round(100 * processes), 1), 10_000)))
    else:
        (folder / "cpu.shares").write_text(str(min(max(round(1024 * processes), 2), 262_144)))


def _read_key(path: Path, key: str) -> int:
    return int(dict(line.split() for line in path.read_text().splitlines())[key])


if __name__ == "__main__":
    _keep()
