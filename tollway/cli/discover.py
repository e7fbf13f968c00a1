"""`tollway discover`."""

import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from tollway.cli.options import printable
from tollway.cli.serve import ServeOptions
from tollway.errors import InputError, TollwayError, quoted
from tollway.topology.families import Network, family_of

_EXAMPLES = """\b
Examples:
  tollway discover -o net.yaml
  tollway discover -o net.yaml --openflow 0.0.0.0:6653 --scan 172.20.5.0/24
"""
_MININET_ADDRESSES = "10.0.0.0/24"
_ADVICE = (
    "Found by `tollway discover`. Replace the prices, the functions and the data centre.",
    "A router that is to be a function: take it out of `hosts`, and give its port and MAC address",
    "under `attach`.",
)


def register(app: typer.Typer) -> None:
    app.command(epilog=_EXAMPLES)(discover)


def discover(
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="The scenario: .yaml or .json.")
    ],
    openflow: Annotated[
        str, typer.Option(metavar="[HOST:]PORT", help="Where switches connect.")
    ] = "127.0.0.1:6653",
    seconds: Annotated[
        float, typer.Option(min=0, max=86_400, help="How long to listen after the first switch.")
    ] = 10,
    wait: Annotated[
        float, typer.Option(min=0, max=86_400, help="How long to wait for the first switch.")
    ] = 60,
    scan: Annotated[
        list[str] | None,
        typer.Option(
            metavar="PREFIX",
            help="Ask by ARP for these addresses, to find hosts that send nothing. Give an IPv6"
            " prefix to find the addresses of hosts without a default route. Repeat it for"
            f" more. [default: {_MININET_ADDRESSES}]",
        ),
    ] = None,
    openflow_cert: Annotated[Path | None, typer.Option(help="Speak TLS with this.")] = None,
    openflow_key: Annotated[Path | None, typer.Option(help="Its private key.")] = None,
    openflow_ca: Annotated[Path | None, typer.Option(help="Take switches signed by this.")] = None,
) -> None:
    """Listen to a running network, and write a scenario with its switches, links and hosts."""
    from tollway.controller.openflow.monitoring.discovered_scenario import discovered_scenario
    from tollway.controller.openflow.monitoring.discovery import MAX_ADDRESSES, Discovery
    from tollway.formats.files import write_atomically
    from tollway.formats.scenarios import save_scenario

    prefixes = [_prefix(each) for each in scan or ()]
    if all(each.version == 6 for each in prefixes):
        prefixes.append(_prefix(_MININET_ADDRESSES))
    if sum(each.num_addresses for each in prefixes if each.version == 4) > MAX_ADDRESSES:
        raise InputError(f"--scan: at most {MAX_ADDRESSES:,} addresses, as in a /16")
    if not output.absolute().parent.is_dir():
        raise InputError(f"{output}: its folder does not exist")
    options = ServeOptions(
        openflow=openflow,
        openflow_cert=openflow_cert,
        openflow_key=openflow_key,
        openflow_ca=openflow_ca,
    )
    found = Discovery(options.openflow_address, options.openflow_tls, prefixes)
    place = "{}, port {}".format(*found.address)
    found.start()
    try:
        with suppress(KeyboardInterrupt):
            print(f"Waiting for switches on {place}. Ctrl-C ends early.", file=sys.stderr)
            if found.has_switch.wait(wait):
                print(f"Listening for {seconds:g} s.", file=sys.stderr)
                time.sleep(seconds)
    finally:
        found.stop()
    if found.wrong_versions and not found.switches:
        raise TollwayError(
            "no switch speaks OpenFlow 1.3; on Open vSwitch, run"
            " `ovs-vsctl set bridge NAME protocols=OpenFlow13`"
        )
    if not found.switches:
        raise TollwayError(f"no switch connected to {place}; make that their controller")

    scenario, notes = discovered_scenario(found)
    save_scenario(scenario, output)
    if not scenario.hosts:
        notes.append("no host answered: let them send something, or give their addresses to --scan")
    if output.suffix.lower() != ".json" and output.is_file():
        comments = "".join(f"# {printable(line)}\n" for line in (*_ADVICE, *notes))
        write_atomically(output, comments + output.read_text("utf-8"))
    sizes = len(scenario.switches), len(scenario.links), len(scenario.hosts or ())
    print("Wrote {}. Switches: {}, links: {}, hosts: {}.".format(output, *sizes))
    for note in notes:
        print(f"  {printable(note)}")


def _prefix(text: str) -> Network:
    try:
        return family_of(text).network(text, strict=False)
    except ValueError:
        raise InputError(f"--scan: {quoted(text)} is not a prefix like 10.0.0.0/24") from None
