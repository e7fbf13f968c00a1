"""Finding a place for cgroups, and what this kernel then enforces.

`make test-kernel` runs these on version 2, whichever version the machine itself has.
"""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.testbed.support import wait_until
from tollway.testbed.functions.cgroups import find_parents, own_subtree

V1 = """\
30 25 0:26 / /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw
31 25 0:27 /docker/ab /sys/fs/cgroup/cpu,cpuacct rw shared:9 - cgroup cgroup rw,cpu,cpuacct
32 25 0:28 / /my\\040groups rw - cgroup cgroup rw,memory"""
OWNER = """
import subprocess, sys
from tollway.testbed.functions.cgroups import own_subtree
with own_subtree() as subtree:
    subprocess.run([*subtree.add().prefix, "sh", "-c", "setsid sleep 100 & echo $!"])
    sys.stdin.read()
"""


def test_in_version_1_the_subtree_goes_under_our_own_cgroups():
    found = find_parents(V1, "4:memory:/a:b\n2:cpu,cpuacct:/docker/ab/job\n0::/")
    shared = Path("/sys/fs/cgroup/cpu,cpuacct/job")
    assert found == {"cpu": shared, "cpuacct": shared, "memory": Path("/my groups/a:b")}


def test_in_version_2_it_goes_under_the_nearest_that_hands_both_controllers_down(tmp_path):
    handed_down = {"": "cpu io memory", "a": "cpu memory", "a/b": "memory pids", "a/b/own": ""}
    for name, controllers in handed_down.items():
        (tmp_path / name).mkdir(exist_ok=True)
        (tmp_path / name / "cgroup.subtree_control").write_text(controllers)
    mounts = f"30 25 0:26 / {tmp_path} rw - cgroup2 cgroup2 rw,nsdelegate"
    assert find_parents(mounts, "0::/a/b/own") == {"unified": tmp_path / "a"}
    with pytest.raises(OSError, match="subtree_control"):
        find_parents(mounts.replace(str(tmp_path), f"{tmp_path}/a/b"), "0::/own")
    with pytest.raises(OSError, match="are mounted"):
        find_parents(mounts, "0::/../outside")


@pytest.fixture
def subtree():
    with own_subtree() as made:
        if made.problem and not os.environ.get("TOLLWAY_KERNEL_TESTS"):
            pytest.skip(made.problem)
        yield made


def folders_of(subtree):
    return {Path(f"/proc/self/fd/{each}").readlink() for each in subtree.folders.values()}


@pytest.mark.mininet
def test_a_busy_process_is_held_to_its_quota_and_goes_with_its_cgroup(subtree):
    cgroup = subtree.add()
    cgroup.limit_cpu(0.02)
    with subprocess.Popen([*cgroup.prefix, "sh", "-c", "while :; do :; done"]) as busy:
        wait_until(cgroup.cpu_seconds)
        began, before = time.monotonic(), cgroup.cpu_seconds()
        wait_until(lambda: cgroup.cpu_seconds() > before + 0.05)
        # A loaded machine can only make this smaller.
        share = (cgroup.cpu_seconds() - before) / (time.monotonic() - began)
        cgroup.remove()
    assert share < 0.04 and busy.returncode == -signal.SIGKILL
    assert not [each for folder in folders_of(subtree) for each in folder.glob("*/")]


@pytest.mark.mininet
@pytest.mark.parametrize(("limit", "kills"), [(20_000_000, True), (None, False), (10**24, False)])
def test_a_process_is_killed_past_its_memory(subtree, limit, kills):
    cgroup = subtree.add()
    cgroup.limit_cpu(10**6)
    cgroup.limit_memory(limit)
    done = subprocess.run([*cgroup.prefix, sys.executable, "-I", "-S", "-c", "b'x' * 50_000_000"])
    assert (done.returncode, bool(cgroup.memory_kills())) == (-9 if kills else 0, kills)
    assert cgroup.memory_bytes() < 20_000_000


@pytest.mark.mininet
def test_after_kill_9_the_cgroups_go_with_their_processes_and_other_owners_keep_theirs(subtree):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", OWNER], **pipes) as owner:
        listed = Path(f"/proc/{int(owner.stdout.readline())}/cgroup").read_text()
        everyones = (each for own in folders_of(subtree) for each in own.parent.glob("tollway-*"))
        theirs = [each for each in everyones if each.name in listed]
        owner.kill()
    assert theirs
    wait_until(lambda: not any(map(Path.exists, theirs)))
    assert all(map(Path.exists, folders_of(subtree)))


@pytest.mark.mininet
def test_a_subtree_whose_keeper_was_killed_too_goes_at_the_next_start(subtree):
    abandoned = min(folders_of(subtree)).with_name(f"tollway-instances-test{os.getpid()}")
    (abandoned / "7").mkdir(parents=True)
    with own_subtree():
        assert not abandoned.exists()
