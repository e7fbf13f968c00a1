import tarfile
from dataclasses import fields, replace
from zlib import crc32

import networkx as nx
import numpy as np
import pytest

from tests.support import ROOT, make_scenario, run_tollway
from tollway.admission.profit import revenue
from tollway.errors import InputError
from tollway.formats.requests import load_requests, save_requests
from tollway.formats.scenarios import load_scenario
from tollway.simulation.workload import PATTERNS, WorkloadSettings, make_workload
from tollway.topology.generate import ScenarioSettings, generate
from tollway.topology.network import Network
from tollway.topology.scenario import Demand, Scenario

SCENARIO = generate(50, settings=ScenarioSettings(link_delay=(1, 5)))


def draw(scenario=SCENARIO, requests=None, slots=None, pattern="steady", seed=0, **settings):
    size = {"requests": requests, "slots": slots}
    chosen = WorkloadSettings(**settings)
    return make_workload(scenario, **size, pattern=pattern, seed=seed, settings=chosen)


def assert_same(first, second):
    for field in fields(first):
        np.testing.assert_array_equal(getattr(first, field.name), getattr(second, field.name))


def test_the_defaults_are_the_papers():
    requests = draw(slots=100)
    arrivals = np.bincount(requests.slot)
    assert len(arrivals) == 100
    assert 1000 <= arrivals.min() < 1100 and 1900 < arrivals.max() <= 2000
    assert (requests.bandwidth.min(), requests.bandwidth.max()) == (10, 20)
    assert (requests.source != requests.destination).all()
    uniform = [(requests.duration - 1, 8), (requests.function, 6), (requests.destination, 45)]
    for column, choices in uniform:
        assert np.bincount(column) == pytest.approx([len(requests) / choices] * choices, rel=0.08)


@pytest.mark.parametrize("pattern", PATTERNS)
def test_a_longer_workload_begins_with_the_shorter_one(pattern):
    settings = {"arrivals": "0:30", "period": 4, "chain_length": "1:3", "delay_slack": "1:2"}
    short, long = (draw(slots=slots, pattern=pattern, **settings) for slots in (10, 25))
    assert_same(short, long[long.slot < 10])
    short, long = (draw(requests=count, pattern=pattern, **settings) for count in (50, 90))
    assert_same(short, long[:50])


def test_only_the_seed_moves_what_a_setting_does_not_name():
    usual, wide = draw(requests=100), draw(requests=100, bandwidth="1:500")
    assert (usual.source == wide.source).all() and (usual.duration == wide.duration).all()
    assert (usual.source != draw(requests=100, seed=1).source).any()


def test_it_shares_no_random_stream_with_the_scenario_of_the_same_seed(monkeypatch):
    streams, make_stream = [], np.random.default_rng

    def recording(seed):
        streams[-1].add(tuple(seed))
        return make_stream(seed)

    monkeypatch.setattr(np.random, "default_rng", recording)
    streams.append(set())
    generate(20, seed=3)
    streams.append(set())
    for pattern in PATTERNS:
        draw(slots=2, pattern=pattern, seed=3)
    assert all(streams) and not streams[0] & streams[1]


def test_drift_favours_another_function_in_each_period():
    requests = draw(slots=60, pattern="drift", period=5, share=0.6)
    counts = np.zeros((12, 6))
    np.add.at(counts, (requests.slot // 5, requests.function), 1)
    assert counts.max(axis=1) / counts.sum(axis=1) == pytest.approx([0.6] * 12, abs=0.03)
    assert np.diff(counts.argmax(axis=1)).all()


def test_daily_load_follows_a_cycle():
    requests = draw(slots=8, pattern="daily", arrivals=100, period=4, swing=0.5)
    assert np.bincount(requests.slot).tolist() == [100, 150, 100, 50] * 2


def test_bursts_multiply_the_load_for_some_slots():
    requests = draw(slots=4000, pattern="bursts", arrivals=2, burst_height=5, burst_slots=2)
    arrivals = np.bincount(requests.slot)
    assert set(arrivals) == {2, 10}
    assert (arrivals == 10).mean() == pytest.approx(1 - 0.95**2, abs=0.02)


def test_a_hot_spot_is_a_neighbourhood_that_moves():
    requests = draw(slots=6, pattern="hotspots", period=2, share=1, hotspot_size=0.2)
    graph = nx.Graph(link.ends for link in SCENARIO.links)
    spots = [frozenset(requests.source[requests.slot == slot]) for slot in range(6)]
    assert spots[::2] == spots[1::2] and len(set(spots)) == 3
    for spot in spots:
        assert len(spot) == 9
        assert nx.is_connected(graph.subgraph(SCENARIO.switches[each].name for each in spot))


def test_endpoints_can_follow_the_demands():
    entries = [("s1", "s2", 3), ("s3", "s1", 1), ("s4", "s5", 0), ("s6", "s6", 9)]
    demands = tuple(Demand(source=one, destination=two, value=value) for one, two, value in entries)
    scenario = SCENARIO.model_copy(update={"demands": demands})
    requests = draw(scenario, requests=8000, endpoints="demands")
    assert set(zip(requests.source, requests.destination, strict=True)) == {(0, 1), (2, 0)}
    assert (requests.source == 0).mean() == pytest.approx(0.75, abs=0.02)


def test_chains_repeat_no_function():
    names = ["nat", "ids", "proxy", "shaper"]
    rows = draw(requests=3000, chain_length="2:4", function_names=names).chain.tolist()
    chains = {tuple(SCENARIO.functions[each].name for each in row if each >= 0) for row in rows}
    assert len(chains) == 4 * 3 + 4 * 3 * 2 + 4 * 3 * 2
    assert all(len(set(chain) & set(names)) == len(chain) for chain in chains)


def test_a_delay_bound_is_a_multiple_of_the_fastest_route():
    requests = draw(requests=200, delay_slack=1.25)
    graph = nx.Graph((*link.ends, {"weight": link.delay}) for link in SCENARIO.links)
    delay = dict(nx.all_pairs_dijkstra_path_length(graph))
    sites = [delay[site.switch] for site in SCENARIO.datacenters]
    fastest = [
        min(site[f"s{source + 1}"] + site[f"s{destination + 1}"] for site in sites)
        for source, destination in zip(requests.source, requests.destination, strict=True)
    ]
    assert requests.max_delay == pytest.approx(1.25 * np.array(fastest), abs=2e-4)


@pytest.mark.parametrize("pattern", PATTERNS)
def test_the_smallest_cases(pattern):
    assert len(draw(slots=5, pattern=pattern, arrivals=0, chain_length="1:2", delay_slack=1)) == 0
    lonely = draw(make_scenario([], ["only"]), slots=50, pattern=pattern, arrivals="0:2")
    assert len(lonely) and not (lonely.source | lonely.destination | lonely.function).any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either requests"),
        ({"slots": 0}, "slots: should be between"),
        ({"slots": 100_000}, "more than the limit"),
        ({"slots": 2, "arrivals": 2_500_001}, "more than the limit of 5,000,000"),
        ({"requests": 5_000_001}, "between 0 and 5,000,000"),
        ({"slots": 1, "pattern": "drfit"}, "did you mean 'drift'"),
        ({"slots": 1, "function_names": ["firewal"]}, "did you mean 'firewall'"),
        ({"slots": 1, "chain_length": 2}, "chain_length: at most 1"),
        ({"slots": 1, "endpoints": "demands"}, "no demands"),
        ({"slots": 1, "delay_slack": 2}, "no link of the scenario has a delay"),
    ],
)
def test_what_cannot_be_drawn_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        draw(make_scenario([("a", "b")], ["a"]), **arguments)


def test_the_command_writes_what_the_function_draws(tmp_path):
    network, output = ROOT / "examples/network.yaml", tmp_path / "requests.csv"
    options = "--slots 9 --pattern drift --seed 4 --arrivals 3:8 --period 2 --chain-length 1:2"
    functions = "--function nat --function ids"
    run_tollway("workload", network, *options.split(), *functions.split(), "-o", output)
    scenario = load_scenario(network)
    settings = {"arrivals": (3, 8), "chain_length": (1, 2), "function_names": ["nat", "ids"]}
    expected = draw(scenario, slots=9, pattern="drift", seed=4, period=2, **settings)
    assert_same(load_requests(output, scenario), expected)

    refused = run_tollway(
        "workload", network, "--slots=1", "--duration=0:3", "-o", output, expect=2
    )
    assert "duration: should be between 1 and" in refused.stderr
    assert_same(load_requests(output, scenario), expected)


def test_a_seed_draws_what_it_drew_in_the_first_release():
    released = {
        "steady": 4279627139,
        "drift": 3702998438,
        "daily": 4080201051,
        "bursts": 2019177560,
        "hotspots": 1461782943,
    }
    for pattern, checksum in released.items():
        drawn = draw(slots=60, pattern=pattern, seed=3, arrivals=(0, 9))
        columns = drawn.slot, drawn.source, drawn.destination, drawn.function, drawn.duration
        table = np.array([*columns, np.rint(100 * drawn.bandwidth)], "<i8")
        assert crc32(table.tobytes()) == checksum and np.isnan(drawn.payment).all()


def payment_factors(requests):
    listed = revenue(Network(SCENARIO), replace(requests, payment=np.nan * requests.payment))
    return requests.payment / listed


def test_rich_bursts_pay_more_in_the_bursts_alone():
    requests = draw(slots=200, pattern="rich-bursts", arrivals=5)
    bursting = np.bincount(requests.slot)[requests.slot] == 20
    assert 0 < bursting.mean() < 1
    assert payment_factors(requests) == pytest.approx(np.where(bursting, 3, 1), rel=1e-5)


def test_payments_can_triple_in_a_cycle():
    factors = payment_factors(draw(slots=9, pattern="payment-cycle", arrivals=1, period=4))
    assert factors == pytest.approx([1, 2, 3, 2, 1, 2, 3, 2, 1], rel=1e-5)


def test_poisson_arrivals_with_log_normal_payments():
    requests = draw(slots=40_000, rate=0.25, payment_spread=1)
    arrivals, factors = np.bincount(requests.slot), payment_factors(requests)
    assert (arrivals.mean(), arrivals.var()) == pytest.approx((0.25, 0.25), rel=0.05)
    assert (factors.mean(), np.log(factors).std()) == pytest.approx((1, 1), rel=0.05)
    assert_same(draw(slots=100, rate=0.25, payment_spread=1), requests[requests.slot < 100])


def test_heavy_tails_follow_a_power_law_within_the_range():
    tails = {"duration_tail": 1, "bandwidth_tail": 2}
    requests = draw(requests=100_000, duration="1:999", bandwidth="5:5000", **tails)
    assert (requests.duration.min(), requests.bandwidth.min()) == (1, 5)
    assert 900 < requests.duration.max() <= 999
    assert (requests.duration >= 10).mean() == pytest.approx(0.099, rel=0.05)
    assert (requests.bandwidth > 50).mean() == pytest.approx(0.01, rel=0.15)


def write_matrices(folder, *matrices):
    """Alternately in SNDlib's two formats."""
    folder.mkdir()
    for number, demands in enumerate(matrices):
        nodes = sorted({"s1", *(end for demand in demands for end in demand[:2])})
        if number % 2:
            lines = [
                f"D{one}{two} ( {one} {two} ) 1 {value} UNLIMITED" for one, two, value in demands
            ]
            text = "\n".join(
                [
                    "?SNDlib native format",
                    "NODES (",
                    *nodes,
                    ")",
                    "LINKS (",
                    ")",
                    "DEMANDS (",
                    *lines,
                    ")",
                ]
            )
        else:
            ends = "<source>{}</source><target>{}</target>"
            demand = f"<demand>{ends}<demandValue>{{}}</demandValue></demand>"
            text = (
                '<network xmlns="http://sndlib.zib.de/network"><networkStructure><nodes>'
                + "".join(f'<node id="{name}"/>' for name in nodes)
                + "</nodes><links/></networkStructure><demands>"
                + "".join(demand.format(*each) for each in demands)
                + "</demands></network>"
            )
        (folder / f"demandMatrix-{number:04}.{'txt' if number % 2 else 'xml'}").write_text(text)
    return folder


def test_a_series_of_matrices_sets_endpoints_and_load(tmp_path):
    series = [("s1", "s2", 3), ("s3", "s1", 1)], [("s4", "s5", 8)], [], [("s2", "s1", 2)]
    folder, archive = write_matrices(tmp_path / "series", *series), tmp_path / "series.tgz"
    with tarfile.open(archive, "w:gz") as packed:
        for file in sorted(folder.iterdir(), reverse=True):
            packed.add(file, f"series/{file.name}")
    settings = WorkloadSettings(arrivals=2000, matrix_slots=2)
    requests = make_workload(SCENARIO, slots=7, settings=settings, matrices=folder)
    assert np.bincount(requests.slot).tolist() == [2000, 2000, 4000, 4000, 0, 0, 1000]
    seen = set(zip(requests.slot // 2, requests.source, requests.destination, strict=True))
    assert seen == {(0, 0, 1), (0, 2, 0), (1, 3, 4), (3, 1, 0)}
    assert (requests.source[:4000] == 0).mean() == pytest.approx(0.75, abs=0.03)
    assert_same(make_workload(SCENARIO, slots=7, settings=settings, matrices=archive), requests)

    archive.write_bytes(archive.read_bytes()[:200])
    for path, slots, message in [
        (folder, 5, "holds 4 matrices .* need 5"),
        (archive, 1, "whole .tgz"),
        (tmp_path / "absent", 1, "cannot be read"),
        (write_matrices(tmp_path / "empty", []), 1, "no demands"),
        (write_matrices(tmp_path / "other", [("s1", "Paris", 1)]), 1, "0000.xml: demands: .*Paris"),
    ]:
        with pytest.raises(InputError, match=message):
            make_workload(SCENARIO, slots=slots, matrices=path)


@pytest.mark.parametrize("how", [{}, {"pattern": "hotspots"}, {"endpoints": "demands"}])
def test_requests_run_between_the_hosts_that_a_scenario_lists(how, tmp_path):
    places = {"ann": "s3", "bob": "s1", "cy": "s3"}
    hosts = [
        {"name": name, "switch": switch, "ip": f"172.20.0.{number}"}
        for number, (name, switch) in enumerate(places.items(), 1)
    ]
    demands = [{"source": one, "destination": "s3", "value": 1} for one in ("s1", "s2")]
    tree = SCENARIO.model_dump() | {"hosts": hosts, "demands": demands}
    scenario = Scenario.model_validate(tree)
    requests = draw(scenario, slots=5, arrivals=40, **how)
    assert {name for each in requests.details for name in each[:2]} == set(places)
    save_requests(requests, scenario, tmp_path / "requests.csv")
    assert_same(load_requests(tmp_path / "requests.csv", scenario), requests)
    with pytest.raises(InputError, match="two hosts"):
        draw(Scenario.model_validate(tree | {"hosts": hosts[:1]}), slots=1, **how)
