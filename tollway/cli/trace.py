"""`tollway trace`: how far a request's packets get."""

from typing import Annotated, Any

import typer

from tollway.cli.options import AsJson, print_json, printable
from tollway.cli.serve import Token
from tollway.cli.status import DEFAULT_URL, Authority, Url, table

_EXAMPLES = """\b
Examples:
  tollway trace r1
  tollway trace r1 --url http://127.0.0.1:9000 --json
"""
_TIMEOUT_SECONDS = 60


def register(app: typer.Typer) -> None:
    app.command(epilog=_EXAMPLES)(trace)


def trace(
    request_id: Annotated[str, typer.Argument(metavar="ID", help="The request's id.")],
    url: Url = DEFAULT_URL,
    token: Token = None,
    authority: Authority = None,
    as_json: AsJson = False,
) -> None:
    """Follow a request hop by hop, and say where its packets stop. Send traffic meanwhile."""
    from tollway.client import Client

    with Client(url, token, authority, _TIMEOUT_SECONDS) as client:
        traced = client.trace(request_id)
    if as_json:
        print_json(traced)
        return
    for line in (*_hop_lines(traced["hops"]), traced["summary"]):
        print(printable(line))


def _hop_lines(hops: list[dict[str, Any]]) -> list[str]:
    if not hops:
        return []
    rows = [
        [
            f"{hop['kind']} {hop['name']}",
            hop["direction"],
            "-" if hop["packets"] is None else f"{hop['packets']:,}",
        ]
        for hop in hops
    ]
    heading, *lines = table(["Hop", "Direction", "Packets"], rows)
    problems = [f"  {hop['problem']}" if hop["problem"] else "" for hop in hops]
    return [heading, *map(str.__add__, lines, problems), ""]
