"""Finds the examples of the manual, and follows a page's commands as its reader would."""

import json
import os
import re
import shlex
import shutil
import sys
from pathlib import Path
from typing import NamedTuple

from tests.support import ROOT

PAGES = [
    each.relative_to(ROOT).as_posix()
    for each in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
]
COMMANDS = ("sh", "shell", "console", "python")
_BLOCK = re.compile(r"^( *)```(\w*)\n(.*?)^\1```\n", re.M | re.S)
_SERVERS = {"testbed up": "Ctrl-C", "tollway serve": "serving http", "ryu-manager": "serving http"}
"""Commands that keep running, and what they say once they are ready."""
_SHELL = ("bash", "-e", "-o", "pipefail", "-c")
_STAND_INS = {
    "sudo": 'exec "$@"',  # The tests are root already.
    # An HTTP error fails unless the page shows its answer. `-N` follows a stream without end.
    "curl": f"""case "$1" in -N) {shutil.which("curl")} -sf -m 2 "$@" || test $? = 28; exit;; esac
        exec {shutil.which("curl")} --no-progress-meter $CURL_FAILS "$@" """,
}


class Example(NamedTuple):
    language: str
    code: str
    shown_as: str = ""
    shown: str = ""
    """The `text` or `json` block that follows a command directly."""


def examples_of(text):
    examples, end = [], 0
    for block in _BLOCK.finditer(text):
        language, code = block[2], re.sub(f"(?m)^{block[1]}", "", block[3])
        is_next = examples and not text[end : block.start()].strip() and not examples[-1].shown
        if is_next and language in ("text", "json") and examples[-1].language in COMMANDS:
            examples[-1] = examples[-1]._replace(shown_as=language, shown=code)
        elif language == "console" and code.startswith("$ "):
            for step in re.split(r"(?m)^\$ ", code)[1:]:
                command, _, shown = step.partition("\n")
                examples.append(Example("sh", command, "text", shown))
        else:
            examples.append(Example(language, code))
        end = block.end()
    assert text.count("```") == 2 * len(_BLOCK.findall(text)), "a block is not understood"
    return examples


def commands_in(script):
    """A command goes on while a quote is open or its line ends in a backslash."""
    command = ""
    for line in script.splitlines():
        command += f"{line}\n"
        try:
            shlex.split(command, comments=True)
        except ValueError:
            continue
        if not line.endswith("\\"):
            yield command.strip()
            command = ""
    assert not command, f"a quote is not closed: {command}"


def assert_shows(output, expected):
    remaining = iter(output.splitlines())
    for line in expected.splitlines():
        pattern = ".*".join(map(re.escape, " ".join(line.split()).split("…")))
        assert line.strip() in ("", "…") or any(
            re.fullmatch(pattern, " ".join(each.split())) for each in remaining
        ), f"{line!r} is not in its place in:\n{output}"


def assert_has_keys(output, expected):
    given = json.loads(output, parse_float=lambda text: round(float(text), 2))
    assert given.items() >= json.loads(expected).items()


def as_checkout(folder):
    """Makes `folder` look like a checkout after `make install`, and gives its environment."""
    (folder / ".venv").symlink_to(sys.prefix)
    shutil.copytree(ROOT / "examples", folder / "examples")
    (folder / "bin").mkdir()
    for name, script in _STAND_INS.items():
        (folder / "bin" / name).write_text(f"#!/bin/sh\n{script}\n")
        (folder / "bin" / name).chmod(0o755)
    folders = [folder / "bin", Path(sys.executable).parent, os.environ["PATH"]]
    return {**os.environ, "PATH": os.pathsep.join(map(str, folders))}


class Terminal:
    """A server runs until the next one starts, unless that is a testbed for its `--controller`."""

    def __init__(self, machine):
        self._machine, self._servers, self._exports = machine, [], []
        self._environment = as_checkout(machine.folder)

    def type(self, commands, may_be_refused=False):
        """The output of the last server or of the commands after it."""
        script, output = [], ""
        for command in commands:
            ready = next((said for name, said in _SERVERS.items() if name in command), None)
            if ready and not command.endswith("--help"):
                self._run(script, may_be_refused)
                script, output = [], self._start(command.removesuffix("&"), ready)
            elif command.startswith("export "):
                self._exports.append(command)
            else:
                script.append(command)
        return self._run(script, may_be_refused) if script else output

    def stop_servers(self):
        while self._servers:
            server = self._servers.pop()
            assert server.stop() == 0 and "Traceback" not in server.output, server.output

    def _start(self, command, ready):
        if "--controller" not in command:
            self.stop_servers()
        self._servers.append(
            self._machine.start(
                *_SHELL, "\n".join([*self._exports, f"exec env {command}"]), env=self._environment
            )
        )
        return self._servers[-1].wait_for(ready).output

    def _run(self, commands, may_be_refused):
        """Into a file, since a command in the background would keep a pipe open."""
        screen = self._machine.folder / "screen"
        screen.unlink(missing_ok=True)
        script = "\n".join(["exec >screen 2>&1", *self._exports, *commands])
        flags = {"CURL_FAILS": "" if may_be_refused else "--fail-with-body"}
        done = self._machine.run(*_SHELL, script, env=self._environment | flags, expect=None)
        output = screen.read_text()
        assert done.returncode == 0 and "Traceback" not in output, f"{script}\n{output}"
        return output
