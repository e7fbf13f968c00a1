"""Kernels: their cache, tried on two tiny modules, and small jobs that do without it."""

import importlib
import subprocess
import sys
from pathlib import Path

import numba
import pytest

from tollway import numba_backend

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="NUMBA_DISABLE_JIT is set")

HELPER = """
from tollway.admission.compiled import helper

@helper
def factor():
    return {}
"""
KERNEL = """
from tollway.admission.compiled import compiled
from a_helper import factor

@compiled("i8")
def scaled(number):
    return factor() * number
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Import the kernel anew. Return what it makes of 1, and whether it had to be compiled."""
    (tmp_path / "a_helper.py").write_text(HELPER.format(2))
    (tmp_path / "a_kernel.py").write_text(KERNEL)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("tollway.admission.compiled._kernels", [])
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(numba_backend, "user_cache_dir", lambda name: tmp_path / "home")

    def run():
        for name in ("a_far_module", "a_helper", "a_kernel"):
            sys.modules.pop(name, None)
        kernel = importlib.import_module("a_kernel").scaled.load()
        return kernel(1), bool(kernel.stats.cache_misses)

    return run


@pytest.mark.parametrize("damage", [lambda code: b"", lambda code: code[:-50] + b"\0" * 50])
def test_a_damaged_file_is_compiled_again(run, tmp_path, damage):
    assert run() == (2, True)
    (path,) = tmp_path.rglob("*.nbc")
    path.write_bytes(damage(path.read_bytes()))
    assert [run(), run()] == [(2, True), (2, False)]


def test_a_change_in_a_helper_from_another_file_is_noticed(run, tmp_path):
    run()
    (tmp_path / "a_helper.py").write_text(HELPER.format(30))
    assert run() == (30, True)


FAR_HELPER = HELPER.replace("factor", "far")


@pytest.mark.parametrize(
    ("far_module", "imports", "value"),
    [
        ("FAR = {}", "from a_far_module import FAR", "FAR"),
        ("FAR = {}", "import a_far_module", "a_far_module.FAR"),
        ("FAR = (1, ({},))", "from a_far_module import FAR", "FAR[1][0]"),
        (
            "import numpy\nFAR = numpy.ones(5000)\nFAR[2500] = {}",
            "from a_far_module import FAR",
            "FAR[2500]",
        ),
        (FAR_HELPER, "from a_far_module import far", "far()"),
        (FAR_HELPER, "import a_far_module", "a_far_module.far()"),
        (
            FAR_HELPER.replace("far()", "far(by={})").replace("return {}", "return by"),
            "from a_far_module import far",
            "far()",
        ),
    ],
    ids=["constant", "attribute", "tuple", "array", "helper", "helper's module", "default"],
)
def test_a_change_two_modules_away_is_noticed(run, tmp_path, far_module, imports, value):
    (tmp_path / "a_helper.py").write_text(imports + HELPER.format(value))
    (tmp_path / "a_far_module.py").write_text(far_module.format(2))
    assert [run(), run()] == [(2, True), (2, False)]
    (tmp_path / "a_far_module.py").write_text(far_module.format(30))
    assert run() == (30, True)


def test_a_change_that_the_kernel_does_not_use_compiles_nothing(run, tmp_path):
    run()
    (tmp_path / "a_helper.py").write_text("UNUSED = 1\n" + HELPER.format(2))
    assert run() == (2, False)


def test_a_new_process_finds_every_kernel_of_the_package_in_the_cache():
    script = """
from tollway.admission import compiled
from tollway.admission.solvers.warmup import load_solvers

load_solvers()
loaded = [each._dispatcher for each in compiled._kernels if each._dispatcher]
print(len(loaded), sum(bool(each.stats.cache_misses) for each in loaded))
"""
    for _ in range(2):
        output = subprocess.check_output([sys.executable, "-c", script])
    loaded, compiled_again = map(int, output.split())
    assert loaded > 10 and compiled_again == 0


def test_without_the_right_to_write(run, tmp_path, monkeypatch):
    def refuse(*arguments):
        raise PermissionError

    with monkeypatch.context() as patched:
        patched.setattr(Path, "write_bytes", refuse)
        assert [run(), run()] == [(2, True), (2, True)]
    run()
    monkeypatch.setattr(Path, "write_bytes", refuse)
    assert run() == (2, False)


def test_the_users_own_folder_is_the_second_choice(run, tmp_path):
    (tmp_path / "__pycache__").touch()
    assert [run(), run()] == [(2, True), (2, False)]
    assert list((tmp_path / "home").glob("*.nbc"))


@pytest.mark.parametrize(
    "problem",
    [
        "ScenarioSettings(capacity=(10, 20), preinstalled=0), WorkloadSettings()",
        "ScenarioSettings(link_capacity=900), WorkloadSettings(chain_length=(1, 3))",
    ],
    ids=["tight", "chains"],
)
def test_a_small_job_gets_the_same_answer_without_the_compiler(problem):
    script = f"""
import sys
from tollway import *

network, workload = {problem}
scenario = generate(30, seed=1, settings=network)
requests = make_workload(scenario, requests=15, seed=1, settings=workload)
first = list(solve(scenario, requests).decisions)
assert "numba" not in sys.modules and any(each["admitted"] for each in first)
assert first == list(solve(scenario, requests).decisions) and "numba" in sys.modules
"""
    subprocess.run([sys.executable, "-W", "error::RuntimeWarning", "-c", script], check=True)


def test_a_large_call_after_a_small_job_is_not_interpreted():
    script = """
import sys
from tollway import *
from tollway.admission.engine import Engine

scenario = generate(30, seed=1)
solve(scenario, make_workload(scenario, requests=5))
Engine(scenario, policy=Policy).admit(make_workload(scenario, requests=2000))
assert "numba" in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
