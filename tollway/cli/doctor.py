"""`tollway doctor`"""

from typing import TYPE_CHECKING

import typer

from tollway.cli.options import AsJson, print_json
from tollway.errors import TollwayError

if TYPE_CHECKING:
    from tollway.testbed.requirements import Diagnosis

_EXAMPLES = """\b
Examples:
  sudo tollway doctor
  tollway doctor --json
"""
_SEE_MANUAL = "see docs/install.md for what the testbed needs"


def register(app: typer.Typer) -> None:
    app.command(epilog=_EXAMPLES)(doctor)


def doctor(as_json: AsJson = False) -> None:
    """Say what this machine lacks, and how to get it.

    As root it tries each kernel feature, and then starts a small testbed.
    Exits 1 if the testbed cannot run here. Extras that are missing do not count.
    """
    from tollway.testbed.requirements import examine, examine_extras, problems, try_features

    needs, extras = examine(), examine_extras()
    for further in (try_features, _try_functions, _start_a_testbed):
        if not problems(needs):
            needs += further()
    ready = all(finding.ok for finding in needs)
    if as_json:
        print_json(
            {
                "ready": ready,
                "testbed": [finding._asdict() for finding in needs],
                "extras": [finding._asdict() for finding in extras],
            }
        )
    else:
        for title, findings in (("The testbed needs", needs), ("Extras", extras)):
            print(title)
            for subject, ok, detail, remedy in findings:
                advice = f": {remedy}" if remedy else ""
                print(f"  {'ok' if ok else 'missing':8} {subject:19} {detail}{advice}")
        if ready:
            print("The testbed can run here.")
        else:
            print("The testbed cannot run here. The simulator and `serve --dry-run` can.")
    raise typer.Exit(0 if ready else 1)


def _try_functions() -> list["Diagnosis"]:
    from tollway.testbed.functions.kinds import try_kinds
    from tollway.testbed.requirements import Diagnosis

    failures = [Diagnosis(kind, False, error, _SEE_MANUAL) for kind, error in try_kinds().items()]
    return failures or [
        Diagnosis("functions", True, "each built-in kind serves and ends a request")
    ]


def _start_a_testbed() -> list["Diagnosis"]:
    """With every built-in function, and with no controller."""
    from tollway.testbed.launch import start_testbed
    from tollway.testbed.requirements import Diagnosis
    from tollway.topology.scenario import BUILT_IN_KINDS, Scenario

    offer = {"processing_cost": 0, "instantiation_cost": 0}
    datacenter = {"name": "dc", "switch": "a", "link_cost": 0, "capacity": 0}
    scenario = {
        "version": 1,
        "prices": {"compute": 0, "bandwidth": 0},
        "functions": [{"name": kind, "size": 1} for kind in BUILT_IN_KINDS],
        "switches": [{"name": "a"}, {"name": "b"}],
        "links": [{"ends": ["a", "b"], "cost": 0, "capacity": 10}],
        "datacenters": [{**datacenter, "functions": dict.fromkeys(BUILT_IN_KINDS, offer)}],
    }
    try:
        with start_testbed(Scenario.model_validate(scenario), ("127.0.0.1", 0), "doctor"):
            return [Diagnosis("trial", True, "a testbed with every built-in function started")]
    except TollwayError as error:
        return [Diagnosis("trial", False, str(error), _SEE_MANUAL)]
