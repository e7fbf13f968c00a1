from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tollway import WorkloadSettings, generate, make_workload, solve
from tollway.topology import cheapest_paths
from tollway.topology.network import Network

SCENARIO = generate(100, seed=1)
SWITCHES = st.lists(st.integers(0, len(SCENARIO.switches) - 1), max_size=6)


def as_if_huge():
    return patch.object(cheapest_paths, "LARGEST_EAGER_TABLE", 0)


@given(st.lists(SWITCHES, max_size=4), st.frozensets(st.integers(0, len(SCENARIO.links) - 1)))
def test_paths_that_are_found_late_are_the_same(questions, down):
    def build():
        network = Network(SCENARIO)
        return network.without(down, np.zeros(network.preinstalled.shape, bool))

    eager = build()
    with as_if_huge():
        lazy = build()
    for switches in (np.array(each, np.int64) for each in questions):
        assert lazy.access_cost_from(switches)[switches] == pytest.approx(
            eager.access_cost[switches]
        )
        for switch in switches.tolist():
            assert lazy.cheapest_segment(switch, 3) == eager.cheapest_segment(switch, 3)
    assert np.array_equal(lazy.access_cost, eager.access_cost)


@pytest.mark.parametrize("chain_length", [1, 3])
def test_a_few_requests_on_a_huge_network_get_the_same_answer(chain_length):
    settings = WorkloadSettings(chain_length=chain_length)
    requests = make_workload(SCENARIO, requests=3, seed=1, settings=settings)
    expected = solve(SCENARIO, requests)
    with as_if_huge():
        found = solve(SCENARIO, requests)
    assert found.profit == pytest.approx(expected.profit)
    assert found.profit > 0
    assert [each["path"] for each in found.decisions] == [
        each["path"] for each in expected.decisions
    ]


def test_a_few_requests_are_not_searched_for_from_every_data_centre():
    requests, origins = make_workload(SCENARIO, requests=2, seed=1), []
    distances = Network.distances

    def counted(network, weight, starts):
        origins.extend(starts)
        return distances(network, weight, starts)

    with as_if_huge(), patch.object(Network, "distances", counted):
        assert len(list(solve(SCENARIO, requests).decisions)) == 2
    assert 0 < len(origins) < len(SCENARIO.datacenters)
