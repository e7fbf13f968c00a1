"""`tollway replay`"""

import sys
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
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
    from tollway.testbed.measurement import Booked, Measurement

_EXAMPLES = """\b
Examples:
  tollway replay requests.csv
  tollway replay requests.csv --prefix second- --url http://127.0.0.1:9000
  sudo tollway replay requests.csv --traffic
  sudo tollway replay requests.csv --traffic --measure measured.csv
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
    measure: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Send the booked rates instead of 20 packets. Write each request's throughput, "
            "loss and latency to this CSV file, and a figure beside it.",
        ),
    ] = None,
    seconds: Annotated[
        float, typer.Option(min=0.1, max=60, help="--measure: how long to send in each slot.")
    ] = 2,
    headroom: Annotated[
        float,
        typer.Option(min=0, max=0.99, help="--measure: the share of each rate that is not sent."),
    ] = 0.05,
    choice: TestbedChoice = None,
    as_json: AsJson = False,
) -> None:
    """Feed a workload to a running controller: each slot's requests as one batch, then a tick.

    The file's slot 0 is the controller's present slot. With --slot-seconds 0 on a fresh
    controller, the result is that of `tollway simulate`.
    """
    from tollway.client import Client
    from tollway.formats.requests import load_requests

    if measure:
        _check_measuring(measure, requests_file, seconds + headroom)
    testbed = _find_testbed(choice) if traffic or measure else None
    url = url or (testbed.url if testbed else None) or DEFAULT_URL
    totals: Counter[str] = Counter(requests=0, admitted=0)
    with Client(url, token, authority) as client:
        before, requests = client.state(), load_requests(requests_file, client.scenario())
        if testbed and before["dataplane"] == "dry-run":
            raise InputError(f"--traffic: the controller at {url} is a dry run")
        for notice in testbed.notices if testbed and measure else ():
            _note(notice)  # such as that links have no delay
        if before["slot_seconds"]:
            _note("The controller's own clock also advances slots; --slot-seconds 0 stops it.")
        running: list[Booked] = []
        measured: list[tuple[int, Measurement]] = []
        for slot, batch, decisions in _replay_slots(client, requests, prefix):
            admitted = sum(decision["admitted"] for decision in decisions)
            totals.update(requests=len(decisions), admitted=admitted)
            _note(f"slot {slot}: {admitted:,} of {len(decisions):,} admitted")
            if testbed and measure:
                from tollway.testbed.measurement import measure_traffic

                running = _still_running(client, running) + _admitted(batch, decisions)
                active = [each for each in running if each.decision["state"] == "active"]
                results = measure_traffic(testbed, active, seconds, 1 - headroom)
                measured += ((slot, each) for each in results)
            elif testbed:
                totals.update(_deliver(testbed, decisions))
        after = client.state()
    decided = sum(after[key] - before[key] for key in ("admitted", "refused"))
    if (repeated := totals["requests"] - decided) > 0:
        _note(f"{repeated:,} ids were known, and got their earlier decisions; see --prefix.")
    summary = {**totals, **{key: after[key] - before[key] for key in ("profit", "migrations")}}
    if measure:
        summary |= _report(measured, 1 - headroom, measure)
    if as_json:
        print_json(summary)
    else:
        _print_summary(summary)


def _replay_slots(
    client: "Client", requests: "Requests", prefix: str
) -> Iterator[tuple[int, "Requests", list[Any]]]:
    """Yields each slot that has arrivals, with them and their decisions, before the next tick."""
    import numpy as np

    from tollway.controller.limits import MAX_BATCH
    from tollway.formats.requests.writing import as_bodies

    scenario, order = client.scenario(), np.argsort(requests.slot, kind="stable")
    slots, starts = np.unique(requests.slot[order], return_index=True)
    present, first = 0, client.state()["slot"]
    shifted = replace(requests, start_slot=requests.start_slot + first)
    for slot, rows in zip(slots.tolist(), np.split(order, starts[1:]), strict=False):
        for _ in range(slot - present):
            client.tick()
        present, decisions = slot, []
        for start in range(0, len(rows), MAX_BATCH):
            batch = shifted[rows[start : start + MAX_BATCH]]
            decisions += client.post(as_bodies(batch, scenario, prefix))
        yield slot, requests[rows], decisions
    while client.state().get("scheduled") and present < requests.first_slot.max(initial=0):
        client.tick()  # A simulation also goes on until its bookings have started.
        present += 1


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


def _check_measuring(path: Path, requests_file: Path, numbers: float) -> None:
    """Before any request is posted, since a replay cannot be taken back."""
    if numbers != numbers:
        raise InputError("--seconds and --headroom: should be numbers, not nan")
    if path.suffix.lower() != ".csv":
        raise InputError(f"--measure: the name {quoted(str(path))} should end in .csv")
    if path.resolve() == requests_file.resolve():
        raise InputError(f"{path}: these are the requests; write the measurements to another file")
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"{path}: cannot be written: it is a folder, or its folder is missing")


def _admitted(batch: "Requests", decisions: list[Any]) -> "list[Booked]":
    from tollway.testbed.measurement import Booked

    return [
        Booked(decision, bound if bound < float("inf") else None)
        for decision, bound in zip(decisions, batch.max_delay.tolist(), strict=True)
        if decision["admitted"]
    ]


def _still_running(client: "Client", earlier: "list[Booked]") -> "list[Booked]":
    """Requests of earlier slots share the links with the new ones, so they send too."""
    now = (each._replace(decision=client.read(each.decision["id"])) for each in earlier)
    return [each for each in now if each.decision["state"] not in ("expired", "ended")]


def _report(rows: "list[tuple[int, Measurement]]", share: float, path: Path) -> dict[str, int]:
    from tollway.testbed.measurement_report import draw_figure, write_table

    write_table(rows, path)
    if measurements := [each for _, each in rows]:
        draw_figure(measurements, share, figure := path.with_suffix(".png"))
        _note(f"Wrote {path} and {figure}")
    sent, wanted = (sum(getattr(each, key) for each in measurements) for key in ("sent", "booked"))
    if sent < 0.95 * share * wanted:
        _note(f"This machine could send only {sent / wanted:.0%} of the booked rates.")
    return {
        "packets_sent": sum(each.packets_sent for each in measurements),
        "packets_delivered": sum(each.packets_delivered for each in measurements),
        "bounded": sum(each.max_delay is not None for each in measurements),
        "late": sum(each.is_late for each in measurements),
    }


def _print_summary(summary: dict[str, Any]) -> None:
    print(f"Admitted    {summary['admitted']:,} of {summary['requests']:,} requests")
    print(f"Profit      {summary['profit']:,.2f}")
    print(f"Migrations  {summary['migrations']:,}")
    if "packets_sent" in summary:
        print(
            f"Delivered   {summary['packets_delivered']:,} of {summary['packets_sent']:,} packets"
        )
    if summary.get("bounded"):
        late, bounded = summary["late"], summary["bounded"]
        print(f"Late        {late:,} of {bounded:,} measurements with a max_delay")
