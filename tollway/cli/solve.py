"""`tollway solve` and `tollway simulate`."""

import sys
from contextlib import ExitStack
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tollway.admission.catalogue import DEFAULT_ALGORITHM, DEFAULT_POLICY
from tollway.cli import options
from tollway.errors import InputError, quoted

if TYPE_CHECKING:
    from tollway.simulation.run import Solution

DecisionsFile = Annotated[
    Path | None,
    typer.Option("--output", "-o", help="Write every decision here: CSV, or JSON Lines (.jsonl)."),
]
MethodSeed = Annotated[
    int, typer.Option(min=0, help="For an algorithm or a policy that draws at random.")
]
AttributeColumns = Annotated[
    list[str] | None,
    typer.Option(
        "--attribute",
        metavar="COLUMN",
        help="Keep this extra column for plug-ins and results. Repeat it for more.",
    ),
]
_DECISIONS_SHOWN = 20
_SOLVE_EXAMPLES = """\b
Examples:
  tollway solve net.yaml requests.csv
  tollway solve net.yaml requests.csv --algorithm ilp --time-limit 10 --json
  tollway solve net.yaml requests.csv --solver cbc --write-model model.lp
  tollway solve net.yaml requests.xlsx --algorithm my_module:my_function -o decisions.csv
"""
_SIMULATE_EXAMPLES = """\b
Examples:
  tollway simulate net.yaml drift.csv
  tollway simulate net.yaml drift.csv --policy online --events events.jsonl
  tollway simulate net.yaml drift.csv --series slots.csv
  tollway simulate net.yaml drift.csv --faults faults.json
"""


def register(app: typer.Typer) -> None:
    app.command(epilog=_SOLVE_EXAMPLES)(solve)
    app.command(epilog=_SIMULATE_EXAMPLES)(simulate)


def solve(
    context: typer.Context,
    scenario_file: options.ScenarioFile,
    requests_file: options.RequestsFile,
    algorithm: options.AlgorithmName = DEFAULT_ALGORITHM,
    epsilon: options.Epsilon = None,
    time_limit: options.TimeLimit = None,
    solver: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="Run ilp, with this solver of PuLP's, such as cbc. [default: HiGHS]",
        ),
    ] = None,
    write_model: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="First write the integer program here, as .lp or .mps."),
    ] = None,
    seed: MethodSeed = 0,
    attributes: AttributeColumns = None,
    output: DecisionsFile = None,
    as_json: options.AsJson = False,
) -> None:
    """Decide a file of requests as one batch."""
    from tollway.formats.requests import load_requests
    from tollway.formats.results import decision_writer, write_program, write_solution
    from tollway.formats.scenarios import load_scenario
    from tollway.simulation import run

    if solver is not None and algorithm != "ilp":
        if getattr(context.get_parameter_source("algorithm"), "name", "") != "DEFAULT":
            raise InputError(f"--solver is for --algorithm ilp, not for {quoted(algorithm)}")
        algorithm = "ilp"
    settings = options.engine_settings(
        epsilon=epsilon, time_limit=time_limit, solver=solver, seed=seed
    )
    scenario = load_scenario(scenario_file)
    requests = load_requests(requests_file, scenario, attributes or ())
    if write_model:
        from tollway.simulation.ilp_model import ilp_model

        write_program(ilp_model(scenario, requests).problem, write_model)
    with options.stdout_to_stderr(), ExitStack() as files:
        write = output and files.enter_context(decision_writer(output, with_slot=False))
        solution = run.solve(scenario, requests, algorithm, settings=settings)
        if write:
            for decision in solution.decisions:
                write(decision)
    if as_json:
        head = {field.name: getattr(solution, field.name) for field in fields(solution)}
        write_solution(head, head.pop("decisions"), sys.stdout.buffer)
    else:
        _show_solution(solution)


def simulate(
    scenario_file: options.ScenarioFile,
    requests_file: options.RequestsFile,
    policy: options.PolicyName = DEFAULT_POLICY,
    algorithm: options.PolicyAlgorithmName = None,
    threshold: options.Threshold = None,
    window: options.Window = None,
    epsilon: options.Epsilon = None,
    time_limit: options.TimeLimit = None,
    exp_base: Annotated[
        float | None, typer.Option(help="exp-cost: a larger base keeps prices low for longer.")
    ] = None,
    exp_scale: Annotated[
        float | None, typer.Option(help="exp-cost: the price of a full resource, in mean profits.")
    ] = None,
    dual_step: Annotated[
        float | None, typer.Option(help="dual-descent: its step size, in mean profits.")
    ] = None,
    instance_share: Annotated[
        float | None,
        typer.Option(help="exp-cost, dual-descent: a request's share of a new instance's cost."),
    ] = None,
    horizon: Annotated[
        int | None,
        typer.Option(metavar="SLOTS", help="Tell the policy after how many slots arrivals end."),
    ] = None,
    faults: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Parts that fail and recover, by slot.")
    ] = None,
    bound: Annotated[bool, typer.Option(help="Also compute the hindsight bound.")] = True,
    events: Annotated[
        Path | None, typer.Option(help="Write the events here, as JSON Lines.")
    ] = None,
    series: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a CSV row for each slot here.")
    ] = None,
    seed: MethodSeed = 0,
    attributes: AttributeColumns = None,
    output: DecisionsFile = None,
    as_json: options.AsJson = False,
) -> None:
    """Run a file of requests slot by slot under a policy."""
    from tollway.formats.faults import load_faults
    from tollway.formats.requests import load_requests
    from tollway.formats.results import csv_writer, decision_writer, json_lines_writer
    from tollway.formats.scenarios import load_scenario
    from tollway.simulation import run
    from tollway.simulation.series import COLUMNS

    settings = options.engine_settings(
        threshold=threshold,
        window=window,
        epsilon=epsilon,
        time_limit=time_limit,
        exp_base=exp_base,
        exp_scale=exp_scale,
        dual_step=dual_step,
        instance_share=instance_share,
        horizon=horizon,
        seed=seed,
    )
    scenario = load_scenario(scenario_file)
    requests = load_requests(requests_file, scenario, attributes or ())
    with options.stdout_to_stderr(), ExitStack() as files:
        write_slot = series and files.enter_context(csv_writer(series, COLUMNS))
        result = run.simulate(
            scenario,
            requests,
            policy,
            algorithm=algorithm,
            settings=settings,
            bound=bound,
            series=bool(series),
            faults=load_faults(faults, scenario) if faults else (),
            on_event=files.enter_context(json_lines_writer(events)) if events else None,
            on_decision=files.enter_context(decision_writer(output, with_slot=True))
            if output
            else None,
        )
        if write_slot and result.series:
            for row in zip(*(result.series[name].tolist() for name in COLUMNS), strict=True):
                write_slot(row)
    if as_json:
        options.print_json({key: value for key, value in vars(result).items() if key != "series"})
        return
    outlasting = f"{result.outlasting_cost:,.2f} on instances that outlast the run"
    outages = f"{result.interruptions:,} times, for {result.interrupted_slots:,} slots in all"
    _show(
        policy=f"{result.policy}, with {result.algorithm}",
        profit=f"{result.profit:,.2f}",
        earned=f"{result.earned:,.2f} in the slots that were served" if faults else "",
        bound=_against(result.earned, result.bound, " with hindsight and no faults", "earned")
        if faults
        else _against(result.profit, result.bound, " with hindsight"),
        idling=f"{result.idle_cost:,.2f} paid for idle instances" if result.idle_cost else "",
        invested=outlasting if result.outlasting_cost and horizon is None else "",
        admitted=f"{result.admitted:,} of {result.requests:,} in {result.slots:,} slots",
        interrupted=outages if faults else "",
        reroutes=f"{result.reroutes:,}" if faults else "",
        migrations=f"{result.migrations:,}",
        releases=f"{result.releases:,} instances",
        adjustments=f"{result.adjustments:,}",
        seconds=f"{result.seconds:.3f}",
    )


def _show_solution(solution: "Solution") -> None:
    reasons = solution.decisions.reasons()
    for decision in solution.decisions if len(solution.decisions) <= _DECISIONS_SHOWN else ():
        if decision["admitted"]:
            verdict = f"admitted, profit {decision['profit']:.2f}, {' > '.join(decision['path'])}"
        else:
            verdict = f"refused, {decision['reason']}. {decision['detail']}"
        print(options.printable(f"{decision['id']}: {verdict}"))
    _show(
        algorithm=solution.algorithm,
        profit=f"{solution.profit:,.2f}",
        bound=_against(solution.profit, solution.bound),
        optimal={True: "proved", False: "not proved", None: ""}[solution.optimal],
        admitted=f"{solution.admitted:,} of {len(solution.decisions):,}",
        refused=", ".join(f"{count:,} {reason}" for reason, count in reasons.most_common()),
        seconds=f"{solution.seconds:.4f}",
    )


def _against(profit: float, bound: float | None, note: str = "", what: str = "the profit") -> str:
    if not bound:
        return ""
    return f"{bound:,.2f}{note}; {what} is {profit / bound:.3%} of it"


def _show(**lines: str) -> None:
    for label, value in lines.items():
        if value:
            print(f"{label:<12}{value}")
