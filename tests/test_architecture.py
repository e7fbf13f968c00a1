import ast
import doctest
import os
import re
import subprocess
import sys
from importlib import import_module

import networkx as nx
import pytest

import tollway
from tests.support import ROOT, run_tollway

SOURCES = sorted((ROOT / "tollway").rglob("*.py"))
BASE = {"errors", "validation", "plugins", "numba_backend"}
MAY_IMPORT = {
    "topology": set(),
    "admission": {"topology"},
    "formats": {"topology", "admission"},
    "simulation": {"topology", "admission", "formats"},
    "controller": {"topology", "admission", "formats"},
    "testbed": {"topology", "admission", "formats", "simulation", "controller", "client"},
    "cli": {"topology", "admission", "formats", "simulation", "controller", "client", "testbed"},
}


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_point_one_way(layer):
    for path in (ROOT / "tollway" / layer).rglob("*.py"):
        used = {name.split(".")[1] for name in imports_of(path) if name.startswith("tollway.")}
        assert used <= MAY_IMPORT[layer] | BASE | {layer}, path


def test_no_two_packages_beside_each_other_import_in_a_circle():
    packages = {".".join(path.parent.relative_to(ROOT).parts) for path in SOURCES}
    graph = nx.DiGraph()
    for path in SOURCES:
        own = path.parent.relative_to(ROOT).parts
        for name in imports_of(path):
            # The first step at which the two names part, if both go on into a package.
            parts = name.split(".")
            depth = next((at for at, step in enumerate(own) if parts[at : at + 1] != [step]), 0)
            ends = ".".join(own[: depth + 1]), ".".join(parts[: depth + 1])
            if depth and packages.issuperset(ends):
                graph.add_edge(*ends)
    assert graph.has_edge("tollway.admission.policies", "tollway.admission.solvers")
    assert not list(nx.simple_cycles(graph))
    families = [f"tollway.admission.solvers.{name}" for name in ("assignment", "routed")]
    assert not graph.subgraph(families).edges


def test_admission_has_no_clock_and_no_files():
    for path in (ROOT / "tollway" / "admission").rglob("*.py"):
        used = {name.split(".")[0] for name in imports_of(path)}
        assert not used & {"time", "datetime", "pathlib", "socket", "sqlite3", "random"}, path


def test_the_public_surface():
    """A name that has been released stays for good."""
    assert set(tollway.__all__) >= {
        "Answer", "AnswerError", "Batch", "Create", "InputError", "Ledger", "Migrate", "Policy",
        "Release", "Requests", "Scenario", "ScenarioSettings", "Settings", "Simulation",
        "Solution", "TollwayError", "WorkloadSettings", "generate", "load_requests",
        "load_scenario", "make_workload", "save_requests", "save_scenario", "simulate", "solve",
    }  # fmt: skip
    assert all(getattr(tollway, name).__name__ == name for name in tollway.__all__)


def test_help_imports_nothing_slow():
    command = [sys.executable, "-X", "importtime", "-m", "tollway", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported and "Examples" in done.stdout
    assert not imported & {"numpy", "pydantic", "fastapi", "networkx", "httpx"}


def test_the_version_and_completion():
    assert run_tollway("--version").stdout == f"tollway {tollway.__version__}\n"
    words = {"_TOLLWAY_COMPLETE": "complete_bash", "COMP_WORDS": "tollway sim", "COMP_CWORD": "1"}
    assert run_tollway(env=os.environ | words).stdout.split() == ["simulate"]


def test_every_link_in_the_manual_leads_somewhere():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}

    pages = [*ROOT.glob("*.md"), *(ROOT / "docs").glob("*.md")]
    broken = [
        f"{page.name}: {name}#{anchor}"
        for page in pages
        for name, anchor in re.findall(
            r"\]\((?!http)([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")
        )
        for target in [page.parent / name if name else page]
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]
    assert len(pages) > 10 and not broken


@pytest.mark.parametrize(
    "path",
    [path for path in SOURCES if ">>> " in path.read_text("utf-8")],
    ids=lambda path: path.stem,
)
def test_examples_in_docstrings(path):
    name = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    failed, attempted = doctest.testmod(import_module(name))
    assert attempted and not failed


def test_the_python_page_runs(capsys):
    page = (ROOT / "docs" / "python.md").read_text("utf-8")
    exec(page.split("```python\n")[1].split("```")[0], {})
    assert "'placements'" in capsys.readouterr().out
    assert all(f"`{name}" in page for name in tollway.__all__)
