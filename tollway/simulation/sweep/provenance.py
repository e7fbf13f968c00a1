"""Digests of all that decides a result, so that a stored one is reused only for the same run."""

import hashlib
import json
import sys
from collections.abc import Iterable
from functools import cache
from pathlib import Path

from tollway import plugins
from tollway.admission import catalogue
from tollway.simulation.sweep.trial import Trial

_PACKAGE = Path(__file__).parents[2]
_DECIDING_CODE = (
    "topology/**/*.py", "admission/**/*.py", "simulation/*.py", "simulation/sweep/trial.py",
    "simulation/sweep/inputs.py", "formats/topologies/importing.py",
)  # fmt: skip


def trial_key(trial: Trial) -> str:
    parts = [
        trial.inputs.digest,
        trial.seed,
        trial.settings.model_dump_json(),
        trial.algorithm,
        trial.policy,
        trial.bound,
        trial.measures,
        trial.algorithm_parameters,
        trial.policy_parameters,
        trial.own_measures,
        loaded_code(trial),
        [_neighbours_digest(file) for file in _plug_in_files(trial).values()],
    ]
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()


def loaded_code(trial: Trial) -> dict[str, str]:
    """Digests of Tollway and of the trial's plug-ins, as this process first saw them."""
    plug_ins = {name: _file_digest(file) for name, file in _plug_in_files(trial).items()}
    return {"Tollway": _package_digest(), **plug_ins}


def _plug_in_files(trial: Trial) -> dict[str, Path]:
    files = {}
    for what, name, built_in in (
        ("algorithm", trial.algorithm, catalogue.ALGORITHMS),
        ("policy", trial.policy, catalogue.POLICIES),
        *(("measure", name, dict[str, str]()) for name in trial.own_measures),
    ):
        if name is not None and name not in built_in:
            plugins.look_up(what, name, built_in)
            if file := getattr(sys.modules[name.partition(":")[0]], "__file__", None):
                files[name] = Path(file)
    return files


@cache
def _package_digest() -> str:
    return _digest(file for pattern in _DECIDING_CODE for file in _PACKAGE.glob(pattern))


@cache
def _file_digest(file: Path) -> str:
    return _digest([file])


@cache
def _neighbours_digest(file: Path) -> str:
    """A plug-in's helpers are likely to lie beside it, or in its package."""
    in_package = file.with_name("__init__.py").exists()
    return _digest(file.parent.glob("**/*.py" if in_package else "*.py"))


def _digest(files: Iterable[Path]) -> str:
    digest = hashlib.sha256()
    for file in sorted(filter(Path.is_file, files)):
        digest.update(hashlib.sha256(file.read_bytes().replace(b"\r\n", b"\n")).digest())
    return digest.hexdigest()
