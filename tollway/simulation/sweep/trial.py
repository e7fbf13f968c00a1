"""One run of a sweep. It carries all that it needs, so a worker shares no files with the sweep."""

import json
from dataclasses import dataclass
from functools import partial, update_wrapper
from math import isfinite
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from tollway import plugins
from tollway.admission.requests import Requests
from tollway.admission.settings import Settings
from tollway.errors import AnswerError, TollwayError, quoted
from tollway.simulation import series
from tollway.simulation.sweep.inputs import Inputs, drawn
from tollway.topology.scenario import Scenario

if TYPE_CHECKING:
    from tollway.admission.decisions import Decision
    from tollway.admission.events import Event

Row = dict[str, Any]
"""Values by column."""

TIMES = ("seconds", "cpu_seconds")
BATCH_RESULTS = ("profit", "bound", "optimal", "admitted", *TIMES)
ONLINE_RESULTS = ("profit", "bound", "admitted", "migrations", "releases", "adjustments", *TIMES)
FAULT_RESULTS = ("earned", "reroutes", "interruptions", "interrupted_slots")
MEASURES = (*series.MONEY[1:], *series.MEANS, *series.REFUSALS, *series.LEVELS)
"""Further results, which take longer to work out."""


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
    own_measures: tuple[str, ...] = ()
    """Each as `module:function`."""


class Run(NamedTuple):
    """What a measure of the user's own is given."""

    scenario: Scenario
    requests: Requests
    result: Any
    """A `Solution` or a `Simulation`."""
    decisions: "list[Decision]"
    events: "list[Event]"
    series: series.Series


def measure_column(name: str) -> str:
    return name.partition(":")[2]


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
    scenario, shared, faults = drawn(trial.inputs, trial.seed)
    requests = shared[np.arange(len(shared))]  # a copy, which a plug-in cannot spoil for the next
    algorithm = _configured("algorithm", trial.algorithm, trial.algorithm_parameters)
    decisions: list[Decision] = []
    events: list[Event] = []
    if trial.policy is None:
        solution, slot = solve_as_slot(scenario, requests, algorithm, trial.settings)
        measured = series.as_series([slot.measures], 1) if trial.measures else {}
        if trial.own_measures:
            decisions, events = slot.decisions, slot.events
        run = Run(scenario, requests, solution, decisions, events, measured)
        row = _row(trial, run, BATCH_RESULTS)
    else:
        simulation = simulate(
            scenario,
            requests,
            _configured("policy", trial.policy, trial.policy_parameters),
            algorithm=algorithm,
            settings=trial.settings,
            bound=trial.bound,
            series=trial.measures,
            faults=faults,
            on_decision=decisions.append if trial.own_measures else None,
            on_event=events.append if trial.own_measures else None,
        )
        run = Run(scenario, requests, simulation, decisions, events, simulation.series or {})
        row = _row(trial, run, ONLINE_RESULTS + FAULT_RESULTS)
    if run.series:
        totals = series.totals(run.series)
        row |= {name: totals[name] for name in MEASURES}
    return row | {measure_column(name): _measured(name, run) for name in trial.own_measures}


def _configured(what: str, name: str | None, parameters: str) -> Any:
    if name is None or not (values := json.loads(parameters)):
        return name
    plug_in = plugins.look_up(what, name, {})
    return update_wrapper(partial(plug_in, **values), plug_in, updated=())


def _row(trial: Trial, run: Run, names: tuple[str, ...]) -> Row:
    values = {name: np.asarray(getattr(run.result, name)).item() for name in names}
    algorithm = trial.algorithm or run.result.algorithm
    return {"algorithm": algorithm, "arrived": len(run.requests), **values}


def _measured(name: str, run: Run) -> float | None:
    with plugins.reporting_crashes(f"measure {name}"):
        value = plugins.look_up("measure", name, {})(run)
    if value is not None and not isinstance(value, Real | np.bool_):
        raise AnswerError(f"measure {name} should return a number or None, not {quoted(value)}")
    return float(value) if value is not None and isfinite(value) else None
