"""The sweep file, and the runs that it stands for."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from math import prod
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from tollway.admission import catalogue
from tollway.admission.settings import Settings
from tollway.errors import InputError, quoted, unknown
from tollway.formats.documents import load_document
from tollway.formats.files import naming
from tollway.formats.requests import load_requests
from tollway.formats.scenarios import load_scenario
from tollway.simulation.sweep.trial import (
    BATCH_RESULTS,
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

MAX_RUNS = 100_000
_CHOICES: dict[str, Iterable[str]] = {"model": MODELS, "pattern": PATTERNS}

Axes = dict[str, list[Any]]
"""The values that each setting takes."""


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


_Names = Annotated[tuple[Name, ...], BeforeValidator(_as_list)]


class Plot(Record):
    y: Name
    x: Name | None = None


class SweepFile(Record):
    """In `scenario`, `workload` and `settings`, a list is an axis of the grid."""

    version: Literal[1]
    scenario: dict[str, Any] = Field(default_factory=dict)
    workload: dict[str, Any]
    settings: dict[str, Any] = Field(default_factory=dict)
    algorithms: _Names = ()
    policies: _Names = ()
    seeds: Any = 5
    bound: bool = False
    plots: Annotated[tuple[Plot, ...], Field(max_length=50)] = (Plot(y="profit"), Plot(y="seconds"))


@dataclass(frozen=True)
class Grid:
    runs: list[tuple[Row, Trial]]
    """Each run's settings as columns of the table, and the run itself."""
    varied: list[str]
    """The columns of the settings that take more than one value."""
    results: tuple[str, ...]
    plots: tuple[Plot, ...]


def load_grid(path: Path) -> Grid:
    document = load_document(path, SweepFile)
    with naming(path):
        return expand(document, path.parent)


def expand(document: SweepFile, folder: Path = Path()) -> Grid:
    """Check every setting and list every run. Files are sought from `folder`."""
    scenarios = _axes("scenario", document.scenario, GeneratedScenario)
    workloads = _axes("workload", document.workload, GeneratedWorkload)
    settings = _axes("settings", document.settings, Settings)
    _check_kind(document, scenarios, workloads)
    policies = _methods("policy", "policies", document.policies, catalogue.POLICIES)
    algorithms = _methods("algorithm", "algorithms", document.algorithms, catalogue.ALGORITHMS)
    seeds = _seeds(document.seeds)
    axes = scenarios | workloads | settings
    if (count := prod(map(len, [*axes.values(), policies, algorithms, seeds]))) > MAX_RUNS:
        raise InputError(f"the grid has {count:,} runs, more than the limit of {MAX_RUNS:,}")

    engines = list(_points("settings", settings, Settings))
    runs = []
    for columns, inputs in _inputs(scenarios, workloads, folder):
        for seed, (tuned, engine), policy, algorithm in product(
            seeds, engines, policies, algorithms
        ):
            method = {"policy": policy} if policy else {}
            row = columns | tuned | method | {"algorithm": algorithm, "seed": seed}
            runs.append((row, Trial(inputs, seed, engine, algorithm, policy, document.bound)))
    varied = [name for name, values in axes.items() if len(values) > 1]
    results = ("arrived", *(ONLINE_RESULTS if document.policies else BATCH_RESULTS))
    _check_plots(document.plots, varied, results)
    return Grid(runs, varied, results, document.plots)


def _axes(section: str, given: Mapping[str, Any], model: type[Record]) -> Axes:
    keys = [*model.model_fields, *([] if model is Settings else ["file"])]
    for key, values in given.items():
        if key not in keys:
            raise InputError(f"{section}: {unknown('key', key, keys)}")
        if values == []:
            raise InputError(f"{section}.{key}: the list is empty")
    if "file" not in given:
        return {
            key: _distinct(
                f"{section}.{key}", [_checked(section, model, key, each) for each in _as_list(raw)]
            )
            for key, raw in given.items()
        }
    if len(given) > 1:
        raise InputError(f"{section}: a file takes no other keys, since they would have no effect")
    for name in _as_list(given["file"]):
        if not isinstance(name, str):
            raise InputError(f"{section}.file: should be a path in quotes, not {quoted(name)}")
    return {f"{section}_file": _distinct(f"{section}.file", _as_list(given["file"]))}


def _checked(section: str, model: type[Record], key: str, value: Any) -> Any:
    if key == "function_names":
        value = _as_list(value)
    checked = getattr(validated(model, {key: value}, section), key)
    if key in _CHOICES and checked not in _CHOICES[key]:
        raise InputError(f"{section}.{key}: {unknown(key, checked, _CHOICES[key])}")
    return checked


def _distinct(place: str, values: list[Any]) -> list[Any]:
    """A repeated value would count one run twice, and so narrow the confidence bands."""
    seen = set()
    for value in values:
        if value in seen:
            raise InputError(f"{place}: {quoted(_cell(value))} is listed twice")
        seen.add(value)
    return values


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


def _methods(
    what: str, place: str, names: tuple[str, ...], built_in: dict[str, str]
) -> list[str | None]:
    with naming(place):
        for name in names:
            if name not in built_in:
                catalogue.look_up(what, name, built_in)
    return _distinct(place, list(names)) or [None]


def _seeds(given: Any) -> list[int]:
    if type(given) is int and 1 <= given <= MAX_RUNS:
        return list(range(given))
    if isinstance(given, list) and given and all(type(n) is int and n >= 0 for n in given):
        return _distinct("seeds", given)
    raise InputError(
        f"seeds: should be a count from 1 to {MAX_RUNS:,} or a list of whole numbers from 0, "
        f"not {quoted(given)}"
    )


def _check_plots(plots: Iterable[Plot], varied: list[str], results: tuple[str, ...]) -> None:
    for index, plot in enumerate(plots):
        if plot.y not in results:
            raise InputError(f"plots[{index}].y: {unknown('result', plot.y, results)}")
        if plot.x is not None and plot.x not in varied:
            raise InputError(f"plots[{index}].x: {unknown('varied setting', plot.x, varied)}")


def _points(section: str, axes: Axes, model: type[Model]) -> Iterator[tuple[Row, Model]]:
    for values in product(*axes.values()):
        point = dict(zip(axes, values, strict=True))
        yield {key: _cell(value) for key, value in point.items()}, validated(model, point, section)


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


def _cell(value: Any) -> Any:
    """A setting as the table shows it: `5:15` for a range, and 300 for 300.0."""
    if isinstance(value, tuple):
        if all(isinstance(each, str) for each in value):
            return ", ".join(value)
        low, high = map(_cell, value)
        return low if low == high else f"{low}:{high}"
    return int(value) if isinstance(value, float) and value.is_integer() else value
