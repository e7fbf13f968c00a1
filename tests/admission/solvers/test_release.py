from dataclasses import replace

import numpy as np
import pytest

from tests.admission.cases import request
from tests.support import make_scenario
from tollway import Ledger, Requests, Settings
from tollway.admission.solvers.release import instances_to_release
from tollway.topology.network import Network


def released(idle, *records):
    """One full data centre, in which every idle instance is spare."""
    scenario = make_scenario([("a", "b")], ["b"], {"x": 2, "y": 3}, capacity=2 * idle)
    ledger = replace(Ledger.opening(Network(scenario)), idle=np.array([[idle], [0]]))
    batch = ledger.batch(Requests.from_records(scenario, records), Settings())
    return instances_to_release(batch, ledger.idle).ravel().tolist()


@pytest.mark.parametrize(
    ("idle", "functions", "count"),
    [
        (5, ["x"], 0),
        (5, ["y"], 2),
        (5, ["y", "y", "x"], 3),
        (3, ["x>y"], 2),
        (2, ["x>y"], 0),
        (5, ["x>y", "y"], 3),
    ],
)
def test_only_what_the_requests_need_is_released(idle, functions, count):
    assert released(idle, *(request(function=each) for each in functions)) == [count, 0]


def test_nothing_is_released_for_a_request_that_does_not_pay():
    assert released(5, request(function="y", payment=1)) == [0, 0]
