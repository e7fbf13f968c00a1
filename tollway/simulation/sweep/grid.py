"""The sweep file, and the runs that it stands for."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import product
from math import prod
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from tollway import plugins
from tollway.admission.settings import Settings
from tollway.errors import InputError, quoted, unknown
from tollway.formats.documents import load_document
from tollway.formats.files import naming
from tollway.simulation.faults import FaultSettings
from tollway.simulation.sweep.axes import MAX_RUNS, Method, as_list, distinct, list_methods
from tollway.simulation.sweep.inputs import GeneratedWorkload
from tollway.simulation.sweep.sections import Axes, InputReader, axes_of, points_of, scenario_axes
from tollway.simulation.sweep.trial import (
    BATCH_RESULTS,
    FAULT_RESULTS,
    MEASURES,
    ONLINE_RESULTS,
    Row,
    Trial,
    measure_column,
)
from tollway.topology.scenario import Name, Record

_OTHER_COLUMNS = ("policy", "algorithm", "method", "seed", "error", "trial", "is_copy")
_Names = Annotated[tuple[Name, ...], BeforeValidator(as_list)]
_Text = Annotated[str, Field(max_length=500)]


def _truth_or_names(value: Any) -> Any:
    return [value] if isinstance(value, str) and ":" in value else value or False


TOTAL = "total_"
"""Comes before a measure, such as `idle_cost`, that has the name of a setting which is varied."""


class Plot(Record):
    y: Name
    x: Name | None = None
    baseline: Name | None = None
    """A policy or an algorithm. If given, the plot shows each other one's gain over it."""
    title: _Text | None = None
    x_label: _Text | None = None
    y_label: _Text | None = None
    legend: dict[str, _Text] = Field(default_factory=dict)
    """By method: its name in this plot."""


class SweepFile(Record):
    """In the sections from `scenario` to `settings`, and in `parameters`, a list is an axis."""

    version: Literal[1]
    scenario: dict[str, Any] = Field(default_factory=dict)
    workload: dict[str, Any]
    faults: dict[str, Any] = Field(default_factory=dict)
    settings: dict[str, Any] = Field(default_factory=dict)
    algorithms: _Names = ()
    policies: _Names = ()
    parameters: dict[str, dict[str, Any]] = Field(default_factory=dict)
    """By plug-in: its keyword arguments."""
    seeds: Any = 5
    bound: bool = False
    measures: Annotated[bool | tuple[Name, ...], BeforeValidator(_truth_or_names)] = False
    """True, or the user's own as `module:function`."""
    names: dict[str, _Text] = Field(default_factory=dict)
    """What plots and the LaTeX table call a method, a setting or a result."""
    table: _Names = ()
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
    names: Mapping[str, str] = field(default_factory=dict)
    table: tuple[str, ...] = ()
    """The results that the LaTeX table shows."""


def load_grid(path: Path) -> Grid:
    document = load_document(path, SweepFile)
    with naming(path):
        return expand(document, path.parent)


def expand(document: SweepFile, folder: Path = Path()) -> Grid:
    """Check every setting and list every run. Files are sought from `folder`."""
    scenarios = scenario_axes(document.scenario)
    workloads = axes_of("workload", document.workload, GeneratedWorkload)
    faults = axes_of("faults", document.faults, FaultSettings)
    if "seed" in document.settings:
        raise InputError("settings.seed: each run gets its seed from `seeds`")
    settings = axes_of("settings", document.settings, Settings)
    _check_kind(document, scenarios, workloads)
    seeds = _seeds(document.seeds)
    axes = scenarios | workloads | faults | settings
    results = ("arrived", *(ONLINE_RESULTS if document.policies else BATCH_RESULTS))
    results += FAULT_RESULTS if faults else ()
    shown = document.table or tuple(dict.fromkeys(plot.y for plot in document.plots)) or ("profit",)
    asked = {*shown, *(plot.y for plot in document.plots)}
    measures = bool(
        document.measures or any(name.removeprefix(TOTAL) in MEASURES for name in asked)
    )
    named = [*document.policies, *document.algorithms]
    for name in document.parameters.keys() - named:
        raise InputError(f"parameters: {unknown('policy or algorithm', name, named)}")
    taken = {*axes, *results, *MEASURES, *_OTHER_COLUMNS}
    own = _own_measures(document.measures, taken)
    own_columns = tuple(map(measure_column, own))
    taken.update(own_columns)
    policies = list_methods("policy", document.policies, document.parameters, taken)
    taken.update(*(policy.columns for policy in policies))
    algorithms = list_methods("algorithm", document.algorithms, document.parameters, taken)
    if (count := prod(map(len, [*axes.values(), policies, algorithms, seeds]))) > MAX_RUNS:
        raise InputError(f"the grid has {count:,} runs, more than the limit of {MAX_RUNS:,}")

    engines = list(points_of("settings", settings, Settings))
    runs = []
    for columns, inputs in InputReader(folder, seeds[0]).inputs(scenarios, workloads, faults):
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
                own_measures=own,
            )
            runs.append((row | {"seed": seed}, trial))
    varied = [name for name, values in axes.items() if len(values) > 1]
    parameters = list(dict.fromkeys(name for each in policies + algorithms for name in each.varied))

    def column(result: str) -> str:
        return TOTAL + result if result in varied and result in MEASURES else result

    possible = results + tuple(map(column, MEASURES)) + own_columns
    plots = tuple(plot.model_copy(update={"y": column(plot.y)}) for plot in document.plots)
    _check_plots(plots, varied + parameters, possible, policies + algorithms)
    for name in set(map(column, document.table)).difference(possible):
        raise InputError(f"table: {unknown('result', name, possible)}")
    _check_names("names", document.names, named, [*axes, *parameters, *possible, "method", "runs"])
    for index, plot in enumerate(document.plots):
        _check_names(
            f"plots[{index}].legend", {**document.names, **plot.legend}, named, document.names
        )
    results = possible if measures else results
    return Grid(
        runs,
        varied,
        results,
        plots,
        parameters,
        document.plot_formats,
        document.names,
        tuple(map(column, shown)),
    )


def _own_measures(given: bool | tuple[str, ...], taken: set[str]) -> tuple[str, ...]:
    if isinstance(given, bool):
        return ()
    for name in given:
        if ":" not in name:
            raise InputError(f"measures: should be given as module:function, not {quoted(name)}")
        plugins.look_up("measure", name, {})
        if measure_column(name) in taken:
            raise InputError(f"measures: the column {quoted(measure_column(name))} is taken")
    distinct("measures", [measure_column(name) for name in given])
    return given


def _check_names(
    place: str, names: Mapping[str, str], methods: list[str], others: Iterable[str]
) -> None:
    """A method's full name may go on with its algorithm or its parameters."""
    for key in names.keys() - others:
        if key.partition(" ")[0] not in methods:
            raise InputError(f"{place}: {unknown('name', key, [*methods, *others])}")
    distinct(place, [name for key, name in names.items() if key.partition(" ")[0] in methods])


def _check_kind(document: SweepFile, scenarios: Axes, workloads: Axes) -> None:
    if not document.algorithms and not document.policies:
        raise InputError("give algorithms, to solve batches, or policies, to run over time")
    if document.faults and not document.policies:
        raise InputError("faults: happen over time, and so need policies")
    for section in ("workload", "faults"):
        if "file" in getattr(document, section) and not {"scenario_file", "topology"} & {
            *scenarios
        }:
            raise InputError(f"{section}.file: needs a scenario.file or a scenario.topology")
    if "workload_file" in workloads:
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
