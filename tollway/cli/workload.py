"""`tollway workload` and `faults`: random requests and failures for a scenario."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from tollway.cli.options import ScenarioFile, Seed

_EXAMPLES = """\b
A RANGE is one number, or two such as 10:20, between which values are drawn uniformly.

\b
Examples:
  tollway workload net.yaml --requests 2000 -o batch.csv
  tollway workload net.yaml --slots 100 --pattern drift --period 10 -o drift.csv
  tollway workload net.yaml --slots 500 --rate 0.25 --payment-spread 1 -o quiet.jsonl
  tollway workload abilene.yaml --slots 288 --matrices abilene-5min.tgz -o day.csv
  tollway workload net.yaml --requests 1500 --chain-length 2:4 --delay-slack 1:1.5 -o chains.csv
"""
_FAULTS_EXAMPLES = """\b
Times are means, in slots. Each part fails and recovers independently of the others.

\b
Examples:
  tollway faults net.yaml --slots 100 --link-mttf 200 --link-mttr 5 -o faults.json
"""


def register(app: typer.Typer) -> None:
    app.command(epilog=_EXAMPLES)(workload)
    app.command(epilog=_FAULTS_EXAMPLES)(faults)


def _setting(metavar: str, meaning: str) -> Any:
    return typer.Option(metavar=metavar, help=meaning, show_default=False)


def workload(
    context: typer.Context,
    scenario_file: ScenarioFile,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="A .csv, .json or .jsonl file.")
    ],
    requests: Annotated[int | None, _setting("N", "One batch of this many requests.")] = None,
    slots: Annotated[int | None, _setting("T", "The arrivals of this many slots.")] = None,
    pattern: Annotated[
        str,
        typer.Option(
            metavar="P",
            help="steady, drift, daily, bursts, hotspots, rich-bursts or payment-cycle.",
        ),
    ] = "steady",
    seed: Seed = 0,
    arrivals: Annotated[str | None, _setting("RANGE", "Requests in a slot (1000:2000).")] = None,
    rate: Annotated[
        float | None, _setting("MEAN", "Poisson arrivals with this mean, in place of --arrivals.")
    ] = None,
    bandwidth: Annotated[str | None, _setting("RANGE", "Mbps (10:20).")] = None,
    duration: Annotated[str | None, _setting("RANGE", "Slots that a request lasts (1:8).")] = None,
    bandwidth_tail: Annotated[
        float | None, _setting("INDEX", "Draw bandwidths from a bounded Pareto distribution.")
    ] = None,
    duration_tail: Annotated[
        float | None, _setting("INDEX", "Draw durations from a bounded Pareto distribution.")
    ] = None,
    payment_spread: Annotated[
        float | None, _setting("SIGMA", "Multiply each payment by a log-normal factor (0).")
    ] = None,
    function_names: Annotated[
        list[str] | None,
        typer.Option("--function", metavar="NAME", help="Ask only for this one; repeat for more."),
    ] = None,
    endpoints: Annotated[
        str | None, _setting("HOW", "uniform (the default), or by the scenario's demands: demands.")
    ] = None,
    matrices: Annotated[
        Path | None,
        _setting(
            "PATH", "A folder or .tgz of SNDlib demand matrices: endpoints and load follow it."
        ),
    ] = None,
    matrix_slots: Annotated[int | None, _setting("SLOTS", "How long one matrix lasts (1).")] = None,
    chain_length: Annotated[
        str | None, _setting("RANGE", "Functions in a request, up to 6 (1).")
    ] = None,
    delay_slack: Annotated[
        str | None, _setting("RANGE", "Bound each delay at this multiple of the fastest route's.")
    ] = None,
    reply_ratio: Annotated[
        str | None, _setting("RANGE", "Reserve this multiple of the bandwidth for replies.")
    ] = None,
    apart_share: Annotated[
        float | None, _setting("SHARE", "Chains whose functions are kept apart (0).")
    ] = None,
    period: Annotated[
        int | None, _setting("SLOTS", "Between changes or bursts; the length of a cycle (20).")
    ] = None,
    share: Annotated[
        float | None, _setting("SHARE", "Requests for the favoured function or hot spot (0.7).")
    ] = None,
    swing: Annotated[
        float | None, _setting("SHARE", "daily: how far the load leaves its mean (0.8).")
    ] = None,
    burst_height: Annotated[
        float | None, _setting("FACTOR", "bursts: the load in a burst (4).")
    ] = None,
    burst_slots: Annotated[int | None, _setting("SLOTS", "bursts: how long one lasts (3).")] = None,
    payment_factor: Annotated[
        float | None, _setting("FACTOR", "rich-bursts, payment-cycle: payments at the peak (3).")
    ] = None,
    hotspot_size: Annotated[
        float | None, _setting("SHARE", "hotspots: the hosts in one (0.1).")
    ] = None,
) -> None:
    """Draw random requests: one batch, or arrivals over time."""
    from tollway.errors import InputError
    from tollway.formats.requests import save_requests
    from tollway.formats.scenarios import load_scenario
    from tollway.simulation.workload import WorkloadSettings, make_workload
    from tollway.validation import validated

    if (requests is None) == (slots is None):
        raise InputError("give either --requests N, for one batch, or --slots T, for a run")
    if arrivals is not None and rate is not None:
        raise InputError("give either --arrivals or --rate")
    given = {name: context.params[name] for name in WorkloadSettings.model_fields}
    stated = {name: value for name, value in given.items() if value is not None}
    settings = validated(WorkloadSettings, stated, "options")
    scenario = load_scenario(scenario_file)
    if output.exists() and output.samefile(scenario_file):
        raise InputError(f"{output}: this is the scenario; write the requests to another file")
    drawn = make_workload(
        scenario,
        requests=requests,
        slots=slots,
        pattern=pattern,
        seed=seed,
        settings=settings,
        matrices=matrices,
    )
    save_requests(drawn, scenario, output)
    span = "one batch" if slots is None else f"{slots:,} slots"
    print(f"{output}: {len(drawn):,} requests in {span}", file=sys.stderr)


def faults(
    context: typer.Context,
    scenario_file: ScenarioFile,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="A .json or .yaml file.")
    ],
    slots: Annotated[int, _setting("T", "The faults that begin in this many slots.")],
    seed: Seed = 0,
    link_mttf: Annotated[float | None, _setting("SLOTS", "Until a link fails.")] = None,
    link_mttr: Annotated[float | None, _setting("SLOTS", "Until it is repaired (1).")] = None,
    switch_mttf: Annotated[float | None, _setting("SLOTS", "Until a switch fails.")] = None,
    switch_mttr: Annotated[float | None, _setting("SLOTS", "Until it is repaired (1).")] = None,
    datacenter_mttf: Annotated[
        float | None, _setting("SLOTS", "Until a whole data centre fails.")
    ] = None,
    datacenter_mttr: Annotated[float | None, _setting("SLOTS", "Until it is repaired (1).")] = None,
    function_mttf: Annotated[
        float | None, _setting("SLOTS", "Until one function of a data centre fails.")
    ] = None,
    function_mttr: Annotated[float | None, _setting("SLOTS", "Until it is repaired (1).")] = None,
) -> None:
    """Draw failures for `simulate --faults`, from mean times to failure and repair."""
    from tollway.errors import InputError
    from tollway.formats.faults import save_faults
    from tollway.formats.scenarios import load_scenario
    from tollway.simulation.faults import FaultSettings, make_faults
    from tollway.validation import validated

    given = {name: context.params[name] for name in FaultSettings.model_fields}
    stated = {name: value for name, value in given.items() if value is not None}
    for name in stated or ["link_mttf"]:
        if (kind := name.partition("_")[0]) + "_mttf" not in stated:
            raise InputError(f"give a mean time to failure, such as --{kind}-mttf 200")
    settings = validated(FaultSettings, stated, "options")
    scenario = load_scenario(scenario_file)
    if output.exists() and output.samefile(scenario_file):
        raise InputError(f"{output}: this is the scenario; write the faults to another file")
    drawn = make_faults(scenario, slots=slots, settings=settings, seed=seed)
    save_faults(drawn, output)
    print(f"{output}: {len(drawn):,} faults in {slots:,} slots", file=sys.stderr)
