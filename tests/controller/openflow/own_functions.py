"""Kinds and programs as users might write them. The programs drop what contains `forbidden`."""

import select
import socket
import struct
import sys

if __name__ != "__main__":
    from tollway.testbed.functions import Kind

    class FirstComeOnly(Kind):
        """Refuses a second connection to a port. It uses only what the first release had."""

        rules = """
            set seen_ports { type mark . inet_service; flags dynamic; size 1000; }
            chain once_only {
                type filter hook forward priority filter
                meta mark & 1 == $reply accept
                ct state established accept
                meta mark . tcp dport @seen_ports reject with tcp reset
                add @seen_ports { meta mark . tcp dport }
            }"""

        def start(self):
            self.node.spawn("sh", "-c", "echo nothing more to do")
            self.helper = self.node.spawn("sh", "-c", "echo ready; exec cat")

        def stop(self):
            self.helper.kill()
            self.helper.communicate()


def wire():
    sides = [socket.socket(socket.AF_PACKET, socket.SOCK_RAW) for _ in range(2)]
    for side, name in zip(sides, ("left", "right"), strict=True):
        side.bind((name, 0x0800))
    while True:
        for side in select.select(sides, [], [])[0]:
            if b"forbidden" not in (frame := side.recv(1 << 16)):
                sides[side is sides[0]].send(frame)


def queue():
    def send(kind, *attributes):
        body = b"".join(struct.pack("HH", 4 + len(data), name) + data for name, data in attributes)
        kernel.send(struct.pack("IHH8x4x", 20 + len(body), 0x300 | kind, 1) + body)

    kernel = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, 12)
    send(2, (1, b"\x01\0\0\x02"), (2, struct.pack("!IB3x", 0xFFFF, 2)))  # Bind; copy whole packets.
    while True:
        packet = kernel.recv(1 << 17)
        send(1, (2, struct.pack("!I", b"forbidden" not in packet) + packet[24:28]))


if __name__ == "__main__":
    {"wire": wire, "queue": queue}[sys.argv[1]]()
