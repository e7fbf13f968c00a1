"""Every example of every page is run or loaded. A new one is taken up by itself.

| block | what happens |
|---|---|
| `sh`, or `console` with `$ ` | It is run as typed, after the page's earlier ones, in one folder. |
| `python` | All those of a page are run as one program. |
| `text` right after one of these | Each line must be in the output, in order; … is anything. |
| `json` right after one of these | The output must have each of its keys, with the same value. |
| another `json` | It is posted as a request, or is a decision for `examples/requests.csv`. |
| `yaml` | It is loaded as a sweep or a scenario, or as a part of one. |
| `csv` | It is loaded as requests. |

What cannot run here needs a line in `NOT_RUN`.
"""

import json
import os
import re
import subprocess
from contextlib import suppress

import pytest
import yaml

import tollway
from tests.conftest import lacking
from tests.controller.running import EXAMPLE, example_with, serving
from tests.support import ROOT, run_tollway
from tests.testbed.manual import (
    COMMANDS,
    PAGES,
    Terminal,
    as_checkout,
    assert_has_keys,
    assert_shows,
    commands_in,
    examples_of,
)
from tests.testbed.support import wait_until
from tollway.formats.scenarios import parse_scenario
from tollway.simulation.sweep.grid import load_grid
from tollway.topology.scenario import Scenario

PROMPT = "mininet> "
AT_MININETS_PROMPT = "docs/own-network.md"
"""This page has a test of its own, below."""
NOT_RUN = {
    r"make |python3 -m venv|(\.venv/bin/)?pip install|sudo apt-get": "installs, as `make test` has",
    r"\.venv/bin/pytest": "is what runs this",
    r"docker |export TOLLWAY_TOKEN=..openssl|curl -H .Authorization": "needs a container engine",
    r"sudo (python3|/opt|useradd|install|systemctl)|openssl rand .*sudo": "changes the machine",
    r"tollway (serve|state copy) .*postgresql:": "needs a database, as the tests of these have",
    r"python -m benchmarks": "takes minutes, and needs a trace and another release",
    r"tollway reproduce": "takes minutes",
    r"tollway workload .*--matrices": "needs an archive from SNDlib",
    r"ovs-vsctl set interface|tollway discover": "needs switches, as own-network.md has",
    r"from os_ken.base.app_manager": "never ends; test_applications.py runs it",
}
"""How such a command starts, and why. Tollway's own still have their options checked."""
SMALLER = "s/20, 50, 100/10, 12/; s/slots: 40/slots: 2/; s/500:1000/20:40/; s/seeds: 3/seeds: 2/"
SHORTER = "s/10, 20, 40/10, 20/; s/slots: 30/slots: 3/; s/seeds: 5/seeds: 2/"
BEFORE = {
    "docs/experiments.md": [f"sed -i '{SMALLER}' examples/sweep.yaml"],
    "docs/formats.md": [
        """python -c "import networkx as nx; lab = nx.relabel_nodes(nx.cycle_graph(12), str)
lab.add_edges_from(['02', '46', '79'])
nx.write_gml(lab, 'Geant2012.gml')
for node, values in lab.nodes(data=True): values.update(label='n' + node, NodeCap=4)
for *_, values in lab.edges(data=True): values.update(LinkFwdCap=100, LinkDelay=2)
nx.write_graphml(lab, 'lab.graphml')" """
    ],
    "docs/rest.md": ["cp examples/network.yaml ."],
    "docs/study.md": [f"sed -i '{SHORTER}' examples/abilene_study.yaml"],
    "docs/switches.md": ["cp examples/network.yaml net.yaml"],
    "docs/testbed.md": ["tollway testbed up examples/network.yaml"],
}
"""Stand-ins for what a page takes its reader to have, and a sweep that takes seconds."""
WITH_SWITCHES = {
    "--app ryu.app.ofctl_rest": "tollway testbed up net.yaml --controller 127.0.0.1:6653"
}
"""What to start after a controller whose page takes its reader to have switches."""


def examples(page):
    return examples_of((ROOT / page).read_text("utf-8"))


def is_run(command):
    return not any(re.match(start, command) for start in NOT_RUN)


def pages_with(*languages):
    pages = [page for page in PAGES if page != AT_MININETS_PROMPT]
    return [page for page in pages if any(each.language in languages for each in examples(page))]


def test_no_example_escapes_and_no_exception_is_left_over():
    found = [each for page in PAGES for each in examples(page)]
    known = {*COMMANDS, "json", "yaml", "csv", "text", "mermaid"}
    assert len(found) > 50 and {each.language for each in found} <= known
    assert not pages_with("console"), "commands in a `console` block start with `$ `"
    lines = [line for each in found for line in each.code.splitlines()]
    assert [start for start in NOT_RUN if not any(re.match(start, line) for line in lines)] == []
    drawn = [each.code for each in found if each.language == "text"]
    assert not [code for code in drawn if re.match(r"(\$|tollway|curl) ", code)]


@pytest.mark.mininet
@pytest.mark.parametrize("page", pages_with(*COMMANDS))
def test_the_commands_give_what_the_page_shows(page, machine):
    if "ryu" in "".join(each.code for each in examples(page)) and (reason := lacking("ryu")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    terminal = Terminal(machine)
    terminal.type(BEFORE.get(page, []))
    programs = [each for each in examples(page) if each.language == "python" and is_run(each.code)]
    for example in examples(page):
        if example in programs[-1:]:
            (machine.folder / "page.py").write_text("\n".join(each.code for each in programs))
            output = terminal.type(["python page.py"])
            assert_shows(output, "".join(each.shown for each in programs))
        elif example.language in ("sh", "shell"):
            follow(terminal, example)
    terminal.stop_servers()


def follow(terminal, example):
    commands = []
    for command in commands_in(example.code):
        commands += [
            command,
            *(more for end, more in WITH_SWITCHES.items() if command.endswith(end)),
        ]
    left_out = [each.partition(" #")[0] for each in commands if not is_run(each)]
    terminal.type([f"{each} --help" for each in left_out if each.startswith("tollway ")])
    output = terminal.type(filter(is_run, commands), may_be_refused='"detail"' in example.shown)
    if not left_out:
        (assert_has_keys if example.shown_as == "json" else assert_shows)(output, example.shown)


@pytest.mark.parametrize("page", pages_with("json", "yaml", "csv"))
def test_the_files_and_bodies_are_taken(page, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "my_module.py").write_text("from keep_spares import KeepSpares as MyPolicy")
    scenario, file = example_with(), tmp_path / "example"
    for example in examples(page):
        if example.language == "json":
            check_json(example.code)
        elif example.language == "csv":
            file.write_text(example.code)
            assert len(tollway.load_requests(file, Scenario.model_validate(scenario)))
        elif example.language == "yaml" and re.search(r"(?m)^(policies|algorithms):", example.code):
            start = "version: 1\nscenario: {nodes: 10}\nworkload: {slots: 5}\n"
            file.write_text(start * ("version:" not in example.code) + example.code)
            load_grid(file)
        elif example.language == "yaml" and example.code.startswith("# /etc/tollway/"):
            file.write_text(example.code)
            (tmp_path / "token").write_text("secret")
            (tmp_path / "database").write_text("postgresql://127.0.0.1/tollway")
            assert (
                "network.yaml: cannot be read"
                in run_tollway("serve", "--config", file, expect=2).stderr
            )
        elif example.language == "yaml" and "\nfaults:\n  -" in example.code:
            file.write_text(example.code)
            assert tollway.load_faults(file, EXAMPLE)
        elif example.language == "yaml":
            load_as_part(told := yaml.safe_load(example.code), scenario)
            scenario = told if "version" in told else scenario


def check_json(text):
    if "admitted" in (stated := json.loads(text)):
        requests = tollway.load_requests(ROOT / "examples" / "requests.csv", EXAMPLE)
        decisions = {each["id"]: each for each in tollway.solve(EXAMPLE, requests).decisions}
        assert_has_keys(json.dumps(decisions[stated["id"]]), text)
    else:
        with serving(policy="priced") as api:
            assert api.decide(stated)["admitted"]


def load_as_part(told, scenario):
    """Sections add to the scenario's, or replace them. Other keys are a data centre's offer."""
    if not told.keys() <= Scenario.model_fields.keys():
        first, *others = scenario["datacenters"]
        offers = {name: offer | told for name, offer in list(first["functions"].items())[:1]}
        told = {"datacenters": [first | {"functions": offers}, *others]}
    with suppress(tollway.InputError, TypeError):
        longer = {key: scenario.get(key, []) + part for key, part in told.items()}
        return parse_scenario(json.dumps(scenario | longer), "example")
    return parse_scenario(json.dumps(scenario | told), "example")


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
    """A block has sections that replace the file's or add to them, or lines to add to its links."""
    scenario, told = yaml.safe_load(file.read_text()), yaml.safe_load(block)
    if block.startswith("# Add"):
        told = {section: scenario[section] + entries for section, entries in told.items()}
    scenario |= told if isinstance(told, dict) else {"links": scenario["links"] + told}
    file.write_text(yaml.safe_dump(scenario, sort_keys=False))


@pytest.mark.mininet
def test_a_network_of_ones_own_works_as_the_page_shows(machine):
    environment = as_checkout(machine.folder)
    mininet = None
    processes = wait_until(machine.processes)
    for form, block, *_ in examples(AT_MININETS_PROMPT):
        if form == "sh":
            assert not mininet or mininet.process.wait(60) == 0
            mininet = MininetPrompt(machine, block, environment)
        elif form == "yaml":
            edit_as_told(machine.folder / "net.yaml", block)
        elif form == "console":
            for step in block.split(PROMPT)[1:]:
                line, _, expected = step.partition("\n")
                if line in ("sh tollway status", "server cat agent.log"):  # The page repeats them.
                    awaited = expected.strip("… \n")
                    wait_until(lambda: awaited in mininet.type(line), seconds=180)  # noqa: B023
                assert_shows(mininet.type(line), expected)
        else:
            assert form == "text", f"nothing runs this {form} block"
    mininet.process.stdin.close()
    assert mininet.process.wait(60) == 0 and machine.processes() == processes
    logs = [each.read_text() for each in machine.folder.glob("*.log")]
    assert len(logs) == 3 and "Traceback" not in "".join(logs)


@pytest.mark.parametrize("output", ["b\na 1 z", "a 1 y\nb", "a 1 z"])
def test_other_output_is_noticed(output):
    assert_shows("a  1 z\nmore\nb", "a … z\nb")
    with pytest.raises(AssertionError):
        assert_shows(output, "a … z\nb")
