"""The Ethernet frames that the controller itself sends and reads: ARP and probes."""

import secrets
from hashlib import blake2s
from socket import inet_aton, inet_ntoa
from struct import Struct, pack, unpack
from typing import NamedTuple

from tollway.controller.openflow.protocol.codec import EtherType
from tollway.topology import addressing

ARP_REQUEST, ARP_REPLY = 1, 2
PROBE_PROTOCOL = 253
"""The IP protocol of a router's probes. RFC 3692 sets it aside for experiments."""
PROBE_MAC = bytes.fromhex("035457000001")
"""A local multicast address. A bridge passes it on, which it does not do for LLDP's."""
BROADCAST_MAC = b"\xff" * 6
NO_ADDRESS = "0.0.0.0"
UNUSED_ADDRESS = "192.0.2.253"
DUMMY_ADDRESS = "192.0.0.8"
"""What RFC 7600 gives a router without an address of its own."""
SMALLEST_PACKET = 46
"""What the shortest frame holds behind its header."""

_HEADER_SIZE = 14
_PROBE_START = EtherType.LOCAL_EXPERIMENTAL.to_bytes(2) + b"Tollway probe"
_PROBE_SIZE = Struct("!H?")
_ARP_FOR_IPV4 = pack("!HHHBB", EtherType.ARP, 1, EtherType.IPV4, 6, 4)
_ARP = Struct("!12x8sH6s4s6x4s")
_IPV4_HEADER = Struct("!BxH4xBBH4s4s")


def mac_bytes(mac: str) -> bytes:
    return bytes.fromhex(mac.replace(":", ""))


GATEWAY_MAC = mac_bytes(addressing.GATEWAY_MAC)


def ether_type(frame: bytes) -> int:
    return int.from_bytes(frame[12:14])


def source_mac(frame: bytes) -> bytes:
    return frame[6:12]


def tagged(frame: bytes, vlan: int) -> bytes:
    return frame[:12] + pack("!HH", EtherType.VLAN, vlan) + frame[12:] if vlan else frame


def untagged(frame: bytes) -> tuple[int, bytes]:
    """A frame's VLAN id, or 0, and the frame without its tag."""
    if ether_type(frame) != EtherType.VLAN:
        return 0, frame
    return int.from_bytes(frame[14:16]) & 0xFFF, frame[:12] + frame[16:]


def is_host_mac(mac: bytes) -> bool:
    return len(mac) == 6 and any(mac) and not mac[0] & 1


def _frame(destination: bytes, source: bytes, rest: bytes) -> bytes:
    return (destination + source + rest).ljust(_HEADER_SIZE + SMALLEST_PACKET, b"\0")


class Arp(NamedTuple):
    operation: int
    sender_mac: bytes
    sender_ip: str
    target_ip: str

    @property
    def is_question(self) -> bool:
        """False for a host that announces its address, or checks that nobody else has it."""
        is_announcement = self.sender_ip in (self.target_ip, NO_ADDRESS)
        return self.operation == ARP_REQUEST and not is_announcement

    def to_frame(self, destination: bytes = BROADCAST_MAC) -> bytes:
        target_mac = destination if self.operation == ARP_REPLY else bytes(6)
        sender = self.sender_mac + inet_aton(self.sender_ip)
        body = self.operation.to_bytes(2) + sender + target_mac + inet_aton(self.target_ip)
        return _frame(destination, self.sender_mac, _ARP_FOR_IPV4 + body)


def read_arp(frame: bytes) -> Arp | None:
    """None for anything but ARP for IPv4 from a single host."""
    if len(frame) < _ARP.size:
        return None
    start, operation, mac, sender, target = _ARP.unpack_from(frame)
    if start != _ARP_FOR_IPV4 or not is_host_mac(mac):
        return None
    return Arp(operation, mac, inet_ntoa(sender), inet_ntoa(target))


def arp_question(address: str, sender_ip: str = UNUSED_ADDRESS) -> bytes:
    """Never from 0.0.0.0: by RFC 5227, a host that is starting takes that for a rival's claim."""
    return Arp(ARP_REQUEST, GATEWAY_MAC, sender_ip, address).to_frame()


def arp_answer(question: Arp) -> bytes:
    answer = Arp(ARP_REPLY, GATEWAY_MAC, question.target_ip, question.sender_ip)
    return answer.to_frame(question.sender_mac)


def new_token() -> bytes:
    """A MAC address that stands for one port. It is random, so that no host can forge a probe."""
    return b"\x12" + secrets.token_bytes(5)


class ProbeSize(NamedTuple):
    """A probe states its size, since a switch may hand over only the start of a frame."""

    size: int = 0
    """Of the packet in the frame, as an MTU counts. 0 for a probe that does not test this."""
    is_last: bool = False


def probe(token: bytes, destination: bytes = PROBE_MAC, size: ProbeSize | None = None) -> bytes:
    size = size or ProbeSize()
    frame = _frame(destination, token, _PROBE_START + _PROBE_SIZE.pack(*size))
    return frame.ljust(_HEADER_SIZE + size.size, b"\0")


def read_probe_size(frame: bytes) -> ProbeSize | None:
    start = 12 + len(_PROBE_START)
    if frame[12:start] != _PROBE_START or len(frame) < start + _PROBE_SIZE.size:
        return None
    size = ProbeSize(*_PROBE_SIZE.unpack_from(frame, start))
    return size if size.size else None


def arp_probe(token: bytes) -> bytes:
    """For a transparent firewall, which may pass nothing but IP and ARP. Nobody answers it."""
    return Arp(ARP_REQUEST, token, UNUSED_ADDRESS, "192.0.2.252").to_frame()


def echo_mac(dpid: int, port: int) -> bytes:
    """A probe to this address is sent back by that very port, with or without a controller."""
    return b"\x0e" + blake2s(pack("!QI", dpid, port), digest_size=5).digest()


def router_probe(router: bytes, source: str, destination: str, time_to_live: int) -> bytes:
    def header(checksum: int) -> bytes:
        addresses = inet_aton(source), inet_aton(destination)
        return _IPV4_HEADER.pack(0x45, 28, time_to_live, PROBE_PROTOCOL, checksum, *addresses)

    checksum = 0xFFFF - (sum(unpack("!10H", header(0))) - 1) % 0xFFFF - 1
    return _frame(router, GATEWAY_MAC, EtherType.IPV4.to_bytes(2) + header(checksum) + b"Tollway\0")


def read_ipv4(frame: bytes) -> tuple[int, str, str] | None:
    """The protocol, source and destination."""
    if ether_type(frame) != EtherType.IPV4 or len(frame) < _HEADER_SIZE + _IPV4_HEADER.size:
        return None
    *_, protocol, _, source, destination = _IPV4_HEADER.unpack_from(frame, _HEADER_SIZE)
    return protocol, inet_ntoa(source), inet_ntoa(destination)
