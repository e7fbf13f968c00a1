"""Tollway's Python API. These names are the public surface; the submodules are not.

>>> import tollway
>>> scenario = tollway.generate(50, seed=1)
>>> requests = tollway.make_workload(scenario, requests=500, seed=1)
>>> solution = tollway.solve(scenario, requests)
>>> solution.profit >= 0.999 * solution.bound
True
"""

from importlib import import_module
from typing import TYPE_CHECKING

__version__: str

if TYPE_CHECKING:
    from tollway.admission.actions import Create as Create
    from tollway.admission.actions import Migrate as Migrate
    from tollway.admission.actions import Release as Release
    from tollway.admission.agent import Agent as Agent
    from tollway.admission.batch import Answer as Answer
    from tollway.admission.batch import Batch as Batch
    from tollway.admission.builder import AnswerBuilder as AnswerBuilder
    from tollway.admission.ledger import Ledger as Ledger
    from tollway.admission.policies.base import Policy as Policy
    from tollway.admission.requests import Requests as Requests
    from tollway.admission.settings import Settings as Settings
    from tollway.errors import AnswerError as AnswerError
    from tollway.errors import InputError as InputError
    from tollway.errors import TollwayError as TollwayError
    from tollway.formats.faults import load_faults as load_faults
    from tollway.formats.frames import to_pandas as to_pandas
    from tollway.formats.frames import to_polars as to_polars
    from tollway.formats.requests import load_requests as load_requests
    from tollway.formats.requests import save_requests as save_requests
    from tollway.formats.scenarios import load_scenario as load_scenario
    from tollway.formats.scenarios import save_scenario as save_scenario
    from tollway.formats.topologies.importing import import_topology as import_topology
    from tollway.simulation.faults import FaultSettings as FaultSettings
    from tollway.simulation.faults import make_faults as make_faults
    from tollway.simulation.ilp_model import ilp_model as ilp_model
    from tollway.simulation.run import Solution as Solution
    from tollway.simulation.run import simulate as simulate
    from tollway.simulation.run import solve as solve
    from tollway.simulation.simulator import Simulation as Simulation
    from tollway.simulation.simulator import Simulator as Simulator
    from tollway.simulation.workload import WorkloadSettings as WorkloadSettings
    from tollway.simulation.workload import make_workload as make_workload
    from tollway.topology.generate import ScenarioSettings as ScenarioSettings
    from tollway.topology.generate import generate as generate
    from tollway.topology.scenario import Scenario as Scenario

# Imported on first use, so that `tollway --help` does not wait for NumPy and Numba.
_NAMES_BY_MODULE = {
    "admission.actions": ("Create", "Migrate", "Release"),
    "admission.agent": ("Agent",),
    "admission.builder": ("AnswerBuilder",),
    "admission.batch": ("Answer", "Batch"),
    "admission.ledger": ("Ledger",),
    "admission.policies.base": ("Policy",),
    "admission.requests": ("Requests",),
    "admission.settings": ("Settings",),
    "errors": ("AnswerError", "InputError", "TollwayError"),
    "formats.faults": ("load_faults",),
    "formats.frames": ("to_pandas", "to_polars"),
    "formats.requests": ("load_requests", "save_requests"),
    "formats.topologies.importing": ("import_topology",),
    "simulation.faults": ("FaultSettings", "make_faults"),
    "simulation.ilp_model": ("ilp_model",),
    "simulation.run": ("Solution", "simulate", "solve"),
    "simulation.simulator": ("Simulation", "Simulator"),
    "simulation.workload": ("WorkloadSettings", "make_workload"),
    "topology.generate": ("ScenarioSettings", "generate"),
    "topology.scenario": ("Scenario",),
    "formats.scenarios": ("load_scenario", "save_scenario"),
}
_MODULE_OF = {name: module for module, names in _NAMES_BY_MODULE.items() for name in names}

if not TYPE_CHECKING:
    __all__ = sorted(_MODULE_OF)

    def __getattr__(name: str) -> object:
        if name == "__version__":
            return import_module("importlib.metadata").version("tollway")
        if name == "gym":
            return import_module("tollway.gym")
        if name not in _MODULE_OF:
            raise AttributeError(f"module 'tollway' has no attribute {name!r}")
        return getattr(import_module(f"tollway.{_MODULE_OF[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
