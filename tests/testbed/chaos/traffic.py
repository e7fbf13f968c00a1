"""Marked packets for many requests at once, followed through every function host."""

import re
import selectors
import socket
from collections import Counter, defaultdict
from contextlib import ExitStack, suppress
from threading import Event, Lock, Thread

from tests.testbed.support import captured_frames, start_capture

MARK = re.compile(rb"marked packet (\w+) (\d+) (forward|reply)")
INTERVAL_SECONDS = 0.04
MOST_ROUNDS = 100_000
PROTOCOL_BYTES = {b"\x86\xdd": 20}
"""By the type of frame. It is 23 for IPv4."""
ENDS = "source", "destination"


class MarkedTraffic:
    """Each round sends one packet for each request, which its destination answers.

    A packet is known as (request, round, direction).
    """

    def __init__(self, testbed):
        self.round = 0
        self.sent, self.delivered = Counter(), Counter()
        """Forward packets, by request."""
        self.last_answered = Counter()
        """The round in which a request last had a reply."""
        self._testbed = testbed
        self._senders = {}
        self._arrived = set()
        self._visited = defaultdict(set)
        self._selector = selectors.DefaultSelector()
        self._sockets = ExitStack()
        self._lock, self._stopping = Lock(), Event()
        self._thread = Thread(target=self._run, name="marked traffic")

    def __enter__(self):
        self._captures = {
            place: self._sockets.enter_context(start_capture(host))
            for place, host in self._testbed.function_hosts().items()
        }
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stopping.set()
        self._thread.join()
        self._sockets.close()
        self._selector.close()

    def add(self, request):
        source, destination = (self._testbed.host(request[end]) for end in ENDS)
        if request["match"].get("family", "ipv4") != "ipv4":
            source, destination = source.at(source.ipv6), destination.at(destination.ipv6)
        port = request["match"]["destination_port"]
        sender, receiver = self._udp(source, 0), self._udp(destination, port)
        with self._lock:
            self._senders[request["id"]] = sender, (source.address_of(destination), port)
            for end in (sender, receiver):
                self._selector.register(end, selectors.EVENT_READ)

    def arrivals(self):
        """For each packet that has arrived, the function hosts that it entered."""
        with self._lock:
            return {packet: set(self._visited[packet]) for packet in self._arrived}

    def _udp(self, host, port):
        end = self._sockets.enter_context(host.socket(socket.SOCK_DGRAM))
        end.bind(("", port))
        end.setblocking(False)
        return end

    def _run(self):
        while self.round < MOST_ROUNDS and not self._stopping.wait(INTERVAL_SECONDS):
            with self._lock:
                for key, _ in self._selector.select(0):
                    self._receive(key.fileobj)
                # After the hosts, so that no arrival is known before its visits are.
                for place, capture in self._captures.items():
                    for frame in captured_frames(capture):
                        protocol = frame[PROTOCOL_BYTES.get(frame[12:14], 23)]
                        if protocol == socket.IPPROTO_UDP and (packet := _read(frame)):
                            self._visited[packet].add(place)
                self.round += 1
                for name, (sender, address) in self._senders.items():
                    self.sent[name] += 1
                    _send(sender, (name, self.round, "forward"), address)

    def _receive(self, end):
        with suppress(BlockingIOError):
            while True:
                data, sender = end.recvfrom(2048)
                self._arrived.add(packet := _read(data))
                if packet[2] == "forward":
                    self.delivered[packet[0]] += 1
                    _send(end, (*packet[:2], "reply"), sender)
                else:
                    self.last_answered[packet[0]] = self.round


def _read(data):
    found = MARK.search(data)
    return found and (found[1].decode(), int(found[2]), found[3].decode())


def _send(end, packet, address):
    with suppress(OSError):  # A packet that its own host refuses is lost.
        end.sendto("marked packet {} {} {}".format(*packet).encode(), address)
