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


@pytest.mark.parametrize(
    ("folder", "below"),
    [
        ("protocol", set()),
        ("rules", {"protocol"}),
        ("transport", {"protocol"}),
        ("monitoring", {"protocol", "rules", "transport"}),
    ],
)
def test_the_openflow_folders_do_not_import_the_files_that_make_a_change(folder, below):
    paths = list((ROOT / "tollway" / "controller" / "openflow" / folder).glob("*.py"))
    assert paths
    for path in paths:
        names = (name.split(".") for name in imports_of(path))
        used = {name[3] for name in names if name[:3] == ["tollway", "controller", "openflow"]}
        assert used <= below | {folder}, path


def test_admission_has_no_clock_and_no_files():
    for path in (ROOT / "tollway" / "admission").rglob("*.py"):
        used = {name.split(".")[0] for name in imports_of(path)}
        assert not used & {"time", "datetime", "pathlib", "socket", "sqlite3", "random"}, path


CAPACITY = re.compile(r"\.(free|arc_free|arc_capacity)$|network\.(size|capacity)$")
PASSES_ON = re.compile(r"int|float|sum|min|max|np\.(m..imum|where|clip|append|(as)?array)")
OWNS_CAPACITY = (
    "admission/capacity.py",
    "admission/solvers/assignment/",  # compiled kernels and their tables
    "admission/solvers/routed/",
    "simulation/series.py",  # only measures, on the links that have a capacity
)


def capacity_arithmetic(source):
    """The lines that compare, subtract or count down sizes and capacities, or copies of them."""
    tree, aliases = ast.parse(source), set()
    tree.body = [node for node in tree.body if getattr(node, "name", "") != "Bins"]  # the kernels'

    def is_capacity(node):
        if isinstance(node, ast.Call):
            owner = [node.func.value] if isinstance(node.func, ast.Attribute) else []
            passes_on = PASSES_ON.fullmatch(ast.unparse(node.func))
            return any(map(is_capacity, node.args if passes_on else owner))
        if isinstance(node, ast.Subscript | ast.UnaryOp):
            return is_capacity(getattr(node, "value", None) or node.operand)
        if isinstance(node, ast.BinOp):  # a product or a ratio is a price or a share
            is_amount = isinstance(node.op, ast.Add | ast.Sub | ast.MatMult)
            return is_amount and (is_capacity(node.left) or is_capacity(node.right))
        return ast.unparse(node) in aliases or bool(CAPACITY.search(ast.unparse(node)))

    def operands(node):
        if isinstance(node, ast.Compare):
            return [node.left, *node.comparators]
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Sub | ast.FloorDiv):
            return [node.left, node.right]
        if isinstance(node, ast.AugAssign):
            return [node.target, node.value]
        is_at = isinstance(node, ast.Call) and ast.unparse(node.func).endswith(".at")
        return node.args if is_at else []

    for node in ast.walk(tree):
        if isinstance(node, ast.Assign):
            pairs = [(node.targets[0], node.value)]
            if all(isinstance(each, ast.Tuple) for each in pairs[0]):
                pairs = zip(node.targets[0].elts, node.value.elts, strict=False)
            aliases.update(ast.unparse(name) for name, value in pairs if is_capacity(value))
    return sorted({node.lineno for node in ast.walk(tree) if any(map(is_capacity, operands(node)))})


def test_only_one_type_says_whether_something_fits():
    found = [
        f"{name}:{line}"
        for path in SOURCES
        if not (name := path.relative_to(ROOT / "tollway").as_posix()).startswith(OWNS_CAPACITY)
        and name.startswith(("admission", "simulation", "controller", "gym"))
        and not name.startswith(("controller/openflow", "controller/store"))  # free tags, free disk
        for line in capacity_arithmetic(path.read_text("utf-8"))
    ]
    assert not found, "ask a Capacity"


@pytest.mark.parametrize(
    "source",
    [
        "if needed > ledger.free[target]: pass",
        "size, left = network.size, batch.idle\nfits = size @ count <= room",
        "self._left = ledger.free.copy()\nself._left[target] -= 1",
        "np.subtract.at(batch.arc_free, arcs, bits)",
        "excess = ledger.used - ledger.network.capacity",
    ],
)
def test_the_search_for_capacity_arithmetic_finds_it(source):
    assert capacity_arithmetic(source) == [source.count("\n") + 1]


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
