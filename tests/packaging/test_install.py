"""The project as its users get it: in a clean environment, with old or new dependencies."""

import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path
from urllib.parse import urljoin

import pytest

from tests.support import ROOT
from tests.testbed.commands import URL, private_machine

pytestmark = [pytest.mark.packaging, pytest.mark.mininet, pytest.mark.timeout(900)]

UV = [sys.executable, "-m", "uv", "--quiet"]
CLASSIFIERS = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["classifiers"]
OLDEST, *_, NEWEST = re.findall(r"Python :: (3\.\d+)", "\n".join(CLASSIFIERS))
CLEAN = {
    name: value
    for name, value in os.environ.items()
    if not name.startswith(("PYTHON", "NUMBA", "VIRTUAL_ENV", "GIT_DIR", "GIT_INDEX"))
}


def run(*command, cwd):
    done = subprocess.run(command, cwd=cwd, env=CLEAN, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def interpreter(version):
    """One of pyenv's if there is one. Given a bare version, uv finds or fetches it."""
    versions = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"), "versions")
    return next(versions.glob(f"{version}.*/bin/python"), version)


def wheel(folder):
    """By way of the source distribution, so that it is tested too."""
    run(*UV, "build", "--out-dir", folder / "dist", ROOT, cwd=folder)
    return next((folder / "dist").glob("*.whl"))


def git_url(folder):
    """A repository of the work tree as it is now, committed or not."""
    repository = folder / "repository"
    listing = run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT)
    for name in listing.split("\0"):
        if (ROOT / name).is_file():
            (repository / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, repository / name)
    git = ("git", "-c", "user.name=test", "-c", "user.email=", "-c", "commit.gpgsign=false")
    for words in (["init"], ["add", "."], ["commit", "-m", "Snapshot"]):
        run(*git, *words, cwd=repository)
    return f"git+{repository.as_uri()}"


def lowest_versions(folder):
    """The least version of each dependency that pyproject.toml allows."""
    wanted = ROOT / "pyproject.toml"
    options = "--resolution", "lowest-direct", "--python-version", OLDEST
    run(*UV, "pip", "compile", wanted, *options, "--output-file", "lowest.txt", cwd=folder)
    return "--constraints", "lowest.txt"


def highest_versions(folder):
    return ("--upgrade",)


OFFLINE_COMMANDS = [
    "--version",
    "generate --nodes 10 --capacity 100:200 --preinstalled 0 -o net.yaml",
    "check net.yaml",
    "workload net.yaml --requests 3000 -o batch.csv",
    "solve net.yaml batch.csv -o decisions.csv",
    "workload net.yaml --requests 20 --chain-length 1:2 -o chains.jsonl",
    "solve net.yaml chains.jsonl --algorithm ilp --time-limit 2",
    "workload net.yaml --slots 3 -o slots.json",
    "simulate net.yaml slots.json --events events.jsonl",
    "import line.dot -o line.yaml",
    "sweep sweep.yaml -o results",
]
SWEEP = """
version: 1
scenario: {nodes: 10}
workload: {requests: [10, 20]}
algorithms: [greedy]
seeds: 2
plots: [{x: requests, y: profit}]
"""


@pytest.mark.parametrize(
    ("source", "version", "dependencies"),
    [(wheel, OLDEST, lowest_versions), (git_url, NEWEST, highest_versions)],
)
def test_a_clean_install_runs_the_main_commands(source, version, dependencies, tmp_path):
    python, tollway = (tmp_path / "venv" / "bin" / name for name in ("python", "tollway"))
    run(*UV, "venv", "--python", interpreter(version), "venv", cwd=tmp_path)
    chosen = *dependencies(tmp_path), source(tmp_path)
    run(*UV, "pip", "install", "--python", python, *chosen, cwd=tmp_path)
    [package] = tmp_path.glob(f"venv/lib/python{version}/site-packages/tollway")
    assert (package / "py.typed").exists()
    # Mininet's users have files with these names, which must not shadow anything of ours.
    for name in ("topology.py", "controller.py", "mininet.py"):
        (tmp_path / name).write_text("raise SystemExit('shadowed')")
    (tmp_path / "line.dot").write_text("graph { a -- b -- c }")
    (tmp_path / "sweep.yaml").write_text(SWEEP)
    for command in OFFLINE_COMMANDS:
        run(tollway, *command.split(), cwd=tmp_path)

    with private_machine(tmp_path) as machine:
        demo = json.loads(machine.run(tollway, "demo", "--json", env=CLEAN).stdout)
        assert demo["dataplane"] == "mininet" and demo["admitted"]
        assert demo["migrations"] == 2 and demo["releases"]
        assert demo["packets_sent"] == demo["packets_delivered"] == demo["packets_through_vnf"] > 0

        server = machine.start(tollway, "serve", "net.yaml", "--dry-run", env=CLEAN)
        server.wait_for("serving")
        machine.run("curl", "-f", f"{URL}/healthz")
        for page in (f"{URL}/", f"{URL}/docs"):
            html = machine.run("curl", "-f", page).stdout
            assets = re.findall(r'<(?:script|link)[^>]* (?:src|href)="(?!data:)([^"]+)"', html)
            assert assets
            for address in (urljoin(page, asset) for asset in assets):
                assert address.startswith(f"{URL}/")
                machine.run("curl", "-f", "-o", os.devnull, address)
        assert server.stop() == 0
