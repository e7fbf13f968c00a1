import csv
import json

from pytest import approx

from tests.support import ROOT, run_tollway

EXAMPLES = ROOT / "examples"
FILES = EXAMPLES / "network.yaml", EXAMPLES / "requests.csv"


def test_solve_prints_json_and_writes_a_csv_without_formulas(tmp_path):
    requests, output = tmp_path / "in.jsonl", tmp_path / "out.csv"
    asked = {"source": "s1", "destination": "s3", "function": "nat", "bandwidth": 10, "duration": 3}
    lines = [asked | {"id": "=1+1"}, asked | {"id": "@cheap", "payment": 0}]
    requests.write_text("\n".join(map(json.dumps, lines)))
    result = json.loads(run_tollway("solve", FILES[0], requests, "--json", "-o", output).stdout)
    assert result["algorithm"] == "auction" and result["bound"] >= result["profit"] > 0
    assert [each["id"] for each in result["decisions"]] == ["=1+1", "@cheap"]
    with output.open(newline="", encoding="utf-8") as file:
        admitted, refused = csv.DictReader(file)
    assert (admitted["id"], refused["id"]) == ("'=1+1", "'@cheap")
    assert float(admitted["profit"]) == approx(result["profit"])
    assert refused["reason"] == "unprofitable"


def test_a_plug_in_is_found_in_the_working_directory_and_cannot_spoil_the_json(tmp_path):
    noisy = "import os\nprint('hello')\nos.write(1, b'from C')\n"
    (tmp_path / "mine.py").write_text(noisy + (EXAMPLES / "first_fit.py").read_text())
    done = run_tollway("solve", *FILES, "--algorithm", "mine:first_fit", "--json", cwd=tmp_path)
    result = json.loads(done.stdout)
    assert (result["algorithm"], result["admitted"], result["bound"]) == ("mine:first_fit", 3, None)


def test_simulate_writes_events(tmp_path):
    events = tmp_path / "events.jsonl"
    result = json.loads(run_tollway("simulate", *FILES, "--events", events, "--json").stdout)
    assert result["policy"] == "priced" and result["bound"] >= result["profit"] > 0
    logged = [json.loads(line) for line in events.read_text().splitlines()]
    assert [(each["slot"], each["request"]) for each in logged] == [
        (0, "web"), (0, "voice"), (1, "office"),
    ]  # fmt: skip


def test_simulate_writes_a_series_whose_sums_are_the_totals(tmp_path):
    series = tmp_path / "series.csv"
    options = "--policy", "exp-cost", "--exp-base", "4", "--series", series, "--json"
    result = json.loads(run_tollway("simulate", *FILES, *options).stdout)
    rows = list(csv.DictReader(series.read_text().splitlines()))
    assert [row["slot"] for row in rows] == [str(slot) for slot in range(result["slots"])]
    for name in ("profit", "revenue", "processing_cost", "bandwidth_cost", "admitted"):
        assert sum(float(row[name]) for row in rows) == approx(result[name]) != 0
    assert "series" not in result and rows[0]["link_utilisation"] == ""


def test_a_failed_run_leaves_an_existing_output_alone(tmp_path):
    events = tmp_path / "events.jsonl"
    events.write_text("precious")
    done = run_tollway("simulate", *FILES, "--policy", "onlin", "--events", events, expect=2)
    assert "did you mean 'online'" in done.stderr and events.read_text() == "precious"
