"""Running commands as a user would, on a stand-in for a machine of one's own."""

import json
import signal
import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import NamedTemporaryFile

from tests.support import ROOT, TOLLWAY
from tests.testbed.support import wait_until
from tollway.testbed.hosts import Sandbox
from tollway.testbed.lookup import running_testbeds
from tollway.testbed.requirements import UNSHARE

EXAMPLE = ROOT / "examples" / "network.yaml"
URL = "http://127.0.0.1:8080"


class Background:
    """A command that keeps running, with its output and errors in one file."""

    def __init__(self, process, log):
        self.process, self._log = process, log

    @property
    def output(self):
        return self._log.read_text()

    def wait_for(self, text):
        wait_until(lambda: text in self.output or self.process.poll() is not None, seconds=180)
        assert text in self.output
        return self

    def stop(self, number=signal.SIGINT):
        self.process.send_signal(number)
        return self.process.wait(60)


class Machine:
    """Has its own ports and process table, so defaults work and other tests are out of sight."""

    def __init__(self, pid, folder):
        self.sandbox, self.folder = Sandbox(pid), folder

    def popen(self, *command, **options):
        return self.sandbox.popen(1, list(map(str, command)), **{"cwd": self.folder, **options})

    def run(self, *command, expect=0, stdin="", **options):
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        process = self.popen(*command, text=True, **pipes, **options)
        output, errors = process.communicate(stdin, timeout=240)
        assert expect in (None, process.returncode), f"{command}\n{output}{errors}"
        assert "Traceback" not in errors, errors
        return subprocess.CompletedProcess(command, process.returncode, output, errors)

    def start(self, *command, **options):
        with NamedTemporaryFile(dir=self.folder, suffix=".log", delete=False) as log:
            streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            return Background(self.popen(*command, **streams | options), Path(log.name))

    def tollway(self, *arguments, **options):
        return self.run(*TOLLWAY, *arguments, **options)

    def start_testbed(self, *arguments):
        return self.start(*TOLLWAY, "testbed", "up", *arguments).wait_for("Ctrl-C")

    def curl(self, path, body=None, *options):
        data = () if body is None else ("-d", json.dumps(body))
        answer = self.run("curl", "-sS", "--fail-with-body", *data, *options, URL + path)
        return json.loads(answer.stdout)

    def processes(self):
        """The command lines of all but the machine's first process."""
        commands = []
        for process in self.sandbox.path("/proc").glob("[0-9]*"):
            with suppress(OSError):
                if process.name != "1" and (command := (process / "cmdline").read_text()):
                    commands.append(command.replace("\0", " "))
        return commands

    def testbeds(self):
        """Handles on the testbeds that run here."""
        own = self.sandbox.path("/proc/1/ns/pid").stat().st_ino
        return [testbed for testbed in running_testbeds() if _owner_namespace(testbed) == own]


def _owner_namespace(testbed):
    with suppress(OSError):
        status = Path(f"/proc/{testbed.sandbox.pid}/status").read_text()
        parent = status.partition("PPid:")[2].split()[0]
        return Path(f"/proc/{parent}/ns/pid").stat().st_ino
    return None


@contextmanager
def private_machine(folder):
    # The shell reaps orphans while `cat` waits for the end of its input. It reads its outer id
    # from the outer /proc, before mounting its own.
    script = (
        "read pid rest </proc/self/stat && mount -t proc proc /proc && ip link set lo up"
        " && echo $pid && cat; exit"
    )
    unshare = [word for word in UNSHARE if word != "--mount-proc"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([*unshare, "sh", "-c", script], **pipes) as first:
        machine = Machine(int(first.stdout.readline()), folder)
        try:
            yield machine
        finally:
            machine.sandbox.reap()
