"""A small `wire` program: it drops each frame that contains one of a request's words.

Its argument is a JSON file like `{"words": ["secret"]}`. It imports nothing of Tollway's.
"""

import json
import select
import socket
import sys
from contextlib import suppress
from pathlib import Path

_IPV4_AND_IPV6 = 0x0800, 0x86DD


def main(settings_path: str) -> None:
    settings = json.loads(Path(settings_path).read_bytes())
    words = [word.encode() for word in settings.get("words", [])]
    opposite: dict[socket.socket, socket.socket] = {}
    for ether_type in _IPV4_AND_IPV6:
        left, right = (socket.socket(socket.AF_PACKET, socket.SOCK_RAW) for _ in range(2))
        left.bind(("left", ether_type))
        right.bind(("right", ether_type))
        opposite |= {left: right, right: left}
    while True:
        for side in select.select(list(opposite), [], [])[0]:
            frame = side.recv(1 << 16)
            if not any(word in frame for word in words):
                with suppress(OSError):  # A full queue loses a frame, as a cable would.
                    opposite[side].send(frame)


if __name__ == "__main__":
    main(sys.argv[1])
