"""A private PostgreSQL server on loopback, and a way to it that can be cut."""

import os
import pwd
import secrets
import shutil
import signal
import socket
import subprocess
import time
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Event, Thread


def programs():
    """The folder that has the server's programs, if any."""
    found = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb")) or [shutil.which("initdb")]
    return found[-1] and Path(found[-1]).parent


class Server:
    def __init__(self, folder, durable):
        self.password, self._numbers = secrets.token_hex(12), count()
        self._folder, self._durable, self._as = folder, durable, {"cwd": folder}
        if os.geteuid() == 0:  # The server refuses to run as root.
            nobody = pwd.getpwnam("nobody")
            os.chown(folder, nobody.pw_uid, nobody.pw_gid)
            self._as |= {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
        (folder / "password").write_text(self.password)
        (folder / "password").chmod(0o644)
        options = "-D data -U tollway -A scram-sha-256 --pwfile password -E UTF8 --no-locale -N"
        command = [programs() / "initdb", *options.split()]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL, **self._as)
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]

    def start(self):
        options = f"-D data -h 127.0.0.1 -p {self.port} -c unix_socket_directories="
        command = [programs() / "postgres", *options.split(), *["-F"] * (not self._durable)]
        with (self._folder / "log").open("a") as log:
            self._process = subprocess.Popen(command, stderr=log, **self._as)
        ready = [programs() / "pg_isready", "-q", "-h", "127.0.0.1", "-p", str(self.port)]
        while subprocess.run(ready).returncode:
            assert self._process.poll() is None, (self._folder / "log").read_text()
            time.sleep(0.05)

    def stop(self):
        self._process.send_signal(signal.SIGINT)
        self._process.wait(60)

    def url(self, name):
        return f"postgresql://tollway:{self.password}@127.0.0.1:{self.port}/{name}"

    def new_database(self):
        name = f"state{next(self._numbers)}"
        sql(self.url("postgres"), f"CREATE DATABASE {name}")
        return self.url(name)


def sql(url, statement):
    import psycopg

    with psycopg.connect(url, autocommit=True) as connection:
        cursor = connection.execute(statement)
        return cursor.fetchall() if cursor.description else None


@contextmanager
def running(durable=False):
    with TemporaryDirectory(prefix="tollway-postgres-") as folder:
        server = Server(Path(folder), durable)
        server.start()
        try:
            yield server
        finally:
            server.stop()


class Cable:
    """Passes connections on to the server. `url` names the same database through it.

    `on_message(data)` sees what a client sends, and may return "lose" (the message), "lose answer"
    or "delay" (the client is cut off, and the message arrives after `deliver_late`).
    """

    def __init__(self, server, url):
        self._listener, self._port = socket.create_server(("127.0.0.1", 0)), server.port
        self.url = url.replace(f":{server.port}/", f":{self._listener.getsockname()[1]}/")
        self.on_message = lambda _: None
        self.refuses, self._flows, self._ends, self._late = False, Event(), [], []
        self._flows.set()
        Thread(target=self._accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.cut()
        self._flows.set()
        _close(self._listener)

    def cut(self):
        self.refuses = True
        while self._ends:
            _close(self._ends.pop())

    def silence(self):
        self._flows.clear()

    def restore(self):
        self.refuses = False
        self._flows.set()

    def deliver_late(self):
        server, data = self._late.pop()
        server.sendall(data)

    def _accept(self):
        with suppress(OSError):
            while client := self._listener.accept()[0]:
                if self.refuses:
                    client.close()
                    continue
                server = socket.create_connection(("127.0.0.1", self._port))
                self._ends += client, server
                for end in client, server:  # Before either thread can close one.
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
                for ends in (client, server, True), (server, client, False):
                    Thread(target=self._copy, args=ends, daemon=True).start()

    def _copy(self, source, sink, is_client):
        with suppress(OSError):
            while data := source.recv(1 << 20):
                self._flows.wait()
                fate = is_client and self.on_message(data)
                if fate:
                    _close(source)
                    if fate == "delay":
                        self._late.append((sink, data))
                        return
                    if fate == "lose answer":
                        sink.sendall(data)
                        return
                    break
                sink.sendall(data)
        self._flows.wait()
        _close(sink)


def _close(end):
    with suppress(OSError):
        end.shutdown(socket.SHUT_RDWR)
    end.close()
