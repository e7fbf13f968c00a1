"""`tollway replay`"""

import sys
from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tollway.cli.options import AsJson, RequestsFile, print_json, printable
from tollway.cli.serve import Token
from tollway.cli.status import DEFAULT_URL, Authority
from tollway.cli.testbed import TestbedChoice
from tollway.errors import InputError, quoted

if TYPE_CHECKING:
    from tollway.admission.requests import Requests
    from tollway.client import Client
    from tollway.testbed.handle import Testbed

_EXAMPLES = """\b
Examples:
  tollway replay requests.csv
  tollway replay requests.csv --prefix second- --url http://127.0.0.1:9000
  sudo tollway replay requests.csv --traffic
"""
_note = partial(print, file=sys.stderr)


def register(app: typer.Typer) -> None:
    app.command(epilog=_EXAMPLES)(replay)


def replay(
    requests_file: RequestsFile,
    url: Annotated[
        str | None,
        typer.Option(
            envvar="TOLLWAY_URL",
            help=f"The controller's REST API. [default: the testbed's, or {DEFAULT_URL}]",
        ),
    ] = None,
    token: Token = None,
    authority: Authority = None,
    prefix: Annotated[
        str, typer.Option(help="Put this before every id, to replay a file once more.")
    ] = "",
    traffic: Annotated[
        bool, typer.Option("--traffic", help="Send each admitted request's traffic in the testbed.")
    ] = False,
    choice: TestbedChoice = None,
    as_json: AsJson = False,
) -> None:
    """Feed a workload to a running controller: each slot's requests as one batch, then a tick.

    The file's slot 0 is the controller's present slot. With --slot-seconds 0 on a fresh
    controller, the result is that of `tollway simulate`.
    """
    from tollway.client import Client
    from tollway.formats.requests import load_requests

    testbed = _find_testbed(choice) if traffic else None
    url = url or (testbed.url if testbed else None) or DEFAULT_URL
    totals: Counter[str] = Counter(requests=0, admitted=0)
    with Client(url, token, authority) as client:
        before, requests = client.state(), load_requests(requests_file, client.scenario())
        if testbed and before["dataplane"] == "dry-run":
            raise InputError(f"--traffic: the controller at {url} is a dry run")
        if before["slot_seconds"]:
            _note("The controller's own clock also advances slots; --slot-seconds 0 stops it.")
        for slot, decisions in _replay_slots(client, requests, prefix):
            admitted = sum(decision["admitted"] for decision in decisions)
            totals.update(requests=len(decisions), admitted=admitted)
            _note(f"slot {slot}: {admitted:,} of {len(decisions):,} admitted")
            if testbed:
                totals.update(_deliver(testbed, decisions))
        after = client.state()
    decided = sum(after[key] - before[key] for key in ("admitted", "refused"))
    if (repeated := totals["requests"] - decided) > 0:
        _note(f"{repeated:,} ids were known, and got their earlier decisions; see --prefix.")
    summary = {**totals, **{key: after[key] - before[key] for key in ("profit", "migrations")}}
    if as_json:
        print_json(summary)
    else:
        _print_summary(summary)


def _replay_slots(
    client: "Client", requests: "Requests", prefix: str
) -> Iterator[tuple[int, list[Any]]]:
    """Yields each slot that has arrivals, with its decisions, before the next tick."""
    import numpy as np

    from tollway.controller.limits import MAX_BATCH
    from tollway.formats.requests.writing import as_bodies

    scenario, order = client.scenario(), np.argsort(requests.slot, kind="stable")
    slots, starts = np.unique(requests.slot[order], return_index=True)
    present = 0
    for slot, rows in zip(slots.tolist(), np.split(order, starts[1:]), strict=False):
        for _ in range(slot - present):
            client.tick()
        present, decisions = slot, []
        for start in range(0, len(rows), MAX_BATCH):
            batch = requests[rows[start : start + MAX_BATCH]]
            decisions += client.post(as_bodies(batch, scenario, prefix))
        yield slot, decisions


def _find_testbed(choice: str | None) -> "Testbed":
    from tollway.testbed.lookup import find_testbed

    return find_testbed(choice)


def _deliver(testbed: "Testbed", decisions: list[Any]) -> dict[str, int]:
    from tollway.testbed.delivery import send_traffic

    deliveries = send_traffic(testbed, [each for each in decisions if each["state"] == "active"])
    for each in deliveries:
        if each.delivered < each.sent:
            _note(printable(f"  {quoted(each.id)}: {each.delivered} of {each.sent} delivered"))
    return {
        "packets_sent": sum(each.sent for each in deliveries),
        "packets_delivered": sum(each.delivered for each in deliveries),
    }


def _print_summary(summary: dict[str, Any]) -> None:
    print(f"Admitted    {summary['admitted']:,} of {summary['requests']:,} requests")
    print(f"Profit      {summary['profit']:,.2f}")
    print(f"Migrations  {summary['migrations']:,}")
    if "packets_sent" in summary:
        print(
            f"Delivered   {summary['packets_delivered']:,} of {summary['packets_sent']:,} packets"
        )
