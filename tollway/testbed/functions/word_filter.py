"""A small `wire` program: it drops each frame that contains one of a request's words.

Its argument is a JSON file like `{"words": ["secret"]}`. It imports nothing of Tollway's.
"""

import json
import select
import socket
import sys
from contextlib import suppress
from pathlib import Path

_IPV4 = 0x0800


def main(settings_path: str) -> None:
    settings = json.loads(Path(settings_path).read_bytes())
    words = [word.encode() for word in settings.get("words", [])]
    left, right = (socket.socket(socket.AF_PACKET, socket.SOCK_RAW) for _ in range(2))
    left.bind(("left", _IPV4))
    right.bind(("right", _IPV4))
    while True:
        for side in select.select([left, right], [], [])[0]:
            frame = side.recv(1 << 16)
            if not any(word in frame for word in words):
                with suppress(OSError):  # A full queue loses a frame, as a cable would.
                    (right if side is left else left).send(frame)


if __name__ == "__main__":
    main(sys.argv[1])
