"""The lines for `tc -batch` that give a link its capacity and delay, or make it silent."""

from collections.abc import Iterator

from tollway.controller.openflow.protocol.codec import EtherType
from tollway.testbed.layout import LinkLayout, interface_name

SILENT = "qdisc pfifo 3:"
"""What `tc qdisc show` says of a silent link."""

_LEAST_BITS, _MOST_BITS = 1000, 10**11
_LONGEST_DELAY_MS = 60_000
_PACKETS_IN_FLIGHT = 1_000_000
_QUEUE_PACKETS = 1000
_LEAST_BURST_BYTES = 15_000
_BURST_SECONDS = 0.005
_BFD_PORT = 3784


def shape(link: LinkLayout) -> Iterator[str]:
    """Each direction is delayed by netem and then limited by HTB. Needs the default queues."""
    for end in link["ends"]:
        device, parent = f"dev {interface_name(**end)}", "root"
        if link["delay"]:
            delay = min(link["delay"], _LONGEST_DELAY_MS)
            netem = f"netem delay {delay:.3f}ms limit {_PACKETS_IN_FLIGHT}"
            yield f"qdisc add {device} root handle 1: {netem}"
            parent = "parent 1:1"
        if link["capacity"] is not None:
            yield from _limit(device, parent, link["capacity"])


def silence(link: LinkLayout) -> Iterator[str]:
    """A queue with no room drops everything, and the ports stay up."""
    for end in link["ends"]:
        yield f"qdisc replace dev {interface_name(**end)} root handle 3: pfifo limit 0"


def reshape(link: LinkLayout) -> Iterator[str]:
    """Undoes `silence`."""
    yield from (f"qdisc delete dev {interface_name(**end)} root" for end in link["ends"])
    yield from shape(link)


def _limit(device: str, parent: str, mbps: float) -> Iterator[str]:
    bits = min(max(round(mbps * 1e6), _LEAST_BITS), _MOST_BITS)
    burst = max(_LEAST_BURST_BYTES, round(bits / 8 * _BURST_SECONDS))
    yield f"qdisc add {device} {parent} handle 2: htb default 1"
    rate = f"rate {bits}bit burst {burst} cburst {burst} quantum 1514"
    yield f"class add {device} parent 2: classid 2:1 htb {rate}"
    yield f"qdisc add {device} parent 2:1 pfifo limit {_QUEUE_PACKETS}"
    # BFD and probes skip the queue, as on a real switch, or a full link would count as failed.
    bfd = f"match ip protocol 17 0xff match ip dport {_BFD_PORT} 0xffff match ip dst 169.254.0.0/16"
    yield f"filter add {device} parent 2: protocol ip u32 {bfd} flowid 2:0"
    probe = EtherType.LOCAL_EXPERIMENTAL
    yield f"filter add {device} parent 2: protocol {probe:#x} u32 match u32 0 0 flowid 2:0"
