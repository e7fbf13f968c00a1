"""What a run is given: a scenario, a workload and faults, each read from a file or drawn."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property, lru_cache
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field

from tollway.admission.requests import MAX_SLOT, Requests
from tollway.formats.demand_matrices import DemandMatrix
from tollway.formats.faults import Fault
from tollway.formats.topologies.importing import LoadedTopology, import_topology
from tollway.simulation.faults import FaultSettings, make_faults
from tollway.simulation.workload import MAX_REQUESTS, WorkloadSettings, make_workload
from tollway.topology.generate import ScenarioSettings, generate
from tollway.topology.scenario import MAX_SWITCHES, Name, Record, Scenario


class GeneratedScenario(ScenarioSettings):
    nodes: Annotated[int, Field(ge=2, le=MAX_SWITCHES)] = 50
    model: str = "random"


class ImportedScenario(ScenarioSettings):
    topology: str = ""
    demands: str | None = None
    datacenters: tuple[Name, ...] = ()
    costs: Literal["drawn", "length"] = "drawn"
    delays: Literal["drawn", "distance"] = "drawn"
    scale_costs: bool = False
    ignore_capacities: bool = False


class GeneratedWorkload(WorkloadSettings):
    requests: Annotated[int, Field(ge=0, le=MAX_REQUESTS)] | None = None
    slots: Annotated[int, Field(ge=1, le=MAX_SLOT)] | None = None
    pattern: str = "steady"
    matrices: str | None = None


class ScenarioSource(NamedTuple):
    given: GeneratedScenario | ImportedScenario | Scenario
    topology: LoadedTopology | None = None

    def draw(self, seed: int, on_note: Callable[[str], object] = lambda note: None) -> Scenario:
        given = self.given
        if isinstance(given, Scenario):
            return given
        if isinstance(given, GeneratedScenario):
            return generate(given.nodes, model=given.model, seed=seed, settings=given)
        options = given.model_dump(exclude={*ScenarioSettings.model_fields, "topology", "demands"})
        return import_topology(self.topology, seed=seed, settings=given, on_note=on_note, **options)


@dataclass(frozen=True, eq=False)
class Inputs:
    """It holds the content of every file, so a worker shares no files with the sweep."""

    source: ScenarioSource
    workload: GeneratedWorkload | Requests
    matrices: list[DemandMatrix] | None = None
    faults: FaultSettings | tuple[Fault, ...] = ()

    @cached_property
    def digest(self) -> str:
        digest = hashlib.sha256(self.source.given.model_dump_json().encode())
        topology = self.source.topology and self.source.topology.topology
        digest.update(repr((topology, self.faults)).encode())
        columns = [column for matrix in self.matrices or () for column in matrix]
        if isinstance(self.workload, Record):
            digest.update(self.workload.model_dump_json().encode())
        else:
            columns += (getattr(self.workload, field.name) for field in fields(self.workload))
        for column in columns:
            is_text = column.dtype == np.object_
            digest.update(repr(column.tolist()).encode() if is_text else column.tobytes())
        return digest.hexdigest()

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Inputs) and self.digest == other.digest


@lru_cache(maxsize=1)
def drawn(inputs: Inputs, seed: int) -> tuple[Scenario, Requests, tuple[Fault, ...]]:
    scenario, workload, faults = inputs.source.draw(seed), inputs.workload, inputs.faults
    if isinstance(workload, GeneratedWorkload):
        workload = make_workload(
            scenario,
            requests=workload.requests,
            slots=workload.slots,
            pattern=workload.pattern,
            seed=seed,
            settings=workload,
            matrices=inputs.matrices,
        )
    if isinstance(faults, FaultSettings):
        slots = int((workload.slot + workload.duration).max(initial=0))
        faults = make_faults(scenario, slots=slots, settings=faults, seed=seed)
    return scenario, workload, faults
