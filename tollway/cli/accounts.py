"""`tollway token` and `tollway invoice`: who may call a running controller, and what they owe."""

import sys
from typing import Annotated, Any, Literal
from urllib.parse import quote

import typer

from tollway.cli.options import AsJson, print_json, printable
from tollway.cli.serve import Token
from tollway.cli.status import DEFAULT_URL, Authority, Url, connect, print_table
from tollway.errors import InputError

_TOKEN_EXAMPLES = """\b
Examples:
  tollway token add --role customer --customer north
  tollway token add --role viewer --note Prometheus
  tollway token list
  tollway token revoke 3fa85f645717
"""
_INVOICE_EXAMPLES = """\b
Examples:
  tollway invoice --since 2030-01-01T00:00Z --until 2030-02-01T00:00Z
  tollway invoice --customer north --csv > north.csv
"""


def register(app: typer.Typer) -> None:
    app.command(epilog=_INVOICE_EXAMPLES)(invoice)
    group = typer.Typer(
        help="Make, list and revoke the tokens of a running controller.",
        epilog=_TOKEN_EXAMPLES,
        no_args_is_help=True,
    )
    group.command()(add)
    group.command("list")(list_tokens)
    group.command()(revoke)
    group.command()(show)
    app.add_typer(group, name="token")


def invoice(
    since: Annotated[
        str | None, typer.Option(metavar="TIME", help="The period's start, with a time zone.")
    ] = None,
    until: Annotated[str | None, typer.Option(metavar="TIME", help="Its end.")] = None,
    customer: Annotated[str | None, typer.Option(metavar="NAME", help="Only this one's.")] = None,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print the lines as CSV.")] = False,
    url: Url = DEFAULT_URL,
    token: Token = None,
    authority: Authority = None,
    as_json: AsJson = False,
) -> None:
    """Show what each customer owes for a period. The scenario needs `billing`."""
    if as_csv and as_json:
        raise InputError("give --csv or --json, not both")
    query = {"since": since, "until": until, "customer": customer}
    with connect(url, token, authority) as client:
        if as_csv:
            sys.stdout.buffer.write(client.download("/v1/invoices", format="csv", **query))
            return
        invoices = client.get("/v1/invoices", **query)
    if as_json:
        print_json(invoices)
    elif not invoices:
        print("Nothing was served in this period.")
    else:
        for number, each in enumerate(invoices):
            print("\n" * bool(number), end="")
            _print_invoice(each)


def _print_invoice(owed: dict[str, Any]) -> None:
    whose = owed["customer"] or "Requests without a customer"
    print(printable(f"{whose}: from {owed['since'] or 'the beginning'} to {owed['until']}"))
    keys = ["request", "function", "bandwidth", "start", "end", "seconds", "amount"]
    rows = [[str(line[key]) for key in keys] for line in owed["lines"]]
    heading = ["Request", "Function", "Mbps", "From", "To", "Seconds", owed["currency"]]
    print_table(heading, [*rows, ["Total", *[""] * 5, str(owed["total"])]])


def add(
    role: Annotated[
        Literal["operator", "viewer", "customer"],
        typer.Option(help="An operator does everything, and a viewer reads everything."),
    ],
    customer: Annotated[
        str | None, typer.Option(metavar="NAME", help="As in the scenario's hosts.")
    ] = None,
    note: Annotated[str | None, typer.Option(metavar="TEXT", help="What it is for.")] = None,
    max_requests: Annotated[
        int | None, typer.Option(help="The customer's live requests. [default: 100]")
    ] = None,
    calls_per_second: Annotated[
        float | None, typer.Option(help="The customer's calls. [default: 50]")
    ] = None,
    url: Url = DEFAULT_URL,
    token: Token = None,
    authority: Authority = None,
    as_json: AsJson = False,
) -> None:
    """Make a token, and print it. It cannot be shown again."""
    limits = {"max_requests": max_requests, "calls_per_second": calls_per_second}
    body = {"role": role, "customer": customer, "note": note} | limits
    with connect(url, token, authority) as client:
        made = client.call("POST", "/v1/tokens", body)
    if as_json:
        print_json(made)
        return
    print(f"The new token has the id {made['id']}. It is shown only this once.", file=sys.stderr)
    print(made["token"])


def list_tokens(
    url: Url = DEFAULT_URL,
    token: Token = None,
    authority: Authority = None,
    as_json: AsJson = False,
) -> None:
    """List the tokens that are in force."""
    with connect(url, token, authority) as client:
        tokens = client.get("/v1/tokens")
    if as_json:
        print_json(tokens)
        return
    keys = ["id", "role", "customer", "max_requests", "calls_per_second", "created", "note"]
    rows = [["-" if each[key] is None else str(each[key]) for key in keys] for each in tokens]
    heading = [key.replace("_", " ").capitalize() for key in keys]
    print_table(heading, rows, "There are no tokens but the controller's own.")


def revoke(
    token_id: Annotated[str, typer.Argument(metavar="ID", help="As `tollway token list` has it.")],
    url: Url = DEFAULT_URL,
    token: Token = None,
    authority: Authority = None,
    as_json: AsJson = False,
) -> None:
    """Revoke a token at once. Its customer's requests go on."""
    with connect(url, token, authority) as client:
        revoked = client.call("DELETE", f"/v1/tokens/{quote(token_id, safe='')}")
    if as_json:
        print_json(revoked)
    else:
        print(f"The {revoked['role']}'s token {revoked['id']} is revoked.")


def show(
    url: Url = DEFAULT_URL,
    token: Token = None,
    authority: Authority = None,
    as_json: AsJson = False,
) -> None:
    """Show your own role, and the hosts, functions and list prices that you can order with."""
    with connect(url, token, authority) as client:
        me = client.get("/v1/me")
    if as_json:
        print_json(me)
        return
    lines = {"Role": f"{me['role']} {me['customer'] or ''}".strip()}
    for key in ("sources", "destinations"):
        lines[key.capitalize()] = ", ".join(each["name"] for each in me[key]) or "none"
    lines["Functions"] = ", ".join("{name} ({size:g} GHz)".format_map(f) for f in me["functions"])
    prices = "{compute:g} for a GHz and {bandwidth:g} for a Mbps, in each slot"
    lines["List prices"] = prices.format_map(me["prices"])
    if me["currency"]:
        lines["Billing"] = "in {currency}, and a slot lasts {slot_seconds:g} s".format_map(me)
    if me["limits"]:
        limits = "{max_requests:,} live requests, and {calls_per_second:g} calls a second"
        lines["Limits"] = limits.format_map(me["limits"])
    for title, text in lines.items():
        print(printable(f"{title:<14}{text}"))
