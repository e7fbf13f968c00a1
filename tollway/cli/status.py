"""`tollway status`, and the options by which a command reaches a running controller."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tollway.cli.options import AsJson, print_json, printable
from tollway.cli.serve import Token
from tollway.errors import TollwayError

if TYPE_CHECKING:
    from tollway.client import Client

DEFAULT_URL = "http://127.0.0.1:8080"

Url = Annotated[
    str,
    typer.Option(
        envvar="TOLLWAY_URL", help="The controller's REST API; several, with commas, for a standby."
    ),
]
Authority = Annotated[
    Path | None, typer.Option("--ca", metavar="FILE", help="Trust this certificate for HTTPS.")
]

_EXAMPLES = """\b
Examples:
  tollway status
  tollway status --url http://127.0.0.1:9000 --json
"""
_MOST_ROWS = 10
_TIMEOUT_SECONDS = 10


def register(app: typer.Typer) -> None:
    app.command(epilog=_EXAMPLES)(status)


def connect(url: str, token: str | None, authority: Path | None) -> "Client":
    from tollway.client import Client

    return Client(url, token, authority)


def status(
    url: Url = DEFAULT_URL,
    token: Token = None,
    authority: Authority = None,
    everything: Annotated[
        bool, typer.Option("--all", help=f"List all rows of each table, not {_MOST_ROWS}.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Show a running controller: its slot, profit, data centres, links and faults."""
    from tollway.client import Client

    with Client(url, token, authority, _TIMEOUT_SECONDS) as client:
        state = client.state()
    if as_json:
        print_json(state)
        return
    if "links" not in state:
        raise TollwayError(f"the controller at {client.url} is of an earlier release; use --json")
    clock = f"{state['slot_seconds']:g} s each" if state["slot_seconds"] else "advanced by /v1/tick"
    idling = f"; idle instances have cost {cost:,.2f}" if (cost := state.get("idle_cost")) else ""
    for line in (
        f"Controller  {client.url}: policy {state['policy']}, algorithm {state['algorithm']}",
        f"Slot        {state['slot']:,} ({clock})",
        f"Profit      {state['profit']:,.2f} booked, {state['earned']:,.2f} earned{idling}",
        f"Requests    {state['active']:,} active ({state['interrupted']:,} interrupted); so far "
        f"{state['admitted']:,} admitted, {state['refused']:,} refused, "
        f"{state['migrations']:,} migrations",
        *_network_lines(state),
        "",
        *_datacenter_lines(state["datacenters"]),
        *_link_lines(state["links"], everything),
        *_access_link_lines(state.get("access_links", []), everything),
        *_function_host_lines(state["function_hosts"], everything),
        *_instance_lines(state.get("instances", []), everything),
    ):
        print(printable(line))


def _network_lines(state: dict[str, Any]) -> list[str]:
    switches = state["switches"]
    if not switches:
        return ["Switches    none: this is a dry run"]
    remarks = [f"{each['name']}: {each['problem']}" for each in switches if not each["ready"]]
    ready = f"Switches    {len(switches) - len(remarks)} of {len(switches)} ready"
    remarks += [
        f"unknown switch at {each['address']}: datapath id {each['dpid']} is not in the scenario"
        for each in state["unknown_switches"]
    ]
    remarks += [f"{each['name']}: {limit}" for each in switches for limit in each["limitations"]]
    remarks += [
        f"{each['name']}: rules, groups or meters repaired so far: {count:,}"
        for each in switches
        if (count := sum(each.get("repairs", {}).values()))
    ]
    lines = [ready, *_indented(remarks)]
    for title, parts in (
        ("Links", state["links"]),
        ("Functions", state["function_hosts"]),
        ("Hosts", state["failed_hosts"]),
    ):
        faults = [f"{_name(part)}: {part['problem']}" for part in parts if part["problem"]]
        lines += [f"{title:<12}{len(faults) or 'none'} faulty", *_indented(faults)]
    if failed := [each for each in state.get("instances", ()) if each["problem"]]:
        faults = [f"{_name(each)}, number {each['number']}: {each['problem']}" for each in failed]
        lines += [f"Instances   {len(failed)} faulty", *_indented(faults)]
    return lines


def _datacenter_lines(datacenters: list[dict[str, Any]]) -> list[str]:
    def use(resource: dict[str, float] | None) -> str:
        return f"{resource['used']:,.1f} of {resource['capacity']:,.1f}" if resource else "-"

    resources = list(
        dict.fromkeys(name for each in datacenters for name in each.get("resources", ()))
    )
    is_shared = any(each.get("shares", each["live"]) != each["live"] for each in datacenters)
    rows = [
        [
            each["name"] + " (drained)" * each["drained"],
            f"{each['used']:,.1f}",
            f"{each['capacity']:,.1f}",
            "-" if each["price"] is None else f"{each['price']:.3f}",
            *(f"{sum(each[kind].values()):,}" for kind in ("live", "idle")),
            *([f"{sum(each['shares'].values()):,.2f}"] if is_shared else ()),
            *(use(each["resources"].get(name)) for name in resources),
        ]
        for each in datacenters
    ]
    heading = ["Data centre", "Used GHz", "Capacity", "Price", "Live", "Idle"]
    return table([*heading, *["Shares"] * is_shared, *resources], rows)


def _access_link_lines(links: list[dict[str, Any]], everything: bool) -> list[str]:
    rows = [
        [_name(link), _both_ways(link["reserved"], 1), f"{link['capacity']:,.1f}"]
        for link in sorted(links, key=lambda link: -max(link["reserved"]))
    ]
    return _first_rows(
        ["Access link (there / back)", "Reserved Mbps", "Capacity"], rows, everything
    )


def _both_ways(values: list[float] | None, digits: int) -> str:
    return " / ".join(f"{value:,.{digits}f}" for value in values or ()) or "-"


def _link_lines(links: list[dict[str, Any]], everything: bool) -> list[str]:
    rows = [
        [
            _name(link),
            "up" if link["up"] else "down",
            _both_ways(link["reserved"], 1),
            _both_ways(link["measured"], 1),
            "-" if link["capacity"] is None else f"{link['capacity']:,.1f}",
            _both_ways(link["price"], 3),
        ]
        for link in sorted(links, key=lambda link: (link["up"], -max(link["reserved"])))
    ]
    heading = ["Link (there / back)", "Health", "Reserved Mbps", "Measured", "Capacity", "Price"]
    return _first_rows(heading, rows, everything)


def _function_host_lines(hosts: list[dict[str, Any]], everything: bool) -> list[str]:
    hosts = [host for host in hosts if everything or any(host["counters"].values())]
    counters = list(dict.fromkeys(name for host in hosts for name in host["counters"]))
    rows = [
        [_name(host), host["health"], *(f"{host['counters'].get(key, 0):,}" for key in counters)]
        for host in sorted(hosts, key=lambda host: -sum(host["counters"].values()))
    ]
    heading = ["Function host", "Health", *(key.replace("_", " ").capitalize() for key in counters)]
    return _first_rows(heading, rows, everything)


def _instance_lines(instances: list[dict[str, Any]], everything: bool) -> list[str]:
    def amount(value: float | None, unit: float) -> str:
        return "-" if value is None else f"{value / unit:,.1f}"

    rows = [
        [
            _name(each),
            str(each["number"]),
            "failed" if each["problem"] else each["state"] if each["pid"] else "starting",
            each["request"] or "-",
            *(amount(each[key], 0.01) for key in ("cpu", "cpu_limit")),
            *(amount(each[key], 1e6) for key in ("memory_bytes", "memory_limit_bytes")),
        ]
        for each in sorted(instances, key=lambda each: (each["state"] == "idle", -each["cpu"]))
    ]
    heading = ["Instance of", "Number", "State", "Request", "CPU %", "Limit", "Memory MB", "Limit"]
    return _first_rows(heading, rows, everything)


def _name(part: dict[str, Any]) -> str:
    if "ends" in part:
        return " – ".join(part["ends"])
    return part.get("name") or f"{part['function']} in {part['datacenter']}"


def _indented(remarks: list[str]) -> list[str]:
    lines = [f"  {remark}" for remark in remarks[:_MOST_ROWS]]
    if len(remarks) > _MOST_ROWS:
        lines.append(f"  and {len(remarks) - _MOST_ROWS:,} more; see --json")
    return lines


def _first_rows(heading: list[str], rows: list[list[str]], everything: bool) -> list[str]:
    shown = rows if everything else rows[:_MOST_ROWS]
    lines = ["", *table(heading, shown)] if rows else []
    if len(shown) < len(rows):
        lines.append(f"and {len(rows) - len(shown):,} more; see --all")
    return lines


def print_table(heading: list[str], rows: list[list[str]], if_empty: str = "") -> None:
    cells = [list(map(printable, row)) for row in rows]
    print("\n".join(table(heading, cells)) if rows else if_empty)


def table(heading: list[str], rows: list[list[str]]) -> list[str]:
    """The first column is aligned to the left, and the others to the right."""
    widths = [max(map(len, column)) for column in zip(heading, *rows, strict=True)]
    return [
        "  ".join([first.ljust(widths[0]), *map(str.rjust, others, widths[1:])])
        for first, *others in (heading, *rows)
    ]
