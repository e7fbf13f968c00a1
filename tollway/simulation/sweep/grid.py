"""The sweep file, and the runs that it stands for."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import product
from math import prod
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from tollway.admission.settings import Settings
from tollway.errors import InputError, quoted, unknown
from tollway.formats.documents import load_document
from tollway.formats.files import naming
from tollway.formats.requests import load_requests
from tollway.formats.scenarios import load_scenario
from tollway.simulation.sweep.axes import MAX_RUNS, Method, as_cell, as_list, distinct, list_methods
from tollway.simulation.sweep.trial import (
    BATCH_RESULTS,
    MEASURES,
    ONLINE_RESULTS,
    GeneratedScenario,
    GeneratedWorkload,
    Inputs,
    Row,
    Trial,
)
from tollway.simulation.workload import PATTERNS
from tollway.topology.graph_models import MODELS
from tollway.topology.scenario import Name, Record, Scenario
from tollway.validation import Model, validated

_CHOICES: dict[str, Iterable[str]] = {"model": MODELS, "pattern": PATTERNS}

Axes = dict[str, list[Any]]
"""The values that each setting takes."""


_Names = Annotated[tuple[Name, ...], BeforeValidator(as_list)]


class Plot(Record):
    y: Name
    x: Name | None = None
    baseline: Name | None = None
    """A policy or an algorithm. If given, the plot shows each other one's gain over it."""


class SweepFile(Record):
    """In `scenario`, `workload`, `settings` and `parameters`, a list is an axis of the grid."""

    version: Literal[1]
    scenario: dict[str, Any] = Field(default_factory=dict)
    workload: dict[str, Any]
    settings: dict[str, Any] = Field(default_factory=dict)
    algorithms: _Names = ()
    policies: _Names = ()
    parameters: dict[str, dict[str, Any]] = Field(default_factory=dict)
    """By plug-in: its keyword arguments."""
    seeds: Any = 5
    bound: bool = False
    measures: bool = False
    plot_formats: Annotated[tuple[Literal["png", "pdf"], ...], BeforeValidator(as_list)] = ("png",)
    plots: Annotated[tuple[Plot, ...], Field(max_length=50)] = (Plot(y="profit"), Plot(y="seconds"))


@dataclass(frozen=True)
class Grid:
    runs: list[tuple[Row, Trial]]
    """Each run's settings as columns of the table, and the run itself."""
    varied: list[str]
    """The columns of the settings that take more than one value."""
    results: tuple[str, ...]
    plots: tuple[Plot, ...]
    varied_parameters: list[str] = field(default_factory=list)
    """The same for plug-ins' parameters, which only some runs have."""
    plot_formats: tuple[str, ...] = ("png",)


def load_grid(path: Path) -> Grid:
    document = load_document(path, SweepFile)
    with naming(path):
        return expand(document, path.parent)


def expand(document: SweepFile, folder: Path = Path()) -> Grid:
    """Check every setting and list every run. Files are sought from `folder`."""
    scenarios = _axes("scenario", document.scenario, GeneratedScenario)
    workloads = _axes("workload", document.workload, GeneratedWorkload)
    if "seed" in document.settings:
        raise InputError("settings.seed: each run gets its seed from `seeds`")
    settings = _axes("settings", document.settings, Settings)
    _check_kind(document, scenarios, workloads)
    seeds = _seeds(document.seeds)
    axes = scenarios | workloads | settings
    results = ("arrived", *(ONLINE_RESULTS if document.policies else BATCH_RESULTS))
    measures = document.measures or any(plot.y in MEASURES for plot in document.plots)
    named = [*document.policies, *document.algorithms]
    for name in document.parameters.keys() - named:
        raise InputError(f"parameters: {unknown('policy or algorithm', name, named)}")
    taken = {*axes, *results, *MEASURES, "policy", "algorithm", "method", "seed", "error"}
    policies = list_methods("policy", document.policies, document.parameters, taken)
    taken.update(*(policy.columns for policy in policies))
    algorithms = list_methods("algorithm", document.algorithms, document.parameters, taken)
    if (count := prod(map(len, [*axes.values(), policies, algorithms, seeds]))) > MAX_RUNS:
        raise InputError(f"the grid has {count:,} runs, more than the limit of {MAX_RUNS:,}")

    engines = list(_points("settings", settings, Settings))
    runs = []
    for columns, inputs in _inputs(scenarios, workloads, folder):
        for seed, (tuned, engine), policy, algorithm in product(
            seeds, engines, policies, algorithms
        ):
            row = columns | tuned | ({"policy": policy.name} if policy.name else {})
            row |= {"algorithm": algorithm.name, **policy.columns, **algorithm.columns}
            trial = Trial(
                inputs,
                seed,
                engine.model_copy(update={"seed": seed}),
                algorithm=algorithm.name,
                policy=policy.name,
                bound=document.bound,
                measures=measures,
                algorithm_parameters=algorithm.parameters,
                policy_parameters=policy.parameters,
            )
            runs.append((row | {"seed": seed}, trial))
    varied = [name for name, values in axes.items() if len(values) > 1]
    parameters = list(dict.fromkeys(name for each in policies + algorithms for name in each.varied))
    _check_plots(document.plots, varied + parameters, results + MEASURES, policies + algorithms)
    results += MEASURES if measures else ()
    return Grid(runs, varied, results, document.plots, parameters, document.plot_formats)


def _axes(section: str, given: Mapping[str, Any], model: type[Record]) -> Axes:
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
    if key == "function_names":
        value = as_list(value)
    checked = getattr(validated(model, {key: value}, section), key)
    if key in _CHOICES and checked not in _CHOICES[key]:
        raise InputError(f"{section}.{key}: {unknown(key, checked, _CHOICES[key])}")
    return checked


def _check_kind(document: SweepFile, scenarios: Axes, workloads: Axes) -> None:
    if not document.algorithms and not document.policies:
        raise InputError("give algorithms, to solve batches, or policies, to run over time")
    if "workload_file" in workloads:
        if "scenario_file" not in scenarios:
            raise InputError("workload.file: a file of requests needs a scenario.file")
        return
    needed, barred = ("slots", "requests") if document.policies else ("requests", "slots")
    if None in workloads.get(needed, [None]) or barred in workloads:
        who = "policies" if document.policies else "algorithms without policies"
        raise InputError(f"workload: {who} need {needed}, and no {barred}")


def _seeds(given: Any) -> list[int]:
    if type(given) is int and 1 <= given <= MAX_RUNS:
        return list(range(given))
    if isinstance(given, list) and given and all(type(n) is int and n >= 0 for n in given):
        return distinct("seeds", given)
    raise InputError(
        f"seeds: should be a count from 1 to {MAX_RUNS:,} or a list of whole numbers from 0, "
        f"not {quoted(given)}"
    )


def _check_plots(
    plots: Iterable[Plot], varied: list[str], results: tuple[str, ...], methods: list[Method]
) -> None:
    names = [method.name for method in methods if method.name]
    for index, plot in enumerate(plots):
        if plot.baseline is not None and names.count(plot.baseline) != 1:
            cause = unknown("policy or algorithm", plot.baseline, names)
            if plot.baseline in names:
                cause = f"{quoted(plot.baseline)} runs with several parameters"
            raise InputError(f"plots[{index}].baseline: {cause}")
        if plot.y not in results:
            raise InputError(f"plots[{index}].y: {unknown('result', plot.y, results)}")
        if plot.x is not None and plot.x not in varied:
            raise InputError(f"plots[{index}].x: {unknown('varied setting', plot.x, varied)}")


def _points(section: str, axes: Axes, model: type[Model]) -> Iterator[tuple[Row, Model]]:
    for values in product(*axes.values()):
        point = dict(zip(axes, values, strict=True))
        yield (
            {key: as_cell(value) for key, value in point.items()},
            validated(model, point, section),
        )


def _inputs(scenarios: Axes, workloads: Axes, folder: Path) -> Iterator[tuple[Row, Inputs]]:
    networks: Iterable[tuple[Row, GeneratedScenario | Scenario]]
    if files := scenarios.get("scenario_file"):
        networks = [({"scenario_file": name}, load_scenario(folder / name)) for name in files]
    else:
        networks = _points("scenario", scenarios, GeneratedScenario)
    for columns, scenario in networks:
        if isinstance(scenario, Scenario) and "workload_file" in workloads:
            for name in workloads["workload_file"]:
                requests = load_requests(folder / name, scenario)
                yield columns | {"workload_file": name}, Inputs(scenario, requests)
        else:
            for more, workload in _points("workload", workloads, GeneratedWorkload):
                yield columns | more, Inputs(scenario, workload)
