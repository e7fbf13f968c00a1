"""Bounded test traffic between a testbed's hosts. Every count is taken at the receiving end."""

import hashlib
import os
import socket
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from ipaddress import ip_address
from itertools import pairwise
from threading import Event, Thread
from typing import NamedTuple, Self

from tollway.testbed.hosts import EmulatedHost, deepen_queue

_IP_PKTINFO = 8
_POLL_SECONDS = 0.02
_TOKEN_BYTES = 8
_NUMBER_BYTES = 4
_PING_INTERVAL_SECONDS = 0.005
_IP_HEADER_BYTES = 20
ECHO_REQUESTS = {socket.AF_INET: 8, socket.AF_INET6: 128}
_ECHO_REPLIES = {socket.AF_INET: 0, socket.AF_INET6: 129}


def ping(
    source: EmulatedHost, destination: EmulatedHost, count: int = 3, wait: float = 2, size: int = 56
) -> int:
    """How many of `count` echo requests were answered, at most `wait` seconds after the last.

    The ping program would give up on a late reply as soon as it had had a quick one.
    """
    identifier, answered = os.urandom(2), set[bytes]()
    with source.icmp_socket() as end:
        deepen_queue(end)
        end.bind((source.source_ip, 0))
        for number in range(count):
            body = identifier + number.to_bytes(2) + bytes(size)
            end.sendto(echo_request(end, body), (source.address_of(destination), 0))
            time.sleep(_PING_INTERVAL_SECONDS)
        deadline = time.monotonic() + wait
        with suppress(TimeoutError):
            while len(answered) < count and (left := deadline - time.monotonic()) > 0:
                end.settimeout(left)
                message = icmp_message(end, end.recv(64))
                if message[0] == _ECHO_REPLIES[end.family] and message[4:6] == identifier:
                    answered.add(message[6:8])
    return len(answered)


def icmp_message(end: socket.socket, received: bytes) -> bytes:
    """Only an IPv4 socket hands over the IP header too."""
    return received[_IP_HEADER_BYTES:] if end.family == socket.AF_INET else received


def sent_from(address: str) -> tuple[int, int, bytes]:
    """Tells `sendmsg` which of a host's addresses to use."""
    if (parsed := ip_address(address)).version == 6:
        return socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, parsed.packed + bytes(4)
    return socket.IPPROTO_IP, _IP_PKTINFO, bytes(4) + parsed.packed + bytes(4)


def echo_request(end: socket.socket, body: bytes) -> bytes:
    """For IPv6, the kernel puts in a checksum of its own."""
    start = bytes([ECHO_REQUESTS[end.family], 0])
    # Summing 16-bit words with end-around carry is taking the remainder by 0xFFFF.
    checksum = -int.from_bytes(start + body + bytes(len(body) % 2)) % 0xFFFF
    return start + checksum.to_bytes(2) + body


@dataclass
class UdpCounts:
    sent: int = 0
    duplicates: int = 0
    echoed: int = 0
    arrivals: dict[int, float] = field(default_factory=dict, repr=False)
    """For each packet's number, `time.monotonic()` when it was read."""
    senders: set[str] = field(default_factory=set)
    receivers: set[str] = field(default_factory=set)
    """The source and destination addresses that the packets had on arrival."""

    @property
    def delivered(self) -> int:
        return len(self.arrivals)

    @property
    def lost(self) -> int:
        return self.sent - self.delivered

    @property
    def longest_gap(self) -> float:
        """The most seconds between one arrival and the next."""
        times = sorted(self.arrivals.values())
        return max((later - earlier for earlier, later in pairwise(times)), default=0.0)


class _Datagram(NamedTuple):
    packet: bytes
    sender: tuple[str, int]
    receiver: str


@dataclass
class UdpStream:
    """Numbered packets at a steady rate, for the length of a `with` block or until `count`.

    `counts` grows meanwhile, and is final after the block.
    """

    source: EmulatedHost
    destination: EmulatedHost
    port: int
    rate: float = 1000
    count: int = 200_000
    size: int = 64
    source_port: int = 0
    echo: bool = False
    """Whether the receiver sends each packet back."""
    wait: float = 1.0
    """How long to wait at the end for packets that are still missing."""
    counts: UdpCounts = field(default_factory=UdpCounts, init=False)

    def __enter__(self) -> Self:
        self._token = os.urandom(_TOKEN_BYTES)
        self._stop_sending, self._stop_reading = Event(), Event()
        with ExitStack() as stack:
            self._receiver = stack.enter_context(_udp_socket(self.destination, ("", self.port)))
            origin = self.source.source_ip, self.source_port
            self._sender = stack.enter_context(_udp_socket(self.source, origin))
            self._sockets = stack.pop_all()
        self._readers = [_started(self._read, self._receiver, self._on_arrival)]
        if self.echo:
            self._readers.append(_started(self._read, self._sender, self._on_echo))
        self._sending = _started(self._send)
        return self

    def __exit__(self, *_: object) -> None:
        self._stop_sending.set()
        self._sending.join()
        deadline = time.monotonic() + self.wait
        while self._missing() and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)
        self._stop_reading.set()
        for reader in self._readers:
            reader.join()
        self._sockets.close()

    def run(self) -> UdpCounts:
        """Send all `count` packets."""
        with self:
            self._sending.join()
        return self.counts

    def _missing(self) -> int:
        return self.counts.sent - (self.counts.echoed if self.echo else self.counts.delivered)

    def _send(self) -> None:
        address = (self.source.address_of(self.destination), self.port)
        due = time.monotonic()
        for number in range(self.count):
            if self._stop_sending.wait(max(0, due - time.monotonic())):
                return
            packet = (self._token + number.to_bytes(_NUMBER_BYTES)).ljust(self.size, b".")
            with suppress(OSError):  # A packet that its own host refuses counts as lost.
                self._sender.sendto(packet, address)
            self.counts.sent += 1
            # After a stall, catch up only a little: a long burst would overflow a switch's port.
            due = max(due + 1 / self.rate, time.monotonic() - _POLL_SECONDS)

    def _read(self, end: socket.socket, handle: Callable[[_Datagram], None]) -> None:
        while True:
            try:
                packet, [(_, _, details)], _, sender = end.recvmsg(65_535, 64)
            except TimeoutError:
                if self._stop_reading.is_set():
                    return
            else:
                if packet.startswith(self._token):
                    receiver = details[-4:] if end.family == socket.AF_INET else details[:16]
                    handle(_Datagram(packet, sender, socket.inet_ntop(end.family, receiver)))

    def _on_arrival(self, datagram: _Datagram) -> None:
        packet, sender, receiver = datagram
        number = int.from_bytes(packet[_TOKEN_BYTES : _TOKEN_BYTES + _NUMBER_BYTES])
        self.counts.duplicates += number in self.counts.arrivals
        self.counts.arrivals.setdefault(number, time.monotonic())
        self.counts.senders.add(sender[0])
        self.counts.receivers.add(receiver)
        if self.echo:
            # From the address that it came to, which a load balancer may have chosen.
            with suppress(OSError):
                self._receiver.sendmsg([packet], [sent_from(receiver)], 0, sender)

    def _on_echo(self, _datagram: _Datagram) -> None:
        self.counts.echoed += 1


class TcpConversation:
    """One connection, with both ends in hand. Raises `OSError` if it fails or stalls."""

    def __init__(
        self,
        source: EmulatedHost,
        destination: EmulatedHost,
        port: int,
        source_port: int = 0,
        timeout: float = 20,
    ) -> None:
        with destination.socket() as listener, ExitStack() as stack:
            self.client = stack.enter_context(source.socket())
            origin = source.source_ip, source_port
            for end, address in ((listener, ("", port)), (self.client, origin)):
                end.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, True)
                end.settimeout(timeout)
                end.bind(address)
            listener.listen()
            self.client.connect((source.address_of(destination), port))
            self.server, (self.peer, *_) = listener.accept()
            """`peer` is the client's address as the server sees it."""
            self.server.settimeout(timeout)
            stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.client.close()
        self.server.close()

    def exchange(self, size: int = 1000) -> bool:
        """Send random bytes each way, and say whether both arrived unchanged."""
        there, back = (self.client, self.server), (self.server, self.client)
        return _transfer(*there, size).intact and _transfer(*back, size).intact


class Transfer(NamedTuple):
    received: int
    sent_hash: str
    received_hash: str
    seconds: float

    @property
    def intact(self) -> bool:
        return self.sent_hash == self.received_hash


def tcp_transfer(
    source: EmulatedHost,
    destination: EmulatedHost,
    port: int,
    size: int = 1 << 20,
    timeout: float = 20,
) -> Transfer:
    """Send random bytes over a new connection. Raises `OSError` if it fails or stalls."""
    with TcpConversation(source, destination, port, timeout=timeout) as conversation:
        return _transfer(conversation.client, conversation.server, size)


def _transfer(sender: socket.socket, receiver: socket.socket, size: int) -> Transfer:
    payload, received = os.urandom(size), bytearray()
    start = time.monotonic()
    with ThreadPoolExecutor(1, "TCP probe") as pool:
        sending = pool.submit(sender.sendall, payload)
        while len(received) < size and (chunk := receiver.recv(size - len(received))):
            received += chunk
        sending.result()
    sent_hash, received_hash = (hashlib.sha256(each).hexdigest() for each in (payload, received))
    return Transfer(len(received), sent_hash, received_hash, time.monotonic() - start)


def _udp_socket(host: EmulatedHost, address: tuple[str, int]) -> socket.socket:
    with ExitStack() as stack:
        end = stack.enter_context(host.socket(socket.SOCK_DGRAM))
        deepen_queue(end)
        if host.uses_ipv6:
            end.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, True)
            end.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, True)
        else:
            end.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, True)
        end.settimeout(_POLL_SECONDS)
        end.bind(address)
        stack.pop_all()
    return end


def _started(job: Callable[..., None], *arguments: object) -> Thread:
    thread = Thread(target=job, args=arguments, name="UDP probe", daemon=True)
    thread.start()
    return thread
