"""Datapath ids, port numbers and addresses as users write them, each kept in one spelling."""

import re
from collections.abc import Iterator
from ipaddress import IPv4Address, IPv4Network, IPv6Address
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator

from tollway.errors import quoted
from tollway.topology.families import IPV4, IPV6, family_of, network

MAX_PORT = 0xFEFF
"""The highest port number that Open vSwitch gives out."""

MAX_VLAN = 4094

TRANSLATED_ADDRESSES = IPv4Network(IPV4.reserved[0])
"""Reserved by RFC 1112, so the built-in NAT and proxy meet no host there."""

_NOT_ROUTED = {
    "::/127": "unspecified or loopback",
    "::ffff:0:0/96": "IPv4-mapped",
    **dict(zip(IPV6.reserved, ("link-local", "multicast"), strict=True)),
}
_HEX_NUMBER = re.compile(r"0x[0-9a-f]{1,16}")
_EIGHT_BYTES = re.compile(r"[0-9a-f]{2}(:[0-9a-f]{2}){7}")
_SIX_BYTES = re.compile(r"[0-9a-f]{2}([:-][0-9a-f]{2}){5}")


def parse_datapath_id(value: object) -> object:
    """Text becomes a number; anything else is left for the validator.

    >>> [parse_datapath_id(each) for each in ("161", "0xA1", "00:00:00:00:00:00:00:a1")]
    [161, 161, 161]
    """
    if not isinstance(value, str):
        return value
    text = value.strip().lower()
    if _HEX_NUMBER.fullmatch(text) or _EIGHT_BYTES.fullmatch(text):
        return int(text.replace(":", ""), 16)
    # Open vSwitch prints ids as 16 hexadecimal digits, so leading zeros are ambiguous.
    if re.fullmatch(r"0|[1-9][0-9]{0,19}", text):
        return int(text)
    raise ValueError(
        f"should be a number, or hexadecimal as '0xa1' or '00:00:00:00:00:00:00:a1', "
        f"not {quoted(value)}"
    )


def _mac_address(value: str) -> str:
    text = value.strip().lower()
    if not _SIX_BYTES.fullmatch(text):
        raise ValueError(f"should be a MAC address like '02:11:22:33:44:55', not {quoted(value)}")
    if int(text[:2], 16) & 1 or not text.strip("0:-"):
        raise ValueError(f"{quoted(value)} is not the MAC address of a single host")
    return text.replace("-", ":")


def _host_address(value: str) -> str:
    try:
        address = IPv4Address(value.strip())
    except ValueError:
        raise ValueError(
            f"should be an IPv4 address like '10.0.0.1', not {quoted(value)}"
        ) from None
    if address.is_multicast or address.is_loopback or int(address) in (0, 2**32 - 1):
        raise ValueError(f"{address} is not an address that a host can have on a network")
    return str(address)


def _ipv6_address(value: str) -> str:
    try:
        IPv6Address(value.strip())
    except ValueError:
        raise ValueError(
            f"should be an IPv6 address like '2001:db8::1', not {quoted(value)}"
        ) from None
    return _prefix(value)


def _prefix(value: str) -> str:
    """A prefix of one address is written without its length.

    >>> _prefix("2001:DB8:0::/32"), _prefix("2001:db8::1/128")
    ('2001:db8::/32', '2001:db8::1')
    """
    family = family_of(value)
    try:
        prefix = family.network(value.strip())
    except ValueError as error:
        example = "2001:db8::/48" if family is IPV6 else "192.0.2.0/24"
        raise ValueError(
            f"should be an {family} address or a prefix like '{example}': {str(error)[:120]}"
        ) from None
    if "%" in value:
        raise ValueError(f"{quoted(value)} names an interface; leave out the part from '%' on")
    text = str(prefix).removesuffix(f"/{prefix.max_prefixlen}")
    for reserved, what in _NOT_ROUTED.items() if prefix.prefixlen else ():
        if prefix.overlaps(network(reserved)):
            raise ValueError(f"{text} overlaps {reserved} ({what}), which no router passes on")
    return text


def _ipv4_prefix(value: str) -> str:
    if family_of(value) is IPV6:
        raise ValueError(f"should be an IPv4 prefix like '192.0.2.0/24', not {quoted(value)}")
    return _prefix(value)


def _ports(value: object) -> int | str:
    """One port, or a range in the spelling of nftables.

    >>> _ports(80), _ports("080"), _ports("6000 - 6010")
    (80, 80, '6000-6010')
    """
    text = str(value).removesuffix(".0") if isinstance(value, int | float | str) else ""
    if found := re.fullmatch(r"([0-9]{1,5})(?: ?- ?([0-9]{1,5}))?", text):
        first, last = int(found[1]), int(found[2] or found[1])
        if 1 <= first <= last <= 0xFFFF:
            return first if first == last else f"{first}-{last}"
    raise ValueError(
        f"should be a port from 1 to 65535, or a range like '6000-6010', not {quoted(value)}"
    )


def _vlan_id(value: object) -> int:
    if type(value) is not int or not 1 <= value <= MAX_VLAN:
        raise ValueError(
            f"should be a VLAN id from 1 to {MAX_VLAN}, not {quoted(value)}; "
            "leave it out for untagged frames"
        )
    return value


def port_span(ports: int | str | None) -> tuple[int, int]:
    """The first and the last port. None stands for all."""
    if isinstance(ports, str):
        first, last = ports.split("-")
        return int(first), int(last)
    return (ports, ports) if ports else (0, 0xFFFF)


def port_blocks(ports: int | str | None) -> Iterator[tuple[int, int]]:
    """The fewest values and masks that cover these ports, which is how a switch matches them.

    >>> [f"{value}/{mask:#x}" for value, mask in port_blocks("7-11")]
    ['7/0xffff', '8/0xfffc']
    """
    first, last = port_span(ports)
    while first <= last:
        size = min(first & -first or 1 << 16, 1 << (last + 1 - first).bit_length() - 1)
        yield first, -size & 0xFFFF
        first += size


PortOrRange = Annotated[int | str, PlainValidator(_ports, json_schema_input_type=int | str)]
DatapathId = Annotated[int, Field(ge=0, lt=2**64, strict=True), BeforeValidator(parse_datapath_id)]
SwitchPort = Annotated[int, Field(ge=1, le=MAX_PORT, strict=True)]
VlanId = Annotated[int, PlainValidator(_vlan_id, json_schema_input_type=int)]
MacAddress = Annotated[str, AfterValidator(_mac_address)]
HostAddress = Annotated[str, AfterValidator(_host_address)]
Prefix = Annotated[str, AfterValidator(_prefix)]
Ipv6Address = Annotated[str, AfterValidator(_ipv6_address)]
Ipv4Prefix = Annotated[str, AfterValidator(_ipv4_prefix)]
