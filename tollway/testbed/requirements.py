"""What a machine needs to run a testbed, and how to get what it lacks."""

import os
import shutil
import socket
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from tollway.errors import TollwayError
from tollway.testbed.hosts import deepen_queue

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


_TUN = Path("/dev/net/tun")
_VETH = "ip link add one type veth peer name other"


def _nft(family: str, chain: str, rule: str) -> str:
    return f"nft 'table {family} trial {{ chain trial {{ type {chain} priority 0; {rule}; }}; }}'"


_FEATURES = (
    ("veth", "CONFIG_VETH", _VETH),
    ("nf_tables", "CONFIG_NF_TABLES_IPV4", _nft("ip", "filter hook forward", "counter")),
    (
        "nft_fwd_netdev",
        "CONFIG_NFT_FWD_NETDEV",
        f"{_VETH} && " + _nft("netdev", 'filter hook ingress device "one"', 'fwd to "other"'),
    ),
    ("nft_ct", "CONFIG_NFT_CT", _nft("ip", "filter hook prerouting", "ct zone set 1")),
    ("nft_nat", "CONFIG_NFT_NAT", _nft("ip", "nat hook prerouting", "dnat to 127.0.0.1")),
    ("nft_hash", "CONFIG_NFT_HASH", _nft("ip", "filter hook input", "jhash ip saddr mod 2 == 0")),
    ("nft_limit", "CONFIG_NFT_LIMIT", _nft("ip", "filter hook input", "limit rate 1/second")),
    ("nft_socket", "CONFIG_NFT_SOCKET", _nft("ip", "filter hook prerouting", "socket wildcard 0")),
    (
        "nft_tproxy",
        "CONFIG_NFT_TPROXY",
        _nft("ip", "filter hook prerouting", "meta l4proto tcp tproxy to :1"),
    ),
    ("sch_htb", "CONFIG_NET_SCH_HTB", "tc qdisc add dev lo root htb"),
)
"""What the testbed uses of the kernel: its module, its option, and a command that needs it."""


class Diagnosis(NamedTuple):
    subject: str
    ok: bool
    detail: str
    remedy: str | None = None


def search_path() -> str:
    """With the administrator's folders, which Debian leaves out for other users and for `su`."""
    return os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin", "/sbin"])


def examine() -> list[Diagnosis]:
    """The quick checks, which come before every start."""
    if sys.platform != "linux":
        remedy = "use a Debian or Ubuntu machine, or a virtual one"
        return [Diagnosis("Linux", False, f"Mininet does not run on {sys.platform}", remedy)]
    findings = [_root(), *map(_package, PACKAGES), _mininet_library()]
    if os.geteuid() == 0 and shutil.which("unshare", path=search_path()):
        findings.append(_namespaces())
    return [*findings, _datapath()]


def try_features() -> list[Diagnosis]:
    """Use each feature of nftables and of the kernel, in a network namespace made for it."""
    # Before version 1.0, nftables took these words for keywords everywhere.
    if "syntax error" in (
        _try("nft 'define reply = 1; table ip trial { chain count { }; }'") or ""
    ):
        remedy = "install nftables 1.0 or later, as in Debian 12 and Ubuntu 22.04"
        return [Diagnosis("nftables version", False, "nftables is too old", remedy)]
    findings = []
    for module, option, command in _FEATURES:
        if (error := _try(command)) is None:
            findings.append(Diagnosis(module, True, "works"))
        else:
            detail = f"the kernel lacks {option} ({error})"
            remedy = f"run `sudo modprobe {module}`, or use a kernel that is built with it"
            findings.append(Diagnosis(module, False, detail, remedy))
    return findings


def examine_extras() -> list[Diagnosis]:
    findings = [
        Diagnosis(module, True, use) if find_spec(module) else Diagnosis(module, False, use, remedy)
        for module, use, remedy in _EXTRAS
    ]
    if sys.platform == "linux" and _try("tc qdisc show") is None:
        works = has_queue("netem")
        remedy = "run `sudo modprobe sch_netem`, or use a kernel with CONFIG_NET_SCH_NETEM"
        findings.append(Diagnosis("netem", works, "for links' delays", None if works else remedy))
    return findings


def problems(findings: list[Diagnosis]) -> list[str]:
    return [f"{each.detail}: {each.remedy}" for each in findings if not each.ok]


def has_kernel_datapath() -> bool:
    """Asking for the datapaths also loads the module, where there is one."""
    return os.environ.get("TOLLWAY_DATAPATH") != "user" and _try("ovs-dpctl dump-dps") is None


def has_queue(discipline: str) -> bool:
    return _try(f"tc qdisc add dev lo root {discipline}") is None


def obstacle() -> str | None:
    """Why a testbed cannot run here, with the remedies; None if it can."""
    lines = problems(examine())
    return "\n  ".join(["Mininet cannot run here.", *lines]) if lines else None


def agent_obstacle() -> str | None:
    """The same for `tollway agent`, which needs neither Mininet nor Open vSwitch."""
    if sys.platform != "linux":
        return "The agent runs only on Linux."
    packages = map(_package, ("nftables", "ethtool", "iproute2", "util-linux"))
    lines = problems([_root(), *packages])
    return "\n  ".join(["The agent cannot run here.", *lines]) if lines else None


def require_root() -> None:
    if sys.platform != "linux" or os.geteuid():
        raise TollwayError(obstacle())


def _root() -> Diagnosis:
    sudo = f"run it as `sudo {Path(sys.executable).with_name('tollway')} ...`"
    if os.geteuid():
        return Diagnosis("root", False, "it needs root", sudo)
    try:
        with socket.socket(socket.AF_UNIX) as trial:
            deepen_queue(trial)  # Only the machine's own administrator may.
    except PermissionError:
        detail = "this root is limited, as in a user namespace (`unshare -Ur`) or a container"
        return Diagnosis(
            "root", False, detail, f"{sudo} outside it, or make the container privileged"
        )
    return Diagnosis("root", True, "running as root")


def _package(name: str) -> Diagnosis:
    missing = [each for each in PACKAGES[name] if not shutil.which(each, path=search_path())]
    if missing:
        remedy = f"run `sudo apt-get install {name}`"
        return Diagnosis(name, False, f"{missing[0]} is not installed", remedy)
    return Diagnosis(name, True, ", ".join(PACKAGES[name]))


def _mininet_library() -> Diagnosis:
    if find_spec("mininet"):
        return Diagnosis("Mininet for Python", True, "installed")
    remedy = "run `pip install mininet setuptools` in this environment"
    return Diagnosis("Mininet for Python", False, "Python cannot import mininet", remedy)


def _namespaces() -> Diagnosis:
    trial = subprocess.run(
        [*UNSHARE, "true"], capture_output=True, text=True, env={"PATH": search_path()}
    )
    if trial.returncode:
        detail = f"namespaces cannot be made ({trial.stderr.strip()})"
        return Diagnosis("namespaces", False, detail, "if this is a container, make it privileged")
    return Diagnosis("namespaces", True, "network, mount and process")


def _datapath() -> Diagnosis:
    if has_kernel_datapath():
        return Diagnosis("datapath", True, "the kernel's")
    if os.geteuid() and any(map(Path.exists, (Path("/sys/module/openvswitch"), _TUN))):
        return Diagnosis("datapath", True, "seems present; only root can try it")
    if _try(f"test -e {_TUN} || modprobe tun; ip tuntap add mode tap") is None:
        return Diagnosis("datapath", True, "userspace")
    detail = f"neither the openvswitch module nor {_TUN} can be used"
    return Diagnosis("datapath", False, detail, "run `sudo modprobe openvswitch` or `modprobe tun`")


def _try(script: str) -> str | None:
    """The first line of the script's error, or None if it works."""
    command = ["unshare", "--net", "/bin/sh", "-c", script]
    try:
        trial = subprocess.run(
            command, capture_output=True, text=True, env={"PATH": search_path(), "LC_ALL": "C"}
        )
    except OSError as error:
        return str(error)
    return trial.stderr.strip().partition("\n")[0] if trial.returncode else None
