import json

from tests.formats import samples
from tests.support import run_tollway
from tollway.cli import scenarios
from tollway.formats.scenarios import load_scenario
from tollway.topology.generate import ScenarioSettings, generate


def test_every_setting_has_an_option_whose_help_gives_the_true_default():
    options = scenarios.SETTINGS | scenarios.GRAPH_SETTINGS
    assert {*options, "all_migratable"} == set(ScenarioSettings.model_fields)
    shown = {name: text.rpartition("default: ")[2][:-1] for name, (_, text) in options.items()}
    numbers = {name: text for name, text in shown.items() if text[0].isdigit()}
    assert ScenarioSettings(**numbers) == ScenarioSettings()


def test_generate_passes_its_options_on(tmp_path):
    options = "--nodes 30 --model waxman --seed 4 --link-delay 1:5 --degree 5 --all-migratable"
    run_tollway("generate", *options.split(), "-o", tmp_path / "net.json")
    settings = ScenarioSettings(link_delay=(1, 5), degree=5, all_migratable=True)
    expected = generate(30, model="waxman", seed=4, settings=settings)
    assert load_scenario(tmp_path / "net.json") == expected


def test_a_bad_option_writes_nothing(tmp_path):
    done = run_tollway("generate", "--nodes=9", "--capacity=9:1", "-o", tmp_path / "n", expect=2)
    assert "--capacity 9:1: capacity: the range 9:1" in done.stderr
    assert not list(tmp_path.iterdir())


def test_import_then_check(tmp_path):
    (tmp_path / "net.gml").write_text(samples.GML)
    (tmp_path / "bad.gml").write_text(samples.GML[:-2])
    options = ["--datacenter", "Ulm", "--ignore-capacities", "-o", "net.yaml"]
    assert "not connected" in run_tollway("import", "net.gml", *options, cwd=tmp_path).stderr
    scenario = load_scenario(tmp_path / "net.yaml")
    assert (scenario.datacenters[0].switch, scenario.links[0].capacity) == ("Ulm", None)

    done = run_tollway("check", "bad.gml", "net.gml", "net.yaml", "--json", cwd=tmp_path, expect=2)
    bad, *good = map(json.loads, done.stdout.splitlines())
    assert bad == {"file": "bad.gml", "error": "ends before its last `]`; it may be cut short"}
    counts = [(line["switches"], line["links"], line["components"]) for line in good]
    assert counts == [(4, 3, 2)] * 2
