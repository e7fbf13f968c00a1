"""`--config FILE`, by the options that reach the command."""

from dataclasses import fields
from pathlib import Path

import pytest
import typer
import yaml
from typer.testing import CliRunner

from tollway.cli.options import ScenarioFile
from tollway.cli.serve import ServeOptions, with_serve_options
from tollway.errors import InputError

SECRET = "do-not-show-this"


@pytest.fixture
def given(tmp_path):
    def run(text, *flags, token=None):
        seen, app = [], typer.Typer()

        def command(scenario_file: ScenarioFile, options: ServeOptions):
            seen.extend([scenario_file, options])

        app.command()(with_serve_options(command))
        (tmp_path / "c.yaml").write_text(text)
        words = ["--config", str(tmp_path / "c.yaml"), *flags]
        done = CliRunner().invoke(app, words, catch_exceptions=False, env={"TOLLWAY_TOKEN": token})
        assert done.exit_code == 0, done.output
        return seen

    return run


def test_every_option_means_what_its_flag_does(given):
    special = {"framework": "ryu", "log_level": "debug"}
    stated, flags = {"scenario": "/net.yaml"}, ["/net.yaml"]
    for option in fields(ServeOptions):
        kind, name = str(option.type), option.name.replace("_", "-")
        value = special.get(option.name, 7 if "[int" in kind or "[float" in kind else "/text")
        stated[name] = True if option.default is False else [value] if "list[" in kind else value
        flags.append(f"--{name}" if option.default is False else f"--{name}={value}")
    scenario, options = given(yaml.safe_dump(stated))
    assert [scenario, options] == given("{}", *flags)
    assert all(getattr(options, each.name) != each.default for each in fields(options))


def test_a_flag_comes_before_the_environment_and_that_before_the_file(given):
    text = "scenario: a.yaml\nport: 1\nslot_seconds: 2\ntoken: 007\ndry-run: no\nhost:"
    assert given(text)[1] == ServeOptions(port=1, slot_seconds=2, token="007")
    scenario, options = given(text, "b.yaml", "--port", "3", token="env")
    assert (scenario, options) == (Path("b.yaml"), ServeOptions(3, slot_seconds=2, token="env"))
    assert given(text, "--token", "flag", token="env")[1].token == "flag"


def test_paths_and_secrets_are_found_beside_the_file(given, tmp_path):
    (tmp_path / "token").write_text(f"{SECRET}\r\n")
    scenario, options = given("scenario: a\nstate: s.db\ntls-key: k\ntoken: {file: token}\napp: m")
    paths = scenario, Path(options.state), options.tls_key
    assert paths == (tmp_path / "a", tmp_path / "s.db", tmp_path / "k")
    assert (options.token, options.app) == (SECRET, ["m"])


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("prot: 1", "unknown option 'prot'; did you mean 'port'"),
        ("config: other.yaml", "unknown option 'config'"),
        ("port: 70000", "port: .*65535"),
        ("port: [1, 2]", "port: expected one value"),
        ("force: perhaps", "force: should be true or false"),
        ("dry-run: yes\ndry_run: no", "dry_run: is given twice"),
        ("token: ''", "token: is empty"),
        ("token: {file: missing}", "token: 'missing': cannot be read"),
        ("token: {file: /dev/null}", "token: '/dev/null': .*(empty|one line)"),
        (f"token: {{file: c.yaml}}\n# {SECRET}", "must hold exactly one line"),
        (f"token: [{SECRET}]", "token: expected one value"),
        (f"token:{SECRET}", "expected a line"),
        (f"{{port: 1, token:{SECRET} }}", "unknown option 'token'"),
        (f"token: '{SECRET}", "line"),
        (f"token: {SECRET}: x", "line"),
    ],
)
def test_an_error_names_its_place_and_shows_no_secret(given, text, error):
    with pytest.raises(InputError, match=f"c.yaml: .*{error}") as raised:
        given(text)
    assert SECRET not in str(raised.value)
