"""`tollway status`, and the options by which a command reaches a running controller."""

from pathlib import Path
from typing import Annotated, Any

import typer

from tollway.cli.options import AsJson, print_json, printable
from tollway.cli.serve import Token

DEFAULT_URL = "http://127.0.0.1:8080"

Url = Annotated[str, typer.Option(envvar="TOLLWAY_URL", help="The controller's REST API.")]
Authority = Annotated[
    Path | None, typer.Option("--ca", metavar="FILE", help="Trust this certificate for HTTPS.")
]

_EXAMPLES = """\b
Examples:
  tollway status
  tollway status --url http://127.0.0.1:9000 --json
"""
_MOST_PROBLEMS = 10
_TIMEOUT_SECONDS = 10


def register(app: typer.Typer) -> None:
    app.command(epilog=_EXAMPLES)(status)


def status(
    url: Url = DEFAULT_URL,
    token: Token = None,
    authority: Authority = None,
    as_json: AsJson = False,
) -> None:
    """Show a running controller: its slot, profit, data centres, switches and failed links."""
    from tollway.client import Client

    with Client(url, token, authority, _TIMEOUT_SECONDS) as client:
        state = client.state()
    if as_json:
        print_json(state)
        return
    clock = f"{state['slot_seconds']:g} s each" if state["slot_seconds"] else "advanced by /v1/tick"
    for line in (
        f"Controller  {client.url}: policy {state['policy']}, algorithm {state['algorithm']}",
        f"Slot        {state['slot']:,} ({clock})",
        f"Profit      {state['profit']:,.2f}",
        f"Requests    {state['active']:,} active ({state['interrupted']:,} interrupted); so far "
        f"{state['admitted']:,} admitted, {state['refused']:,} refused, "
        f"{state['migrations']:,} migrations",
        *_network_lines(state),
        "",
        *_datacenter_lines(state["datacenters"]),
    ):
        print(printable(line))


def _network_lines(state: dict[str, Any]) -> list[str]:
    switches = state["switches"]
    if not switches:
        return ["Switches    none: this is a dry run"]
    unready = [switch for switch in switches if not switch["ready"]]
    lines = [f"Switches    {len(switches) - len(unready)} of {len(switches)} ready"]
    lines += [f"  {each['name']}: {each['problem']}" for each in unready[:_MOST_PROBLEMS]]
    failed = ", ".join(" – ".join(ends) for ends in state["failed_links"])
    return [*lines, f"Links down  {failed or 'none'}"]


def _datacenter_lines(sites: list[dict[str, Any]]) -> list[str]:
    width = max(len("Data centre"), *(len(site["name"]) for site in sites))
    row = f"{{:<{width}}}  {{:>10}}  {{:>10}}  {{:>8}}  {{:>7}}  {{:>7}}".format
    lines = [row("Data centre", "Used GHz", "Capacity", "Price", "Live", "Idle")]
    for site in sites:
        price = "-" if site["price"] is None else f"{site['price']:.3f}"
        counts = (f"{sum(site[kind].values()):,}" for kind in ("live", "idle"))
        lines.append(
            row(site["name"], f"{site['used']:,.1f}", f"{site['capacity']:,.1f}", price, *counts)
        )
    return lines
