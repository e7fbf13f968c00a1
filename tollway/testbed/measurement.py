"""Sends the booked rates of many requests at once, and measures each at its receiver.

Rates count whole Ethernet frames, as the meters and the links do. Counting only the payload would
send 3% too much. A meter lets that pass for seconds, and a full link's queue grows meanwhile.
"""

import heapq
import os
import selectors
import socket
import struct
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import partial
from threading import Event, get_native_id
from typing import Any, NamedTuple

import numpy as np

from tollway.testbed.delivery import WAIT_SECONDS, request_ends, request_ports
from tollway.testbed.handle import Testbed
from tollway.testbed.hosts import EmulatedHost, deepen_queue, deepen_send_queue
from tollway.testbed.probes import (
    ECHO_REQUESTS,
    TcpConversation,
    echo_request,
    icmp_message,
    sent_from,
)

_SO_TIMESTAMPNS = 35
_HEADER_BYTES = {"udp": 42, "icmp": 42, "tcp": 66}
_LONGER_IN_IPV6 = 20
_SMALLEST_FRAME, _LARGEST_FRAME = 128, 1400
_PACKETS_WANTED = 200
_CATCH_UP_SECONDS = 0.01
_NICENESS = -15
_MARK = struct.Struct("!8sIId")
"""The measurement's token, the stream's number, the packet's number and when it was sent."""


class Booked(NamedTuple):
    decision: Mapping[str, Any]
    """As the REST API gives it."""
    max_delay: float | None

    @property
    def mbps(self) -> float:
        return float(self.decision["bandwidth"])


class Measurement(NamedTuple):
    """Rates are in Mbps, and times in ms from host to host. Without a packet there is no time."""

    id: str
    booked: float
    sent: float
    throughput: float
    packets_sent: int
    packets_delivered: int
    loss: float
    max_delay: float | None
    latency_median: float | None
    latency_p99: float | None
    latency_max: float | None

    @property
    def is_late(self) -> bool:
        if self.max_delay is None:
            return False
        return self.latency_p99 is None or self.latency_p99 > self.max_delay


@dataclass
class _Stream:
    booked: Booked
    protocol: str
    frame_bytes: int
    payload_bytes: int
    sender: socket.socket | None = None
    """None if its connection failed, so that all its packets are lost."""
    address: tuple[str, int] = ("", 0)
    origin: str = ""
    """The address to send from, where the host has several."""
    sent: int = 0
    times: dict[int, tuple[float, float]] = field(default_factory=dict)
    """By packet: when it left and when it arrived."""

    def send(self, token: bytes, number: int) -> None:
        payload = _MARK.pack(token, number, self.sent, time.time()).ljust(self.payload_bytes, b".")
        if self.protocol == "icmp" and self.sender:
            numbers = struct.pack("!HH", number % 2**16, self.sent % 2**16)
            payload = echo_request(self.sender, numbers + payload)
        self.sent += 1
        if self.sender:
            with suppress(OSError):  # A packet that its own host refuses counts as lost.
                details = [sent_from(self.origin)] if self.origin else []
                self.sender.sendmsg([payload], details, 0, self.address)

    def result(self, seconds: float) -> Measurement:
        times = np.array([*self.times.values()]).reshape(-1, 2)
        latencies: list[Any] = [None] * 3
        span = seconds
        if len(times):
            latencies = np.percentile(1000 * np.diff(times), [50, 99, 100]).round(3).tolist()
            span = max(seconds, float(np.ptp(times[:, 1])))  # a queue spreads the arrivals out
        megabits = 8 * self.frame_bytes / 1e6
        return Measurement(
            self.booked.decision["id"],
            self.booked.mbps,
            round(self.sent * megabits / seconds, 6),
            round(len(times) * megabits / span, 6),
            self.sent,
            len(times),
            1 - len(times) / max(self.sent, 1),
            self.booked.max_delay,
            *latencies,
        )


def measure_traffic(
    testbed: Testbed, requests: Sequence[Booked], seconds: float, share: float = 1
) -> list[Measurement]:
    """Send `share` of each request's booked rate, evenly paced, by the protocol of its match."""
    with ExitStack() as stack:
        session = _Session(stack, seconds, share)
        for booked in requests:
            session.add(booked, *request_ends(testbed, booked.decision))
        pool = stack.enter_context(ThreadPoolExecutor(1, "measurement"))
        stack.callback(session.stop.set)
        pool.submit(session.run).result()
    return [stream.result(seconds) for stream in session.streams]


class _Session:
    """One thread sends and reads. The kernel stamps each arrival, so a late read adds no delay."""

    def __init__(self, stack: ExitStack, seconds: float, share: float) -> None:
        self.streams: list[_Stream] = []
        self.stop = Event()
        self._stack, self._seconds, self._share = stack, seconds, share
        self._token = os.urandom(8)
        self._readers = stack.enter_context(selectors.DefaultSelector())
        # Requests between different hosts may need the same port on one of them.
        self._ends: dict[tuple[int, bool, str, int], socket.socket] = {}

    def add(self, booked: Booked, source: EmulatedHost, destination: EmulatedHost) -> None:
        match = booked.decision["match"]
        protocol = match.get("protocol") if match.get("protocol") in _HEADER_BYTES else "udp"
        volume = booked.mbps * 1e6 / 8 * self._seconds
        frame = int(np.clip(volume / _PACKETS_WANTED, _SMALLEST_FRAME, _LARGEST_FRAME))
        payload = frame - _HEADER_BYTES[protocol] - _LONGER_IN_IPV6 * source.uses_ipv6
        self.streams.append(stream := _Stream(booked, protocol, frame, payload))
        source_port, port = request_ports(match) if protocol != "icmp" else (0, 0)
        stream.address = source.address_of(destination), port
        if protocol != "tcp":
            self._end(destination, protocol, port)
            stream.sender = self._end(source, protocol, source_port)
            stream.origin = source.source_ip
            return
        with suppress(OSError):
            conversation = TcpConversation(source, destination, port, source_port, WAIT_SECONDS)
            stream.sender = self._stack.enter_context(conversation).client
            stream.sender.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
            deepen_send_queue(stream.sender)
            self._listen(conversation.server, stream.payload_bytes, bytearray())

    def _end(self, host: EmulatedHost, protocol: str, port: int) -> socket.socket:
        if (key := (host.pid, host.uses_ipv6, protocol, port)) not in self._ends:
            end = host.icmp_socket() if protocol == "icmp" else host.socket(socket.SOCK_DGRAM)
            self._ends[key] = self._stack.enter_context(end)
            if host.uses_ipv6 and protocol != "icmp":  # An IPv4 request may need the port too.
                end.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, True)
            end.bind(("", port))
            deepen_send_queue(end)
            self._listen(end, 2 * _LARGEST_FRAME, None)
        return self._ends[key]

    def _listen(self, end: socket.socket, size: int, unfinished: bytearray | None) -> None:
        deepen_queue(end)
        end.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, True)
        end.setblocking(False)
        self._readers.register(
            end, selectors.EVENT_READ, partial(self._read, end, size, unfinished)
        )

    def run(self) -> None:
        with suppress(OSError):  # On a busy machine, a sender that waits its turn sends too little.
            os.setpriority(os.PRIO_PROCESS, get_native_id(), _NICENESS)
        gaps = [8e-6 * each.frame_bytes / (self._share * each.booked.mbps) for each in self.streams]
        start = time.monotonic()
        end = start + self._seconds
        # Each begins at another point of its interval, so that they do not all send at once.
        due = [
            (start + min(gap, self._seconds) * number / len(gaps), number)
            for number, gap in enumerate(gaps)
        ]
        heapq.heapify(due)
        while due and due[0][0] < end and not self.stop.is_set():
            when, number = due[0]
            self._read_arrivals()
            if (wait := when - time.monotonic()) > 0:
                time.sleep(min(wait, 0.01))
                continue
            self.streams[number].send(self._token, number)
            # To make up for a long stall would be a burst, which is more than was booked.
            following = max(when, time.monotonic() - _CATCH_UP_SECONDS) + gaps[number]
            heapq.heapreplace(due, (following, number))
        while time.monotonic() < end + WAIT_SECONDS and not self.stop.is_set():
            if all(len(each.times) >= each.sent for each in self.streams):
                return
            self._read_arrivals(0.02)

    def _read_arrivals(self, timeout: float = 0) -> None:
        for key, _ in self._readers.select(timeout):
            key.data()

    def _read(self, end: socket.socket, size: int, unfinished: bytearray | None) -> None:
        """A TCP message may come in parts, and has arrived when its last part has."""
        try:
            data, stamps, _, _ = end.recvmsg(size - len(unfinished or b""), 64)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        if unfinished is not None:
            if not data:
                self._readers.unregister(end)
            unfinished += data
            if len(unfinished) < size:
                return
            data = bytes(unfinished)
            unfinished.clear()
        if (start := data.find(self._token)) < 0:
            return
        if end.type == socket.SOCK_RAW and icmp_message(end, data)[0] != ECHO_REQUESTS[end.family]:
            return
        _, stream, packet, left = _MARK.unpack_from(data, start)
        whole, nanoseconds = struct.unpack("ll", stamps[0][2]) if stamps else (time.time(), 0)
        self.streams[stream].times.setdefault(packet, (left, whole + nanoseconds / 1e9))
