"""Runs the commands of the README and the tutorials as they are typed there.

An `sh` block is run. If a `text` block follows it directly, each line of that must be in the
output, in order, with … standing for anything. If a `json` block does, the output must have each of
its keys, with the same value. A block with `testbed up` keeps running until the next such block.
A `console` block has lines for Mininet's prompt, each followed by what it must show.
"""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from tests.support import ROOT
from tests.testbed.support import wait_until

pytestmark = pytest.mark.mininet

BLOCK = re.compile(r"^```sh\n(.*?)^```\n(?:\n```(text|json)\n(.*?)^```\n)?", re.M | re.S)
# `make test` is what runs this, and the packaging tests cover installation and the demo.
SET_UP = re.compile(r"^(make|pip|git|docker) .*\n", re.M)
PROMPT = "mininet> "
SUDO = '#!/bin/sh\nexec "$@"\n'


def cents(text):
    return round(float(text), 2)


def assert_shows(output, expected):
    remaining = iter(output.splitlines())
    for line in expected.splitlines():
        pattern = ".*".join(map(re.escape, " ".join(line.split()).split("…")))
        assert line.strip() in ("", "…") or any(
            re.fullmatch(pattern, " ".join(each.split())) for each in remaining
        ), f"{line!r} is not in its place in:\n{output}"


@pytest.fixture
def environment(tmp_path):
    """Makes the machine's folder look like a checkout after `make install`."""
    (tmp_path / ".venv").symlink_to(sys.prefix)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin" / "sudo").write_text(SUDO)  # The tests are root already.
    (tmp_path / "bin" / "sudo").chmod(0o755)
    folders = [tmp_path / "bin", Path(sys.executable).parent, os.environ["PATH"]]
    return {**os.environ, "PATH": os.pathsep.join(map(str, folders))}


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md"])
def test_the_commands_give_what_the_page_shows(page, machine, environment):
    blocks = BLOCK.findall((ROOT / page).read_text())
    assert any("curl" in script and expected for script, _, expected in blocks)
    testbed = None
    for script, form, expected in blocks:
        shell = ("bash", "-e", "-o", "pipefail", "-c")
        if "testbed up" in script:
            assert testbed is None or testbed.stop() == 0
            testbed = machine.start(*shell, f"exec {script}", env=environment)
            output = testbed.wait_for("Ctrl-C").output
        else:
            done = machine.run(*shell, f"exec 2>&1\n{SET_UP.sub('', script)}", env=environment)
            output = done.stdout
        if form == "json":
            assert json.loads(output, parse_float=cents).items() >= json.loads(expected).items()
        elif not SET_UP.search(script):
            assert_shows(output, expected)
    assert testbed.stop() == 0


class MininetPrompt:
    """A plain Mininet script, whose prompt is given one line at a time."""

    def __init__(self, machine, script, environment):
        self._log = machine.folder / "screen"
        with self._log.open("w") as screen:
            streams = {"stdin": subprocess.PIPE, "stdout": screen, "stderr": screen}
            home = {"HOME": str(machine.folder)}  # for Mininet's history
            self.process = machine.popen(
                "sh", "-c", f"exec {script}", env=environment | home, text=True, **streams
            )
        self._answer_from(0)

    def type(self, line):
        start = len(self._log.read_text())
        print(line, file=self.process.stdin, flush=True)
        return self._answer_from(start)

    def _answer_from(self, start):
        def answer():
            return self._log.read_text()[start:]

        wait_until(lambda: PROMPT in answer() or self.process.poll() is not None, seconds=180)
        return answer().replace(PROMPT, "")


def edit_as_told(file, block):
    """A block has sections that replace the file's, or else lines to add to its links."""
    scenario, told = yaml.safe_load(file.read_text()), yaml.safe_load(block)
    scenario |= told if isinstance(told, dict) else {"links": scenario["links"] + told}
    file.write_text(yaml.safe_dump(scenario, sort_keys=False))


def test_a_network_of_ones_own_works_as_the_page_shows(machine, environment):
    page, mininet = (ROOT / "docs" / "own-network.md").read_text(), None
    processes = wait_until(machine.processes)
    for form, block in re.findall(r"^```(\w+)\n(.*?)^```\n", page, re.M | re.S):
        if form == "sh":
            mininet = MininetPrompt(machine, block, environment)
        elif form == "yaml":
            edit_as_told(machine.folder / "net.yaml", block)
        elif form == "console":
            for step in block.split(PROMPT)[1:]:
                line, _, expected = step.partition("\n")
                if line == "sh tollway status":  # The page says to repeat it.
                    wait_until(lambda: expected in mininet.type(line), seconds=180)  # noqa: B023
                assert_shows(mininet.type(line), expected)
    mininet.process.stdin.close()
    assert mininet.process.wait(60) == 0 and machine.processes() == processes
    assert "Traceback" not in (machine.folder / "serve.log").read_text()


@pytest.mark.parametrize("output", ["b\na 1 z", "a 1 y\nb", "a 1 z"])
def test_other_output_is_noticed(output):
    assert_shows("a  1 z\nmore\nb", "a … z\nb")
    with pytest.raises(AssertionError):
        assert_shows(output, "a … z\nb")
