"""`tollway doctor`"""

import typer

from tollway.cli.options import AsJson, print_json

_EXAMPLES = """\b
Examples:
  sudo tollway doctor
  tollway doctor --json
"""


def register(app: typer.Typer) -> None:
    app.command(epilog=_EXAMPLES)(doctor)


def doctor(as_json: AsJson = False) -> None:
    """Say what this machine lacks, and how to get it.

    Exits 1 if the testbed cannot run here. Extras that are missing do not count.
    """
    from tollway.testbed.requirements import examine, examine_extras

    needs, extras = examine(), examine_extras()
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
