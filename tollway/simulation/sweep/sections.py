"""The sections of a sweep file that describe inputs: their axes, and the files that they name."""

from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

from tollway.admission.requests import Requests
from tollway.admission.settings import Settings
from tollway.errors import InputError, quoted, unknown
from tollway.formats.demand_matrices import DemandMatrix, load_demand_matrices
from tollway.formats.faults import Fault, load_faults
from tollway.formats.files import naming
from tollway.formats.requests import load_requests
from tollway.formats.scenarios import load_scenario
from tollway.formats.text import log
from tollway.formats.topologies.importing import LoadedTopology, load_topology
from tollway.simulation.faults import FaultSettings
from tollway.simulation.sweep.axes import as_cell, as_list, distinct
from tollway.simulation.sweep.inputs import (
    GeneratedScenario,
    GeneratedWorkload,
    ImportedScenario,
    Inputs,
    ScenarioSource,
)
from tollway.simulation.sweep.trial import Row
from tollway.simulation.workload import PATTERNS, matrices_needed
from tollway.topology.graph_models import MODELS
from tollway.topology.scenario import Record, Scenario
from tollway.validation import Model, validated

Axes = dict[str, list[Any]]
"""The values that each setting takes."""

_CHOICES: dict[str, Iterable[str]] = {"model": MODELS, "pattern": PATTERNS}
_OF_RANDOM_GRAPHS = (
    "nodes", "model", "degree", "waxman_reach", "transit_size", "stubs_per_transit", "stub_size",
)  # fmt: skip


def scenario_axes(given: Mapping[str, Any]) -> Axes:
    if "topology" not in given:
        for key in (
            given.keys() & ImportedScenario.model_fields - GeneratedScenario.model_fields.keys()
        ):
            raise InputError(f"scenario.{key}: is a setting of import, and needs a topology")
        return axes_of("scenario", given, GeneratedScenario)
    for key in given.keys() & _OF_RANDOM_GRAPHS:
        raise InputError(f"scenario.{key}: has no effect on an imported topology")
    if "datacenters" in given and "datacenter_share" in given:
        raise InputError("scenario: give either datacenters or datacenter_share")
    return axes_of("scenario", given, ImportedScenario)


def axes_of(section: str, given: Mapping[str, Any], model: type[Record]) -> Axes:
    keys = [*model.model_fields, *([] if model is Settings else ["file"])]
    for key, values in given.items():
        if key not in keys:
            raise InputError(f"{section}: {unknown('key', key, keys)}")
        if values == []:
            raise InputError(f"{section}.{key}: the list is empty")
    if "file" not in given:
        return {
            key: distinct(
                f"{section}.{key}", [_checked(section, model, key, each) for each in as_list(raw)]
            )
            for key, raw in given.items()
        }
    if len(given) > 1:
        raise InputError(f"{section}: a file takes no other keys, since they would have no effect")
    for name in as_list(given["file"]):
        if not isinstance(name, str):
            raise InputError(f"{section}.file: should be a path in quotes, not {quoted(name)}")
    return {f"{section}_file": distinct(f"{section}.file", as_list(given["file"]))}


def _checked(section: str, model: type[Record], key: str, value: Any) -> Any:
    if key in ("function_names", "datacenters"):
        value = [str(name) if type(name) is int else name for name in as_list(value)]
    checked = getattr(validated(model, {key: value}, section), key)
    if key in _CHOICES and checked not in _CHOICES[key]:
        raise InputError(f"{section}.{key}: {unknown(key, checked, _CHOICES[key])}")
    return checked


def points_of(section: str, axes: Axes, model: type[Model]) -> Iterator[tuple[Row, Model]]:
    for values in product(*axes.values()):
        point = dict(zip(axes, values, strict=True))
        yield (
            {key: as_cell(value) for key, value in point.items()},
            validated(model, point, section),
        )


class InputReader:
    """Reads each file once. Names are checked against the scenario of the first seed, since a
    seed changes no switch and no function."""

    def __init__(self, folder: Path, seed: int) -> None:
        self._folder, self._seed = folder, seed
        self._topology, self._warn = cache(self._load_topology), cache(log.warning)
        self._matrices: dict[tuple[object, ...], list[DemandMatrix]] = {}

    def inputs(
        self, scenarios: Axes, workloads: Axes, faults: Axes
    ) -> Iterator[tuple[Row, Inputs]]:
        for columns, source in self._sources(scenarios):
            needs_names = source.topology or "matrices" in workloads or "faults_file" in faults
            with naming("scenario"):
                sample = source.draw(self._seed, self._note) if needs_names else source.given
            for (more, workload, matrices), (most, failures) in product(
                self._workloads(workloads, sample), self._faults(faults, sample)
            ):
                yield columns | more | most, Inputs(source, workload, matrices, failures)

    def _note(self, note: str) -> None:
        if ": warning: " in note:
            self._warn(note)

    def _sources(self, axes: Axes) -> Iterator[tuple[Row, ScenarioSource]]:
        if "scenario_file" in axes:
            for name in axes["scenario_file"]:
                yield {"scenario_file": name}, ScenarioSource(load_scenario(self._folder / name))
        elif "topology" in axes:
            for columns, given in points_of("scenario", axes, ImportedScenario):
                yield columns, ScenarioSource(given, self._topology(given.topology, given.demands))
        else:
            for columns, drawn in points_of("scenario", axes, GeneratedScenario):
                yield columns, ScenarioSource(drawn)

    def _load_topology(self, name: str, demands: str | None) -> LoadedTopology:
        def place(file: str) -> str | Path:
            return file if file.startswith("topohub:") else self._folder / file

        return load_topology(place(name), demands and place(demands))

    def _workloads(
        self, axes: Axes, scenario: Any
    ) -> Iterator[tuple[Row, GeneratedWorkload | Requests, list[DemandMatrix] | None]]:
        if "workload_file" in axes:
            for name in axes["workload_file"]:
                yield {"workload_file": name}, load_requests(self._folder / name, scenario), None
        else:
            for columns, workload in points_of("workload", axes, GeneratedWorkload):
                yield columns, workload, self._series(workload, scenario)

    def _series(self, workload: GeneratedWorkload, scenario: Scenario) -> list[DemandMatrix] | None:
        if workload.matrices is None:
            return None
        path, count = self._folder / workload.matrices, matrices_needed(workload.slots, workload)
        key = path, count, *(switch.name for switch in scenario.switches)
        if key not in self._matrices:
            self._matrices[key] = load_demand_matrices(path, scenario, count)
        return self._matrices[key]

    def _faults(
        self, axes: Axes, scenario: Any
    ) -> Iterator[tuple[Row, FaultSettings | tuple[Fault, ...]]]:
        if "faults_file" in axes:
            for name in axes["faults_file"]:
                yield {"faults_file": name}, load_faults(self._folder / name, scenario)
        else:
            yield from points_of("faults", axes, FaultSettings)
