"""`tollway generate`, `import` and `check`."""

import sys
from collections.abc import Callable
from enum import StrEnum
from inspect import Parameter, signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tollway.cli.options import AsJson, Seed, print_json
from tollway.errors import InputError

if TYPE_CHECKING:
    from tollway.topology.generate import ScenarioSettings
    from tollway.topology.scenario import Scenario

Output = Annotated[
    Path, typer.Option("--output", "-o", metavar="FILE", help="The scenario: .yaml or .json.")
]

# The fields of ScenarioSettings, named here so that `--help` need not import pydantic.
SETTINGS = {
    "datacenter_share": ("SHARE", "Data centres, as a share of the nodes. [default: 0.1]"),
    "capacity": ("RANGE", "GHz in a data centre. [default: 3000:5000]"),
    "compute_price": ("RANGE", "Revenue for a GHz and slot. [default: 1.5:2.2]"),
    "bandwidth_price": ("RANGE", "Revenue for a Mbps and slot. [default: 0.5:1.2]"),
    "migration_price": ("NUMBER", "Factor of a migration's cost. [default: 0.5]"),
    "functions": ("COUNT", "Types of function. [default: 6]"),
    "function_size": ("RANGE", "GHz for an instance. [default: 3:6]"),
    "preinstalled": ("RANGE", "Instances of a function in a data centre. [default: 10:20]"),
    "processing_cost": ("RANGE", "Cost of an instance for a slot. [default: 0.5:5]"),
    "instantiation_cost": ("RANGE", "Cost of a new instance. [default: 5:15]"),
    "link_cost": ("RANGE", "Cost of a Mbps on a link for a slot. [default: 0.08:0.24]"),
    "link_capacity": ("RANGE", "Mbps on a link, in each direction. [default: unlimited]"),
    "link_delay": ("RANGE", "Milliseconds on a link. [default: none]"),
    "throughput": ("RANGE", "Mbps for an instance, which requests then share. [default: none]"),
    "function_memory": ("RANGE", "GB for an instance. [default: none]"),
    "memory": ("RANGE", "GB in a data centre. [default: unlimited]"),
    "function_delay": ("RANGE", "Milliseconds in a function. [default: none]"),
    "idle_cost": ("RANGE", "Cost of an idle instance for a slot. [default: none]"),
    "datacenter_link_capacity": ("RANGE", "Mbps on a data centre's link. [default: unlimited]"),
    "host_capacity": ("RANGE", "Mbps on a host's port. [default: unlimited]"),
}
GRAPH_SETTINGS = {
    "degree": ("NUMBER", "Links at a switch, on average. [default: 3.3]"),
    "waxman_reach": ("SHARE", "How far links reach, of the diagonal. [default: 0.15]"),
    "transit_size": ("COUNT", "Switches in a transit domain. [default: 4]"),
    "stubs_per_transit": ("COUNT", "Stub domains at a transit switch. [default: 3]"),
    "stub_size": ("COUNT", "Switches in a stub domain. [default: 8]"),
}
AllMigratable = Annotated[bool, typer.Option("--all-migratable", help="Let proxies migrate too.")]

_GENERATE_EXAMPLES = """A RANGE is LOW:HIGH, drawn uniformly, or one number.

\b
Examples:
  tollway generate --nodes 50 -o net.yaml
  tollway generate --nodes 250 --model transit-stub --seed 7 -o net.json
  tollway generate --nodes 50 --link-capacity 500:2000 --link-delay 1:5 -o tight.yaml
"""
_IMPORT_EXAMPLES = """Reads GML, GraphML, GEXF, Graphviz DOT, node-link JSON, MiniEdit,
containerlab, ndnSIM, REPETITA, SNDlib, GT-ITM, BRITE, Inet, Rocketfuel and edge lists.

A RANGE is LOW:HIGH, drawn uniformly, or one number. What the file states is kept.

\b
Examples:
  tollway import Geant2012.gml -o geant.yaml
  tollway import Abilene.graphml --datacenter Denver --datacenter "New York" -o abilene.yaml
  tollway import topohub:sndlib/germany50 --costs length --scale-costs -o germany.yaml
"""
_CHECK_EXAMPLES = """\b
Examples:
  tollway check net.yaml
  tollway check zoo/*.gml --json
"""


class LinkCosts(StrEnum):
    DRAWN = "drawn"
    LENGTH = "length"


class LinkDelays(StrEnum):
    DRAWN = "drawn"
    DISTANCE = "distance"


def generate(
    nodes: Annotated[int, typer.Option(help="Switches and data centres together.")],
    output: Output,
    model: Annotated[str, typer.Option(help="random, waxman or transit-stub.")] = "random",
    seed: Seed = 0,
    all_migratable: AllMigratable = False,
    **options: str | None,
) -> None:
    """Make a random scenario, by default with the paper's settings."""
    from tollway.topology.generate import generate

    settings = _settings(options, all_migratable)
    _save(generate(nodes, model=model, seed=seed, settings=settings), output)


def import_topology(
    source: Annotated[str, typer.Argument(metavar="TOPOLOGY", help="A file, or topohub:KEY.")],
    output: Output,
    datacenter: Annotated[
        list[str] | None,
        typer.Option(metavar="SWITCH", help="Put a data centre here. Repeat it for more."),
    ] = None,
    costs: Annotated[LinkCosts, typer.Option(help="Where link costs come from.")] = LinkCosts.DRAWN,
    delays: Annotated[
        LinkDelays, typer.Option(help="Where link delays come from: --link-delay, or coordinates.")
    ] = LinkDelays.DRAWN,
    scale_costs: Annotated[
        bool,
        typer.Option(
            "--scale-costs", help="Lower link costs until 9 in 10 ordinary requests are profitable."
        ),
    ] = False,
    demands: Annotated[
        str | None, typer.Option(metavar="FILE", help="Take the demand matrix from this file.")
    ] = None,
    ignore_capacities: Annotated[
        bool, typer.Option("--ignore-capacities", help="Leave out the file's link capacities.")
    ] = False,
    seed: Seed = 0,
    all_migratable: AllMigratable = False,
    **options: str | None,
) -> None:
    """Make a scenario on a real topology."""
    from tollway.formats.topologies import importing

    settings = _settings(options, all_migratable)
    if datacenter and options["datacenter_share"]:
        raise InputError("give either --datacenter or --datacenter-share")
    if any(output.resolve() == Path(given).resolve() for given in (source, demands) if given):
        raise InputError(f"{output}: the scenario would overwrite its own input")
    scenario = importing.import_topology(
        source,
        seed=seed,
        settings=settings,
        datacenters=datacenter or (),
        costs=costs.value,
        delays=delays.value,
        scale_costs=scale_costs,
        demands=demands,
        ignore_capacities=ignore_capacities,
        on_note=lambda note: print(note, file=sys.stderr),
    )
    _save(scenario, output)


def check(
    files: Annotated[list[str], typer.Argument(metavar="FILE...")], as_json: AsJson = False
) -> None:
    """Validate scenarios and topology files, and say how each was read."""
    from tollway.formats.topologies.summary import inspect_file

    failed = False
    for file in files:
        try:
            summary = inspect_file(file)
        except InputError as error:
            failed = True
            print(f"tollway: {error}", file=sys.stderr)
            if as_json:
                print_json({"file": file, "error": str(error).removeprefix(f"{file}: ")})
            continue
        if as_json:
            print_json({"file": file, **summary._asdict()})
        else:
            print(f"{file}: {summary}", *summary.notes, sep="\n  ")
    if failed:
        raise typer.Exit(2)


def _settings(options: dict[str, str | None], all_migratable: bool) -> "ScenarioSettings":
    from tollway.topology.generate import ScenarioSettings
    from tollway.validation import validated

    given = {name: value for name, value in options.items() if value is not None}
    for name, value in given.items():
        validated(ScenarioSettings, {name: value}, f"--{name.replace('_', '-')} {value}")
    return ScenarioSettings.model_validate(given | {"all_migratable": all_migratable})


def _save(scenario: "Scenario", output: Path) -> None:
    from tollway.formats.scenarios import save_scenario
    from tollway.formats.topologies.normalize import counted

    save_scenario(scenario, output)
    parts = {
        "switch": scenario.switches,
        "link": scenario.links,
        "host": scenario.hosts or (),
        "data centre": scenario.datacenters,
        "function": scenario.functions,
        "demand": scenario.demands,
    }
    counts = ", ".join(counted(len(items), noun) for noun, items in parts.items() if items)
    print(f"Wrote {output}: {counts}", file=sys.stderr if not output.is_file() else sys.stdout)


def _with_options(command: Any, options: dict[str, tuple[str, str]]) -> Callable[..., None]:
    """Show Typer one option for each setting, in place of `**options`."""
    parameters = signature(command).parameters.values()
    own = [each for each in parameters if each.kind is Parameter.POSITIONAL_OR_KEYWORD]
    added = [
        Parameter(
            name,
            Parameter.KEYWORD_ONLY,
            default=None,
            annotation=Annotated[str | None, typer.Option(metavar=metavar, help=text)],
        )
        for name, (metavar, text) in options.items()
    ]
    command.__signature__ = signature(command).replace(parameters=[*own, *added])
    return command  # type: ignore[no-any-return]


def register(app: typer.Typer) -> None:
    app.command(epilog=_GENERATE_EXAMPLES)(_with_options(generate, SETTINGS | GRAPH_SETTINGS))
    app.command("import", epilog=_IMPORT_EXAMPLES)(_with_options(import_topology, SETTINGS))
    app.command(epilog=_CHECK_EXAMPLES)(check)
