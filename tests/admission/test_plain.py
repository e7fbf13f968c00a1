"""Requests for no function: plain connectivity."""

import random
from collections import Counter
from itertools import pairwise, product

import networkx as nx
import numpy as np
import pytest
from pytest import approx

import tollway
from tests.admission.test_any_history import SWITCHES, draw_scenario
from tollway import Answer, Requests, Scenario
from tollway.admission.agent import Agent
from tollway.admission.catalogue import ALGORITHMS, ASSIGNMENT_ONLY
from tollway.admission.engine import Engine
from tollway.admission.moves import MoveRefused
from tollway.errors import AnswerError, InputError
from tollway.simulation.hindsight.bound import hindsight_bound
from tollway.topology.health import Health, link_name
from tollway.topology.network import Network


def triangle(capacity=10):
    """From a to b the cheap way is slow. The data centre is on an island."""
    links = [("ab", 0.1, 9), ("ac", 0.2, 1), ("cb", 0.2, 1)]
    offer = {"processing_cost": 1, "instantiation_cost": 1}
    return Scenario.model_validate(
        {
            "version": 1,
            "prices": {"compute": 8, "bandwidth": 1},
            "functions": [{"name": "ids", "size": 2}],
            "switches": [{"name": name} for name in "abcd"],
            "links": [
                {"ends": tuple(ends), "cost": cost, "delay": delay, "capacity": capacity}
                for ends, cost, delay in links
            ],
            "datacenters": [
                {"name": "dc", "switch": "d", "link_cost": 1, "capacity": 9}
                | {"functions": {"ids": offer}}
            ],
        }
    )


def plain(scenario, *changes):
    usual = {"source": "a", "destination": "b", "function": [], "bandwidth": 10, "duration": 2}
    return Requests.from_records(scenario, [usual | each for each in changes or [{}]])


@pytest.mark.parametrize("algorithm", sorted(ALGORITHMS.keys() - ASSIGNMENT_ONLY))
def test_it_pays_for_bandwidth_alone_and_takes_the_cheapest_route_that_fits(algorithm):
    scenario = triangle()
    requests = plain(scenario, {}, {}, {}, {"destination": "a"})
    decisions = tollway.solve(scenario, requests, algorithm).decisions
    found = Counter(("".join(each["path"]), round(each["profit"], 6)) for each in decisions)
    assert found == {("ab", 18): 1, ("acb", 12): 1, ("", 0): 1, ("a", 20): 1}
    assert not any(each["placements"] for each in decisions)


@pytest.mark.parametrize(
    ("change", "reason", "detail", "payment"),
    [
        ({"payment": 1}, "unprofitable", "It pays 1.00, but its cheapest route costs 2.00.", 2.01),
        ({"destination": "d"}, "unreachable", "No path leads from a to d.", None),
        ({"max_delay": 1}, "delay", "The fastest route takes 2 ms, and its max_delay is 1", None),
        ({"max_delay": 2, "payment": 5}, "delay", "costs 8.00, and it pays 5.00.", 8.01),
        ({"bandwidth": 11}, "no_bandwidth", "19.80 without a data centre, but the link", None),
    ],
)
def test_a_refusal_has_its_numbers(change, reason, detail, payment):
    scenario = triangle()
    (decision,) = Engine(scenario).quote(plain(scenario, change))
    assert (decision["reason"], decision["acceptable_payment"]) == (reason, payment)
    assert detail in decision["detail"]


def test_a_full_port_refuses_it_even_if_it_stays_on_one_switch():
    hosts = [{"name": name, "switch": "a", "capacity": 15} for name in ("ann", "bob")]
    hosts = [each | {"ip": f"10.1.0.{number}"} for number, each in enumerate(hosts, 1)]
    scenario = Scenario.model_validate(triangle().model_dump() | {"hosts": hosts})
    ends = {"source": "ann", "destination": "bob"}
    requests = plain(scenario, ends, ends | {"payment": 50}, ends | {"payment": 0})
    for algorithm in ("auction", "ilp", "greedy-profit"):
        assert tollway.solve(scenario, requests, algorithm).profit == 50


def best_profit(scenario, records):
    graph = nx.Graph([(*link.ends, {"link": link}) for link in scenario.links])

    def ways(record):
        yield 0, []
        for path in nx.all_simple_paths(graph, record["source"], record["destination"]):
            hops = list(pairwise(path))
            if len(hops) <= (record["max_delay"] or 9):
                margin = 2 - sum(graph.edges[hop]["link"].cost for hop in hops)
                yield record["duration"] * record["bandwidth"] * margin, hops * record["bandwidth"]

    def fits(choice):
        load = Counter(hop for _, hops in choice for hop in hops)
        return all(amount <= graph.edges[hop]["link"].capacity for hop, amount in load.items())

    return max(sum(way[0] for way in each) for each in filter(fits, product(*map(ways, records))))


def draw_records(draws, count, functions=((),), slots=1):
    return [
        {
            "source": draws.choice("ab"),
            "destination": draws.choice(SWITCHES),
            "function": list(draws.choice(functions)),
            "bandwidth": draws.choice([2, 3, 4]),
            "duration": draws.randint(1, 5),
            "max_delay": draws.choice([None, None, 2]),
            "slot": number * slots // count,
        }
        for number in range(count)
    ]


@pytest.mark.parametrize("seed", range(12))
def test_the_optimum_is_that_of_trying_every_path(seed):
    draws = random.Random(seed)
    scenario, records = draw_scenario(draws, True), draw_records(draws, 5)
    requests, best = Requests.from_records(scenario, records), best_profit(scenario, records)
    assert tollway.ilp_model(scenario, requests).solve().profit == approx(best)
    by_auction = tollway.solve(scenario, requests)
    assert by_auction.profit - 1e-6 <= best <= by_auction.bound + 1e-6
    assert best <= hindsight_bound(Network(scenario), requests) + 1e-6


@pytest.mark.parametrize("limits", [False, True])
@pytest.mark.parametrize("functions", [[()], [(), ("nat",), ("firewall", "nat")]])
@pytest.mark.parametrize("policy", ["priced", "online", "exp-cost", "dual-descent"])
def test_no_policy_earns_more_than_the_bound(policy, functions, limits):
    draws = random.Random(1)
    scenario = draw_scenario(draws, limits)
    requests = Requests.from_records(scenario, draw_records(draws, 150, functions, slots=30))
    result = tollway.simulate(scenario, requests, policy=policy, algorithm="auction")
    bound = hindsight_bound(Network(scenario), requests)
    assert 0.5 * bound < result.profit <= bound * (1 + 1e-9)


@pytest.mark.parametrize("algorithm", [*ASSIGNMENT_ONLY, Agent(lambda _, mask: 0)])
def test_an_algorithm_that_cannot_take_it_says_so(algorithm):
    scenario = triangle(capacity=None)
    with pytest.raises(InputError, match=r"'r1' has no function.*use --algorithm auction"):
        tollway.solve(scenario, plain(scenario), algorithm)


def test_a_plug_in_that_knows_only_data_centres_refuses_it_or_is_stopped():
    def by_table(batch):
        return Answer(np.where(batch.profit.max(axis=1) > 0, batch.profit.argmax(axis=1), -1))

    scenario = tollway.generate(10, seed=1)
    requests = plain(scenario, {"source": "s1", "destination": "s2", "payment": 1e6})
    assert tollway.solve(scenario, requests, by_table).decisions.reasons() == {"not_chosen": 1}
    with pytest.raises(AnswerError, match="has no function: it takes a route and no data centre"):
        tollway.solve(scenario, requests, lambda batch: Answer([0]))
    with pytest.raises(AnswerError, match="does not join its stops"):
        tollway.solve(scenario, requests, lambda batch: Answer([-1], routes={0: [[0]]}))


def test_it_is_rerouted_then_waits_for_room_and_never_migrates():
    scenario = triangle()
    engine = Engine(scenario)
    (event,) = engine.admit(plain(scenario, {"id": "long", "duration": 9}))[1].events()
    assert (event["placements"], event["path"]) == ([], ["a", "b"])
    engine.admit(plain(scenario, {"id": "short"}))
    engine.set_health(Health(links={link_name("a", "b"): "cut"}))
    assert engine.booking("long").cause == "no route that is left carries 10 Mbps"
    engine.end("short")
    assert engine.booking("long").route == ((0, 2, 1),)
    with pytest.raises(MoveRefused, match="no function to move"):
        engine.migrate("long", 0)


@pytest.mark.parametrize("suffix", ["csv", "json", "jsonl"])
@pytest.mark.parametrize("others", [[], [{"function": "ids"}], [{"function": "ids>ids"}]])
def test_it_is_written_and_read_again(tmp_path, suffix, others):
    scenario, file = triangle(), tmp_path / f"requests.{suffix}"
    requests = plain(scenario, *others, {}, {})
    tollway.save_requests(requests, scenario, file)
    assert "[]" in file.read_text()
    assert tollway.load_requests(file, scenario).chain.tolist() == requests.chain.tolist()
