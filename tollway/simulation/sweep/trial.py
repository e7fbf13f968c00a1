"""One run of a sweep. It carries all that it needs, so a worker shares no files with the sweep."""

import hashlib
import json
from dataclasses import dataclass, fields
from functools import cached_property, lru_cache, partial, update_wrapper
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from tollway import plugins
from tollway.admission.requests import MAX_SLOT, Requests
from tollway.admission.settings import Settings
from tollway.errors import TollwayError
from tollway.simulation import series
from tollway.simulation.workload import MAX_REQUESTS, WorkloadSettings, make_workload
from tollway.topology.generate import ScenarioSettings, generate
from tollway.topology.scenario import MAX_SWITCHES, Record, Scenario

Row = dict[str, Any]
"""Values by column."""

BATCH_RESULTS = ("profit", "bound", "optimal", "admitted", "seconds", "cpu_seconds")
ONLINE_RESULTS = (
    "profit", "bound", "admitted", "migrations", "releases", "adjustments", "seconds",
    "cpu_seconds",
)  # fmt: skip
MEASURES = (*series.MONEY[1:], *series.MEANS, *series.REFUSALS, *series.LEVELS)
"""Further results, which take longer to work out."""


class GeneratedScenario(ScenarioSettings):
    nodes: Annotated[int, Field(ge=2, le=MAX_SWITCHES)] = 50
    model: str = "random"


class GeneratedWorkload(WorkloadSettings):
    requests: Annotated[int, Field(ge=0, le=MAX_REQUESTS)] | None = None
    slots: Annotated[int, Field(ge=1, le=MAX_SLOT)] | None = None
    pattern: str = "steady"


@dataclass(frozen=True, eq=False)
class Inputs:
    """A scenario and a workload, each given by settings to draw from or by a file's content."""

    scenario: GeneratedScenario | Scenario
    workload: GeneratedWorkload | Requests

    @cached_property
    def digest(self) -> str:
        digest = hashlib.sha256(self.scenario.model_dump_json().encode())
        if isinstance(self.workload, Record):
            digest.update(self.workload.model_dump_json().encode())
        else:
            for field in fields(self.workload):
                column = getattr(self.workload, field.name)
                is_text = column.dtype == np.object_
                digest.update(repr(column.tolist()).encode() if is_text else column.tobytes())
        return digest.hexdigest()

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Inputs) and self.digest == other.digest


@dataclass(frozen=True)
class Trial:
    inputs: Inputs
    seed: int
    settings: Settings
    algorithm: str | None
    """None leaves the choice to the policy."""
    policy: str | None
    """None solves one batch."""
    bound: bool = False
    measures: bool = False
    algorithm_parameters: str = "{}"
    """Keyword arguments of a plug-in, as JSON."""
    policy_parameters: str = "{}"


def run_trial(trial: Trial) -> Row:
    """The results, or an `error`: one failing run does not cost the others."""
    try:
        return _results(trial)
    except TollwayError as error:
        return {"error": str(error)}
    except (Exception, SystemExit) as error:  # a plug-in may raise anything
        return {"error": f"{type(error).__name__}: {error}"}


def _results(trial: Trial) -> Row:
    from tollway.admission.compiled import load_kernels  # only workers need the compiled code
    from tollway.simulation.run import simulate, solve_as_slot

    load_kernels()  # or a worker's first run, if small, would be interpreted, and so look slow
    scenario, shared = _drawn(trial.inputs, trial.seed)
    requests = shared[np.arange(len(shared))]  # a copy, which a plug-in cannot spoil for the next
    algorithm = _configured("algorithm", trial.algorithm, trial.algorithm_parameters)
    if trial.policy is None:
        solution, slot = solve_as_slot(scenario, requests, algorithm, trial.settings)
        row = _row(trial, solution, BATCH_RESULTS, len(requests))
        measured = series.as_series([slot.measures], 1) if trial.measures else None
    else:
        simulation = simulate(
            scenario,
            requests,
            _configured("policy", trial.policy, trial.policy_parameters),
            algorithm=algorithm,
            settings=trial.settings,
            bound=trial.bound,
            series=trial.measures,
        )
        row, measured = _row(trial, simulation, ONLINE_RESULTS, len(requests)), simulation.series
    if measured:
        totals = series.totals(measured)
        row |= {name: totals[name] for name in MEASURES}
    return row


def _configured(what: str, name: str | None, parameters: str) -> Any:
    if name is None or not (values := json.loads(parameters)):
        return name
    plug_in = plugins.look_up(what, name, {})
    return update_wrapper(partial(plug_in, **values), plug_in, updated=())


def _row(trial: Trial, outcome: Any, names: tuple[str, ...], arrived: int) -> Row:
    values = {name: np.asarray(getattr(outcome, name)).item() for name in names}
    return {"algorithm": trial.algorithm or outcome.algorithm, "arrived": arrived, **values}


@lru_cache(maxsize=1)
def _drawn(inputs: Inputs, seed: int) -> tuple[Scenario, Requests]:
    scenario, workload = inputs.scenario, inputs.workload
    if isinstance(scenario, GeneratedScenario):
        scenario = generate(scenario.nodes, model=scenario.model, seed=seed, settings=scenario)
    if isinstance(workload, GeneratedWorkload):
        workload = make_workload(
            scenario,
            requests=workload.requests,
            slots=workload.slots,
            pattern=workload.pattern,
            seed=seed,
            settings=workload,
        )
    return scenario, workload
