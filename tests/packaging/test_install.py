"""The project as its users get it: in a clean environment, with the newest dependencies."""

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


@pytest.mark.parametrize(("source", "version"), [(wheel, OLDEST), (git_url, NEWEST)])
def test_a_clean_install_runs_the_demo_and_serves_the_dashboard(source, version, tmp_path):
    python, tollway = (tmp_path / "venv" / "bin" / name for name in ("python", "tollway"))
    run(*UV, "venv", "--python", interpreter(version), "venv", cwd=tmp_path)
    run(*UV, "pip", "install", "--python", python, "--upgrade", source(tmp_path), cwd=tmp_path)
    [package] = tmp_path.glob(f"venv/lib/python{version}/site-packages/tollway")
    assert (package / "py.typed").exists()
    # Mininet's users have files with these names, which must not shadow anything of ours.
    for name in ("topology.py", "controller.py", "mininet.py"):
        (tmp_path / name).write_text("raise SystemExit('shadowed')")
    # Compiling takes most of the time, and every other test shows that it works on this Python.
    is_this_python = sys.version.startswith(f"{version}.")
    environment = CLEAN | {"NUMBA_DISABLE_JIT": str(int(is_this_python))}

    with private_machine(tmp_path) as machine:
        demo = json.loads(machine.run(tollway, "demo", "--json", env=environment).stdout)
        assert demo["dataplane"] == "mininet" and demo["admitted"] and demo["migrations"]
        assert demo["packets_sent"] == demo["packets_delivered"] == demo["packets_through_vnf"] > 0

        machine.run(tollway, "generate", "--nodes", 10, "-o", "net.yaml", env=CLEAN)
        server = machine.start(tollway, "serve", "net.yaml", "--dry-run", env=environment)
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
