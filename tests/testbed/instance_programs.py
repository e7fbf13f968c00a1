"""A `wire` program that does what a request's settings, or the words in its packets, tell it."""

import json
import os
import select
import socket
import sys
import time
from pathlib import Path

settings = json.loads(Path(sys.argv[1]).read_text())
if "copy_to" in settings:
    Path(settings["copy_to"]).write_text(Path(sys.argv[1]).read_text())
if "needs" in settings and not Path(settings["needs"]).exists():
    sys.exit("something is missing")
if settings.get("hang"):
    time.sleep(100)
if settings.get("daemon") and not os.fork():
    os.setsid()
    time.sleep(100)

sides = [socket.socket(socket.AF_PACKET, socket.SOCK_RAW) for _ in range(2)]
for side, name in zip(sides, ("left", "right"), strict=True):
    side.bind((name, 0x0800))
is_closed = False
while True:
    for side in select.select(sides, [], [])[0]:
        frame = side.recv(1 << 16)
        if b"eat memory" in frame:
            eaten = b"x" * 200_000_000
        is_closed |= b"close the door" in frame
        if not is_closed:
            sides[side is sides[0]].send(frame)
