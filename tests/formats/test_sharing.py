"""The keys of shared instances and resources, and requests' replies and attributes, in files."""

import csv
import json

import pytest

import tollway
from tests.support import make_scenario, run_tollway
from tollway import InputError, Requests, ScenarioSettings, WorkloadSettings
from tollway.formats import requests as request_formats

SCENARIO = make_scenario([("a", "b")], ["a", "b"], {"firewall": 4.0, "nat": 3.0})
HEADER = "source,destination,function,bandwidth,duration"
SETTINGS = ScenarioSettings(
    throughput=(30, 90),
    function_memory=(1, 2),
    memory=400,
    function_delay=(0.1, 1),
    idle_cost=(0.1, 0.3),
    datacenter_link_capacity=900,
    host_capacity=(100, 300),
)


@pytest.mark.parametrize("suffix", [".csv", ".json", ".jsonl"])
@pytest.mark.parametrize("in_bulk", [False, True])
def test_requests_come_back_as_they_were_written(suffix, in_bulk, tmp_path, monkeypatch):
    monkeypatch.setattr(request_formats, "BULK_CHARACTERS", 0 if in_bulk else 10**9)
    plain = {"source": "a", "destination": "b", "function": "firewall>nat", "bandwidth": 1}
    attributes = {"team": "=x;y", "n": 1, "f": 1.0, "list": [True, None, {"é": "1"}]}
    records = [{"reply_bandwidth": 2.5, "apart": True, "attributes": attributes}, {}]
    requests = Requests.from_records(SCENARIO, [plain | each | {"duration": 1} for each in records])
    tollway.save_requests(requests, SCENARIO, path := tmp_path / f"requests{suffix}")
    loaded = tollway.load_requests(path, SCENARIO)
    assert (loaded.reply_bandwidth.tolist(), loaded.apart.tolist()) == ([2.5, 0], [True, False])
    assert json.dumps(loaded.attributes) == json.dumps([attributes, {}])


def test_named_columns_reach_a_plug_in_and_the_results(tmp_path):
    rows = ["a,b,nat,1,9,1.50,007,x", "a,b,nat,1,9,2,12,", "a,b,nat,1,9,,,"]
    (path := tmp_path / "r.csv").write_text("\n".join([f"{HEADER},weight,code,slots", *rows]))
    names = ["weight", "code", "slots"]
    expected = [{"weight": 1.5, "code": "007", "slots": "x"}, {"weight": 2, "code": "12"}, {}]

    def refuse_all(batch):
        assert batch.requests.attributes == expected
        return tollway.Answer([-1] * 3)

    solution = tollway.solve(SCENARIO, tollway.load_requests(path, SCENARIO, names), refuse_all)
    assert [each.get("attributes", {}) for each in solution.decisions] == expected

    tollway.save_scenario(SCENARIO, tmp_path / "net.yaml")
    options = [f"--attribute={name}" for name in names]
    run_tollway("solve", "net.yaml", path, *options, "-o", "out.csv", cwd=tmp_path)
    with (tmp_path / "out.csv").open() as written:
        assert [
            json.loads(row["attributes"] or "{}") for row in csv.DictReader(written)
        ] == expected


def test_a_named_key_keeps_its_type(tmp_path):
    plain = {"source": "a", "destination": "b", "function": "nat", "bandwidth": 1, "duration": 1}
    values = [1, 1.0, True, "1", [1], {"a": None}]
    (path := tmp_path / "r.json").write_text(json.dumps([plain | {"tag": each} for each in values]))
    loaded = tollway.load_requests(path, SCENARIO, ["tag"])
    assert json.dumps([each["tag"] for each in loaded.attributes]) == json.dumps(values)


@pytest.mark.parametrize(
    ("column", "cell", "named", "complaint"),
    [
        ("apart", "maybe", [], r"row 2, column F \(apart\): should be true or false"),
        ("reply_bandwidth", "-1", [], r"row 2, column F \(reply_bandwidth\): should be 0 or more"),
        ("reply_bandwith", "1", [], "did you mean 'reply_bandwidth'"),
        ("attributes", "[1]", [], r"row 2, column F \(attributes\): expected keys and values"),
        ("team", "x", ["taem"], "unknown column 'taem'.*'team'"),
        ("team", "x", ["bandwidth"], "'bandwidth' is a field of a request"),
    ],
)
def test_a_bad_column_is_refused_with_its_place(column, cell, named, complaint, tmp_path):
    (path := tmp_path / "r.csv").write_text(f"{HEADER},{column}\na,b,nat,1,1,{cell}\n")
    with pytest.raises(InputError, match=complaint):
        tollway.load_requests(path, SCENARIO, named)


@pytest.mark.parametrize("suffix", [".yaml", ".json"])
def test_drawn_keys_move_no_other_value_and_come_back_from_a_file(suffix, tmp_path):
    plain, scenario = (tollway.generate(20, seed=3, settings=each) for each in (None, SETTINGS))
    assert (scenario.links, scenario.prices) == (plain.links, plain.prices)
    assert all(each.throughput and each.delay and each.resources for each in scenario.functions)
    assert all(100 <= host.capacity <= 300 for host in scenario.hosts)
    free = {"watts": 12, "code": "010", "more": [None, True, {"no": 1.5}]}
    switches = (
        scenario.switches[0].model_copy(update={"attributes": free}),
        *scenario.switches[1:],
    )
    scenario = scenario.model_copy(update={"switches": switches})
    tollway.save_scenario(scenario, path := tmp_path / f"net{suffix}")
    assert tollway.load_scenario(path) == scenario

    settings = WorkloadSettings(chain_length=(1, 2), reply_ratio=2, apart_share=0.5, delay_slack=1)
    requests = tollway.make_workload(scenario, requests=200, settings=settings)
    assert requests.reply_bandwidth == pytest.approx(2 * requests.bandwidth, rel=1e-3)
    assert 25 < requests.apart.sum() < 75 and (requests.chain[requests.apart] >= 0).all()
    assert (requests.max_delay >= 0.1).all()


def edited(tmp_path, function, datacenter):
    data = SCENARIO.model_dump(mode="json", exclude_none=True)
    data["functions"][1] |= function
    data["datacenters"][0] |= datacenter
    data["datacenters"][0]["functions"]["nat"]["preinstalled"] = 3
    (path := tmp_path / "net.json").write_text(json.dumps(data))
    return tollway.load_scenario(path)


@pytest.mark.parametrize(
    ("function", "datacenter", "complaint"),
    [
        ({"throughput": 0}, {}, r"functions\[1\].throughput: should be greater"),
        ({"resources": {"memory": -1}}, {}, r"functions\[1\].resources.memory: should be"),
        (
            {"resources": {"memory": 2}},
            {"resources": {"memory": 5}},
            r"datacenters\[0\].resources.memory: the pre-installed instances need 6, more than",
        ),
    ],
)
def test_a_bad_key_is_refused_with_its_place(function, datacenter, complaint, tmp_path):
    with pytest.raises(InputError, match=complaint):
        edited(tmp_path, function, datacenter)


def test_a_resource_that_no_data_centre_states_gets_a_warning(tmp_path, caplog):
    edited(tmp_path, {"resources": {"memory": 2}}, {"resources": {"memory": 6}})
    assert not caplog.text
    edited(tmp_path, {"resources": {"memroy": 2}}, {"resources": {"memory": 6}})
    assert "functions[1].resources: no data centre states 'memroy'" in caplog.text
