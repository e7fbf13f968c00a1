"""What a sweep file means, and which changes make a run a new one."""

import pytest

from tests.support import ROOT
from tollway.errors import InputError
from tollway.simulation.sweep.grid import load_grid
from tollway.simulation.sweep.provenance import trial_key
from tollway.simulation.sweep.runner import Checkpoint, Runner, reported

SPREAD = "examples.spread_chains:spread_chains"
USUAL = {"version": "1", "workload": "{requests: 10}", "algorithms": "approx", "seeds": "1"}


@pytest.fixture
def grid_of(tmp_path):
    def load(**changes):
        path = tmp_path / "sweep.yaml"
        path.write_text("".join(f"{key}: {text}\n" for key, text in (USUAL | changes).items()))
        return load_grid(path)

    return load


def test_a_measure_does_not_overwrite_the_varied_setting_of_its_name(grid_of):
    grid = grid_of(scenario="{idle_cost: [1, 2]}", plots="[{x: idle_cost, y: idle_cost}]")
    row = grid.runs[1][0] | reported(grid, {"idle_cost": 77.5})
    assert (row[grid.plots[0].x], row[grid.plots[0].y]) == (2, 77.5)


def test_lists_are_axes_and_colons_are_ranges():
    grid = load_grid(ROOT / "examples/sweep.yaml")
    assert grid.varied == ["nodes", "instantiation_cost", "pattern"]
    assert len({trial_key(trial) for _, trial in grid.runs}) == 3 * 2 * 2 * 3 * 3
    row, trial = grid.runs[-1]
    assert (row["instantiation_cost"], trial.inputs.source.given.instantiation_cost) == (
        "5:15",
        (5, 15),
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": "2"}, "version"),
        ({"scenario": "{node: 5}"}, "scenario: unknown key 'node'; did you mean 'nodes'"),
        ({"scenario": "{nodes: [5, many]}"}, "scenario: nodes: .* 'many'"),
        ({"scenario": "{nodes: []}"}, "scenario.nodes: the list is empty"),
        ({"scenario": "{capacity: [9, 9:9]}"}, "scenario.capacity: 9 is listed twice"),
        ({"scenario": "{model: waxmann}"}, "did you mean 'waxman'"),
        ({"scenario": "{file: a.yaml, nodes: 5}"}, "a file takes no other keys"),
        ({"scenario": "{file: absent.yaml}"}, "absent.yaml: cannot be read"),
        ({"workload": "{file: a.csv}"}, "needs a scenario.file"),
        ({"workload": "{slots: 5}"}, "need requests"),
        ({"policies": "online"}, "policies need slots"),
        ({"algorithms": "[]"}, "give algorithms"),
        ({"algorithms": "[aprox]"}, "did you mean 'approx'"),
        ({"algorithms": "[absent_module:solve]"}, "No module named"),
        ({"settings": "{threshold: -1}"}, "settings: threshold"),
        ({"seeds": "[1, 1]"}, "seeds: 1 is listed twice"),
        ({"seeds": "0"}, "seeds: should be a count"),
        ({"seeds": "90000", "algorithms": "[approx, ilp]"}, "180,000 runs, more than the limit"),
        ({"plots": "[{y: profit, baseline: aprox}]"}, "baseline: .*did you mean 'approx'"),
        ({"parameters": "{approx: {epsilon: 1}}"}, "approx: is built in"),
        ({"parameters": "{other: {a: 1}}"}, "unknown policy or algorithm 'other'"),
        ({"algorithms": SPREAD, "parameters": f"{{{SPREAD}: {{tol: 1}}}}"}, "argument 'tol'"),
        ({"algorithms": SPREAD, "parameters": f"{{{SPREAD}: {{tolerance: []}}}}"}, "list empty"),
        ({"plot_formats": "[gif]"}, "should be 'png' or 'pdf'"),
        ({"plots": "[{y: proft}]"}, "did you mean 'profit'"),
        ({"plots": "[{y: profit, x: nodes}]"}, "unknown varied setting 'nodes'"),
    ],
)
def test_a_bad_file_is_refused_with_the_place_and_the_cause(grid_of, changes, message):
    with pytest.raises(InputError, match=rf"sweep\.yaml: .*{message}"):
        grid_of(**changes)


def test_any_change_of_meaning_makes_a_new_run(grid_of):
    online = {"workload": "{slots: 3}", "policies": "online"}
    changes = [
        {},
        {"seeds": "[1]"},
        {"algorithms": "greedy"},
        {"scenario": "{nodes: 51}"},
        {"scenario": "{link_cost: 0.1}"},
        {"workload": "{requests: 11}"},
        {"workload": "{requests: 10, function_names: nat}"},
        {"settings": "{epsilon: 0.5}"},
        online,
        online | {"policies": "non-mig"},
        online | {"bound": "true"},
    ]
    keys = [trial_key(grid_of(**change).runs[0][1]) for change in changes]
    assert len(set(keys)) == len(changes)
    stated = grid_of(scenario="{nodes: 50, capacity: 3000:5000}", settings="{threshold: 300}")
    assert trial_key(stated.runs[0][1]) == keys[0]


def test_a_changed_input_file_makes_a_new_run(grid_of, tmp_path):
    network = (ROOT / "examples/network.yaml").read_text()
    requests = "source,destination,function,bandwidth,duration\ns1,s2,nat,10,2\n"

    def key(network, requests):
        (tmp_path / "net.yaml").write_text(network)
        (tmp_path / "batch.csv").write_text(requests)
        grid = grid_of(scenario="{file: net.yaml}", workload="{file: batch.csv}")
        return trial_key(grid.runs[0][1])

    usual = key(network, requests)
    assert key(network + "# a comment\n", requests) == usual
    assert key(network.replace("compute: ", "compute: 1"), requests) != usual
    assert key(network, requests.replace("10", "11")) != usual


@pytest.mark.parametrize("address", ["", "127.0.0.1", "foo://127.0.0.1:1", "127.0.0.1:99999"])
def test_a_bad_scheduler_address_is_refused(grid_of, tmp_path, address):
    with pytest.raises(InputError, match="is no address such as"):
        Runner(tmp_path, scheduler=address).run([grid_of()])


def test_a_damaged_journal_loses_only_the_damaged_lines(tmp_path):
    Checkpoint(tmp_path).add("first", {"profit": 0.1 + 0.2})
    with (tmp_path / "runs.jsonl").open("ab") as file:
        file.write(b'\xff\x00\n[]\n{"version": 2, "key": "later", "result": {"profit": 1}}\n{"ver')
    Checkpoint(tmp_path).add("second", {"profit": 2})
    assert Checkpoint(tmp_path).results == {"first": {"profit": 0.1 + 0.2}, "second": {"profit": 2}}
