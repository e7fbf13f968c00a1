"""`tollway request`: order, read, change and end the requests of a running controller."""

import json
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from tollway.cli.options import AsJson, print_json, printable
from tollway.cli.serve import Token
from tollway.cli.status import DEFAULT_URL, Authority, Url, connect, print_table
from tollway.errors import InputError, quoted

_EXAMPLES = """\b
Examples:
  tollway request quote --source s1 --destination s3 --function nat --bandwidth 10 --duration 5
  tollway request add --id web --source s1 --destination s3 --function 'firewall>nat' \\
      --bandwidth 10 --duration 5 --protocol tcp --destination-port 443
  tollway request list --state active
  tollway request change web --bandwidth 20
  tollway request end web
"""
_ORDER_HELP = {
    "add": "Order a request, or those of a JSON file. Exits 1 if one is refused.",
    "quote": "Show the decision that a request would get now. Nothing changes.",
}
_NEEDED = ("source", "destination", "function", "bandwidth", "duration")
_MONEY = ("payment", "revenue", "profit", "acceptable_payment")


def register(app: typer.Typer) -> None:
    group = typer.Typer(
        help="Order, read, change and end requests on a running controller.",
        epilog=_EXAMPLES,
        no_args_is_help=True,
    )
    for name, meaning in _ORDER_HELP.items():
        group.command(name, help=meaning, epilog=_EXAMPLES)(order)
    group.command("list")(list_requests)
    for command in (show, change, migrate, end):
        group.command()(command)
    app.add_typer(group, name="request")


def _option(metavar: str, meaning: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=meaning, show_default=False)


RequestId = Annotated[str, typer.Argument(metavar="ID", help="The request's id.")]
Bandwidth = Annotated[float | None, _option("MBPS", "From the source to the destination.")]
ReplyBandwidth = Annotated[float | None, _option("MBPS", "Reserved and charged for the replies.")]
Duration = Annotated[str | None, _option("SLOTS", "In all. Under billing also a time, as in 2h.")]
Payment = Annotated[float | None, _option("AMOUNT", "For the whole duration.")]
Start = Annotated[
    str | None, _option("TIME", "Book ahead under billing, as in 2030-01-01T09:00+01:00.")
]
StartSlot = Annotated[int | None, _option("SLOT", "Book ahead, from this slot.")]
Renew = Annotated[
    bool | None, typer.Option("--renew/--no-renew", help="Go on after each duration, until ended.")
]
FunctionSettings = Annotated[
    str | None, _option("JSON", "By function, its settings for this request.")
]


def order(
    context: typer.Context,
    source: Annotated[str | None, _option("HOST", "Where its packets come from.")] = None,
    destination: Annotated[str | None, _option("HOST", "Where they go.")] = None,
    function: Annotated[
        list[str] | None,
        _option("NAME", "Repeat it, or write 'a>b', for a chain. '' is plain connectivity."),
    ] = None,
    bandwidth: Bandwidth = None,
    duration: Duration = None,
    request_id: Annotated[
        str | None, _option("ID", "Its name. With one, a call is safe to repeat.", "--id")
    ] = None,
    payment: Payment = None,
    customer: Annotated[str | None, _option("NAME", "Who is billed.")] = None,
    reply_bandwidth: ReplyBandwidth = None,
    max_delay: Annotated[float | None, _option("MS", "The most that its way may take.")] = None,
    apart: Annotated[
        bool, typer.Option("--apart", help="No two of its functions in one data centre.")
    ] = False,
    start: Start = None,
    start_slot: StartSlot = None,
    renew: Renew = None,
    protocol: Annotated[str | None, _option("NAME", "Match tcp, udp, icmp or any.")] = None,
    family: Annotated[str | None, _option("NAME", "Match ipv4, ipv6 or both.")] = None,
    source_port: Annotated[str | None, _option("PORT", "Match a port, or a range.")] = None,
    destination_port: Annotated[str | None, _option("PORT", "As in 443 or 8000-8100.")] = None,
    source_ip: Annotated[str | None, _option("PREFIX", "Match addresses of the source.")] = None,
    destination_ip: Annotated[str | None, _option("PREFIX", "And of the destination.")] = None,
    config: FunctionSettings = None,
    attributes: Annotated[str | None, _option("JSON", "Free values for plug-ins.")] = None,
    file: Annotated[
        Path | None,
        _option("FILE", "A request, or a list, as JSON; - is standard input. Options go over it."),
    ] = None,
    url: Url = DEFAULT_URL,
    token: Token = None,
    authority: Authority = None,
    as_json: AsJson = False,
) -> None:
    match = _given(
        protocol=protocol, family=family, source_ip=source_ip, destination_ip=destination_ip,
        source_port=_number(source_port), destination_port=_number(destination_port),
    )  # fmt: skip
    fields = _given(
        id=request_id, source=source, destination=destination, function=_chain(function),
        bandwidth=bandwidth, duration=_number(duration), payment=payment, customer=customer,
        reply_bandwidth=reply_bandwidth, max_delay=max_delay, apart=apart or None, start=start,
        start_slot=start_slot, renew=renew, config=_json("--config", config),
        attributes=_json("--attributes", attributes),
    )  # fmt: skip
    if not file and (missing := [f"--{key}" for key in _NEEDED if key not in fields]):
        raise InputError(f"a request needs {', '.join(missing)}, or --file")

    def completed(record: Any) -> Any:
        if not isinstance(record, dict) or not isinstance(record.get("match") or {}, dict):
            return record  # The controller says what is wrong with it.
        return record | fields | ({"match": (record.get("match") or {}) | match} if match else {})

    read = _read(file) if file else {}
    body = list(map(completed, read)) if isinstance(read, list) else completed(read)
    is_quote = context.command.name == "quote"
    with connect(url, token, authority) as client:
        answer = client.quote(body) if is_quote else client.post(body)
    decisions = answer if isinstance(answer, list) else [answer]
    if as_json or not isinstance(answer, list):
        _print_request(answer, as_json)
    else:
        _print_requests(decisions)
    if not is_quote and not all(each["admitted"] for each in decisions):
        raise typer.Exit(1)


def list_requests(
    state: Annotated[str | None, _option("STATE", "As in active, ended or refused.")] = None,
    search: Annotated[
        str | None, _option("TEXT", "Part of an id, a host, a customer or a function.")
    ] = None,
    limit: Annotated[int, typer.Option(help="How many of the newest to show.")] = 100,
    offset: Annotated[int, typer.Option(help="How many of the newest to pass over.")] = 0,
    url: Url = DEFAULT_URL,
    token: Token = None,
    authority: Authority = None,
    as_json: AsJson = False,
) -> None:
    """List requests, the newest first."""
    query = _given(state=state, search=search, limit=limit, offset=offset, order="newest")
    with connect(url, token, authority) as client:
        page = client.get("/v1/requests", **query)
    if as_json:
        print_json(page)
        return
    _print_requests(page["requests"])
    if (more := page["total"] - offset - len(page["requests"])) > 0:
        print(f"and {more:,} more; see --limit and --offset")


def show(
    request_id: RequestId,
    url: Url = DEFAULT_URL,
    token: Token = None,
    authority: Authority = None,
    as_json: AsJson = False,
) -> None:
    """Show one request as it is now, with its packet counts."""
    with connect(url, token, authority) as client:
        _print_request(client.read(request_id), as_json)


def change(
    request_id: RequestId,
    duration: Duration = None,
    bandwidth: Bandwidth = None,
    reply_bandwidth: ReplyBandwidth = None,
    payment: Payment = None,
    start: Start = None,
    start_slot: StartSlot = None,
    renew: Renew = None,
    config: FunctionSettings = None,
    url: Url = DEFAULT_URL,
    token: Token = None,
    authority: Authority = None,
    as_json: AsJson = False,
) -> None:
    """Lengthen, shorten, resize or reconfigure a request."""
    changes = _given(
        duration=_number(duration), bandwidth=bandwidth, reply_bandwidth=reply_bandwidth,
        payment=payment, start=start, start_slot=start_slot, renew=renew,
        config=_json("--config", config),
    )  # fmt: skip
    if not changes:
        raise InputError("say what to change, as in --bandwidth 20")
    with connect(url, token, authority) as client:
        _print_request(client.amend(request_id, **changes), as_json)


def migrate(
    request_id: RequestId,
    datacenter: Annotated[str, typer.Argument(metavar="DATACENTER", help="Where it goes.")],
    function: Annotated[str | None, _option("NAME", "Move only this function.")] = None,
    position: Annotated[int | None, _option("N", "Or the one at this place, from 0.")] = None,
    pin: Annotated[
        bool | None, typer.Option("--pin/--no-pin", help="Keep policies from moving it back.")
    ] = None,
    url: Url = DEFAULT_URL,
    token: Token = None,
    authority: Authority = None,
    as_json: AsJson = False,
) -> None:
    """Move a request to another data centre."""
    which = _given(function=function, position=position, pin=pin)
    with connect(url, token, authority) as client:
        _print_request(client.migrate(request_id, datacenter, **which), as_json)


def end(
    request_id: RequestId,
    url: Url = DEFAULT_URL,
    token: Token = None,
    authority: Authority = None,
    as_json: AsJson = False,
) -> None:
    """End a request now, or cancel a booking."""
    with connect(url, token, authority) as client:
        _print_request(client.end(request_id), as_json)


def _given(**values: object) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value is not None}


def _number(text: str | None) -> int | str | None:
    """Other text is a time or a range, which the controller reads."""
    return int(text) if text and text.isdecimal() and len(text) < 20 else text


def _chain(functions: list[str] | None) -> str | list[str] | None:
    return (">".join(functions) or []) if functions else None


def _json(place: str, text: str | bytes | None) -> Any:
    try:
        return None if text is None else json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{place}: is not JSON: {error}") from None


def _read(file: Path) -> Any:
    from tollway.controller.limits import MAX_BODY_BYTES

    try:
        with sys.stdin.buffer if str(file) == "-" else file.open("rb") as stream:
            data = stream.read(MAX_BODY_BYTES + 1)
    except OSError as error:
        raise InputError(f"{file}: {error.strerror}") from None
    if len(data) > MAX_BODY_BYTES:
        raise InputError(f"{file}: is larger than the limit of {MAX_BODY_BYTES // 2**20} MiB")
    if not isinstance(read := _json(str(file), data), dict | list):
        raise InputError(f"{file}: should hold a request or a list of them, not {quoted(read)}")
    return read


def _print_request(shown: Any, as_json: bool) -> None:
    if as_json:
        print_json(shown)
        return
    fields = {"id": shown["id"], "state": _state(shown)} | {key: shown[key] for key in _NEEDED}
    fields |= {key: value for key, value in shown.items() if key not in (*fields, "admitted")}
    lines = {
        key.replace("_", " ").capitalize(): text
        for key in fields
        if (text := _written(key, fields[key]))
    }
    width = max(map(len, lines))
    for title, text in lines.items():
        print(printable(f"{title:<{width}}  {text}"))


def _print_requests(requests: list[Any]) -> None:
    keys = ["id", "state", "customer", *_NEEDED, "revenue", "reason"]
    rows = [
        [_written(key, (each | {"state": _state(each)}).get(key)) or "-" for key in keys]
        for each in requests
    ]
    heading = ["Mbps" if key == "bandwidth" else key.capitalize() for key in keys]
    print_table(heading, rows, "There are no such requests.")


def _state(shown: Any) -> str:
    return shown.get("state") or f"would be {'admitted' if shown['admitted'] else 'refused'}"


def _written(key: str, value: Any) -> str:
    if value is None:
        return ""
    if key in _MONEY:
        return f"{value:,.2f}"
    if key == "placements":
        return ", ".join(f"{each['function']} in {each['datacenter']}" for each in value)
    if key in ("function", "path") and isinstance(value, list):
        return (">" if key == "function" else " > ").join(value) or "[]" * (key == "function")
    if key in ("match", "traffic"):
        given = _given(**value).items()
        return ", ".join(f"{name.replace('_', ' ')} {each}" for name, each in given)
    if isinstance(value, float):
        return f"{value:.10g}"
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
