"""Algorithms and policies by name: the built-in ones, and users' own as `module:name`."""

import os
import sys
import sysconfig
import traceback
from importlib import import_module
from typing import Any

from tollway.errors import InputError, quoted, unknown

DEFAULT_ALGORITHM = "auction"
DEFAULT_POLICY = "priced"

ALGORITHMS = {
    "auction": "tollway.admission.solvers.assignment.auction:auction",
    "approx": "tollway.admission.solvers.assignment.approx:approx",
    "greedy": "tollway.admission.solvers.assignment.greedy:greedy",
    "greedy-fill": "tollway.admission.solvers.assignment.greedy:greedy_fill",
    "ilp": "tollway.admission.solvers.assignment.ilp:ilp",
}
POLICIES = {
    "priced": "tollway.admission.policies.priced.policy:Priced",
    "online": "tollway.admission.policies.online:Online",
    "non-mig": "tollway.admission.policies.online:NonMig",
    "non-rel": "tollway.admission.policies.online:NonRel",
    "non-mig-rel": "tollway.admission.policies.online:NonMigRel",
}


def look_up(what: str, name: str, built_in: dict[str, str]) -> Any:
    """Import what `name` stands for. Users' modules are also sought in the working directory."""
    module, _, attribute = built_in.get(name, name).partition(":")
    if not module or not attribute:
        raise InputError(f"{unknown(what, name, built_in)} (or give module:name for your own)")
    if name in built_in:
        return getattr(import_module(module), attribute)
    if os.curdir not in sys.path:
        sys.path.append(os.curdir)
    try:
        found = getattr(import_module(module), attribute)
    except Exception as error:
        raise InputError(f"{what} {quoted(name)}: {type(error).__name__}: {error}") from error
    if not callable(found):
        raise InputError(f"{what} {quoted(name)} cannot be called")
    return found


def describe_crash(error: Exception) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    libraries = (
        *sys.modules["tollway"].__path__,
        sysconfig.get_path("stdlib"),
        sysconfig.get_path("purelib"),
    )
    frame = ([each for each in frames if not each.filename.startswith(libraries)] or frames)[-1]
    return f"raised {type(error).__name__}: {error} ({frame.filename}, line {frame.lineno})"


def name_of(chosen: Any) -> str:
    if isinstance(chosen, str):
        return chosen
    return f"{chosen.__module__}:{getattr(chosen, '__qualname__', type(chosen).__name__)}"
