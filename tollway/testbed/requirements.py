"""What a machine needs to run a testbed, and how to get what it lacks."""

import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from tollway.errors import TollwayError

UNSHARE = ("unshare", "--net", "--mount", "--pid", "--fork", "--mount-proc", "--kill-child")

PACKAGES = {
    "mininet": ("mnexec",),
    "openvswitch-switch": ("ovs-vswitchd", "ovsdb-server", "ovs-vsctl", "ovs-ofctl"),
    "nftables": ("nft",),
    "ethtool": ("ethtool",),
    "iproute2": ("ip", "tc"),
    "net-tools": ("ifconfig",),
    "util-linux": ("unshare", "nsenter"),
}
"""Debian's and Ubuntu's packages, with the programs that the testbed runs from each."""

_EXTRAS = (
    ("ryu", "for --framework ryu", "run `make ryu` in the checkout"),
    ("distributed", "for sweep --scheduler", "run `pip install 'dask[distributed]'`"),
    ("topohub", "for import topohub:NAME", "run `pip install topohub`"),
)


class Finding(NamedTuple):
    subject: str
    ok: bool
    detail: str
    remedy: str | None = None


def search_path() -> str:
    """With the administrator's folders, which Debian leaves out for other users and for `su`."""
    return os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin", "/sbin"])


def examine() -> list[Finding]:
    if sys.platform != "linux":
        remedy = "use a Debian or Ubuntu machine, or a virtual one"
        return [Finding("Linux", False, f"Mininet does not run on {sys.platform}", remedy)]
    findings = [_root(), *map(_package, PACKAGES), _mininet_library()]
    if os.geteuid() == 0 and shutil.which("unshare", path=search_path()):
        findings.append(_namespaces())
    return [*findings, _datapath()]


def examine_extras() -> list[Finding]:
    return [
        Finding(module, True, use) if find_spec(module) else Finding(module, False, use, remedy)
        for module, use, remedy in _EXTRAS
    ]


def obstacle() -> str | None:
    """Why a testbed cannot run here, with the remedies; None if it can."""
    lines = [f"{each.detail}: {each.remedy}" for each in examine() if not each.ok]
    return "\n  ".join(["Mininet cannot run here.", *lines]) if lines else None


def require_root() -> None:
    if sys.platform != "linux" or os.geteuid():
        raise TollwayError(obstacle())


def _root() -> Finding:
    if os.geteuid() == 0:
        return Finding("root", True, "running as root")
    program = Path(sys.executable).with_name("tollway")
    return Finding("root", False, "it needs root", f"run it as `sudo {program} ...`")


def _package(name: str) -> Finding:
    missing = [each for each in PACKAGES[name] if not shutil.which(each, path=search_path())]
    if missing:
        remedy = f"run `sudo apt-get install {name}`"
        return Finding(name, False, f"{missing[0]} is not installed", remedy)
    return Finding(name, True, ", ".join(PACKAGES[name]))


def _mininet_library() -> Finding:
    if find_spec("mininet"):
        return Finding("Mininet for Python", True, "installed")
    remedy = "run `pip install mininet setuptools` in this environment"
    return Finding("Mininet for Python", False, "Python cannot import mininet", remedy)


def _namespaces() -> Finding:
    trial = subprocess.run(
        [*UNSHARE, "true"], capture_output=True, text=True, env={"PATH": search_path()}
    )
    if trial.returncode:
        detail = f"namespaces cannot be made ({trial.stderr.strip()})"
        return Finding("namespaces", False, detail, "if this is a container, make it privileged")
    return Finding("namespaces", True, "network, mount and process")


def _datapath() -> Finding:
    if Path("/sys/module/openvswitch").exists():
        return Finding("datapath", True, "the kernel's")
    if Path("/dev/net/tun").exists():
        return Finding("datapath", True, "userspace, unless the openvswitch module can be loaded")
    detail = "there is neither the openvswitch module nor /dev/net/tun"
    return Finding("datapath", False, detail, "run `sudo modprobe openvswitch` or `modprobe tun`")
