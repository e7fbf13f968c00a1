"""The addresses of default hosts and of function hosts. `switch` is a switch's number less one."""

from ipaddress import IPv4Address

HOST_PORT = 1

GATEWAY_IP = "10.255.255.254"
GATEWAY_MAC = "02:00:00:00:ff:fe"
"""Every host's static next hop. Nothing has this address: switches look at IP headers."""

FUNCTION_IP = "10.255.255.253"
FUNCTION_MAC = "02:00:00:00:ff:fd"
"""The same on every function host, since traffic passes them and is never addressed to them."""

GATEWAY_IPV6 = "fe80::fffe"
FUNCTION_IPV6 = "fd54:5700::fffd"
"""Where the ICMPv6 errors of the testbed's functions come from."""

ALIAS_MASK = "255.0.255.255"
"""An address names the same host whatever its second byte, so functions may rewrite that byte."""

_FIRST_HOST = IPv4Address("10.0.0.1")
_FIRST_MIRROR = IPv4Address("10.0.80.1")
_FIRST_MIRRORED_SOURCE = IPv4Address("10.0.160.1")


def bridge_name(switch: int) -> str:
    return f"s{switch + 1}"


def host_mac(switch: int) -> str:
    return "02:00:00:00:" + (switch + 1).to_bytes(2).hex(":")


def host_ip(switch: int, alias: int = 0) -> str:
    return str(_FIRST_HOST + switch + (alias << 16))


def mirror_ip(switch: int) -> str:
    """Where a host sends in order to reach itself through the network."""
    return str(_FIRST_MIRROR + switch)


def mirrored_source_ip(switch: int) -> str:
    """Where the packets that a host sent to its mirror appear to come from."""
    return str(_FIRST_MIRRORED_SOURCE + switch)
