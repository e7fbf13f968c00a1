"""`tollway drain`: empty a data centre for maintenance, and open it again."""

from typing import Annotated
from urllib.parse import quote

import typer

from tollway.cli.options import AsJson, print_json, printable
from tollway.cli.serve import Token
from tollway.cli.status import DEFAULT_URL, Authority, Url, connect

_EXAMPLES = """\b
Examples:
  tollway drain start dc1
  tollway drain list
  tollway drain end dc1
"""
_HELP = {
    "start": "Move what can move out of a data centre, and place nothing new there.",
    "end": "Let a drained data centre take requests again.",
}


def register(app: typer.Typer) -> None:
    group = typer.Typer(
        help="Empty a data centre of a running controller, or open it again.",
        epilog=_EXAMPLES,
        no_args_is_help=True,
    )
    for name, meaning in _HELP.items():
        group.command(name, help=meaning)(drain)
    group.command("list")(list_drains)
    app.add_typer(group, name="drain")


def drain(
    context: typer.Context,
    datacenter: Annotated[str, typer.Argument(metavar="DATACENTER", help="Its name.")],
    url: Url = DEFAULT_URL,
    token: Token = None,
    authority: Authority = None,
    as_json: AsJson = False,
) -> None:
    method = "POST" if context.command.name == "start" else "DELETE"
    with connect(url, token, authority) as client:
        report = client.call(method, f"/v1/datacenters/{quote(datacenter, safe='')}/drain")
    if as_json:
        print_json(report)
        return
    counts = f"drained; requests: {len(report['moved']):,} moved, {len(report['staying']):,} stay"
    print(printable(f"{datacenter} is {counts if report['drained'] else 'open again'}."))
    for each in report["staying"]:
        print(printable(f"  {each['id']}: {each['cause']}"))


def list_drains(
    url: Url = DEFAULT_URL,
    token: Token = None,
    authority: Authority = None,
    as_json: AsJson = False,
) -> None:
    """Name the data centres that are drained."""
    with connect(url, token, authority) as client:
        names = [each["name"] for each in client.state()["datacenters"] if each["drained"]]
    if as_json:
        print_json(names)
        return
    for line in names or ["No data centre is drained."]:
        print(printable(line))
