import pytest

from tests.admission.cases import request
from tests.support import make_scenario
from tollway import Answer, Requests, solve


def decide(scenario, *records, algorithm="auction"):
    return list(solve(scenario, Requests.from_records(scenario, records), algorithm).decisions)


def test_an_admission_worked_by_hand():
    (decision,) = decide(make_scenario([("a", "b")], ["b"]), request())
    assert decision == {
        "id": "r1",
        "admitted": True,
        "profit": pytest.approx(2 * (2 * 4 + 10) - 2 * (1 + 10 * (0.1 + 2 * 0.05)) - 5),
        "revenue": 2 * (2 * 4 + 10),
        "reason": None,
        "placements": [{"function": "firewall", "datacenter": "dc1", "instance": "new"}],
        "path": ["a", "b", "dc1", "b"],
        "delay": None,
    }


@pytest.mark.parametrize(
    ("capacity", "asked", "reason", "numbers", "acceptable"),
    [
        (100, request(payment=5), "unprofitable", ["pays 5.00", "costs 6.00"], 11.01),
        (100, request(payment=8), "unprofitable", ["6.00", "5.00 for a new"], 11.01),
        (3, request(), "no_capacity", ["30.00", "3 of the 4 GHz"], None),
        (100, request(destination="x"), "unreachable", ["1 of 1", "from a to x"], None),
    ],
)
def test_a_refusal_gives_the_numbers(capacity, asked, reason, numbers, acceptable):
    (decision,) = decide(make_scenario([("a", "b"), ("x", "y")], ["b"], capacity=capacity), asked)
    assert (decision["profit"], decision["placements"], decision["path"]) == (0, [], [])
    assert (decision["reason"], decision["acceptable_payment"]) == (reason, acceptable)
    assert all(number in decision["detail"] for number in numbers), decision["detail"]


def test_no_payment_buys_what_a_winner_has_taken():
    scenario = make_scenario([("a", "b")], ["b"], capacity=4)
    _, loser = decide(scenario, request(payment=50), request(payment=20))
    assert (loser["reason"], loser["acceptable_payment"]) == ("no_capacity", None)


def test_a_request_that_an_algorithm_passes_over_is_not_called_unprofitable():
    scenario = make_scenario([("a", "b")], ["b"])
    (decision,) = decide(scenario, request(), algorithm=lambda batch: Answer([-1]))
    assert (decision["reason"], decision["acceptable_payment"]) == ("not_chosen", 11.01)
