"""`priced` before a change that it can know of: a step that repeats, and the end of arrivals."""

import json
from dataclasses import replace

import numpy as np
import pytest

import tollway
from tests.admission.policies.test_priced import engine_after, problem
from tests.support import run_tollway
from tollway import Settings
from tollway.admission.profit import revenue
from tollway.topology.network import Network

DEAR = {"instantiation_cost": (200, 300), "preinstalled": 0, "capacity": 800}


def test_prices_rise_before_a_step_that_has_come_before():
    scenario, requests = problem(slots=80, supply={"capacity": 100})
    level = np.where(requests.slot // 10 % 2, 3, 1)
    requests = replace(requests, payment=level * revenue(Network(scenario), requests))

    def foreseen(slot):
        """The price of capacity in three slots' time."""
        engine = engine_after(scenario, requests[requests.slot <= slot])
        return engine.policy.memory["capacity_curve"][3].mean()

    assert foreseen(68) > 2 * foreseen(64)


@pytest.mark.parametrize("chain_length", [(1, 1), (1, 2)])
def test_with_a_horizon_priced_builds_only_what_repays_by_then(chain_length):
    scenario, requests = problem(
        slots=40, seed=1004, supply=DEAR, arrivals=(20, 40), chain_length=chain_length
    )
    blind, told = (
        tollway.simulate(scenario, requests, settings=Settings(horizon=horizon), bound=False)
        for horizon in (None, 40)
    )
    assert blind.profit < 0 <= told.profit
    assert blind.outlasting_cost > -blind.profit


def test_a_horizon_still_lets_priced_invest_and_decide_what_comes_later():
    scenario, requests = problem(slots=40, supply=DEAR)
    blind, told, early = (
        tollway.simulate(scenario, requests, settings=Settings(horizon=horizon), bound=False)
        for horizon in (None, 40, 1)
    )
    assert told.instantiation_cost > 0 and told.profit > max(blind.profit, 0)
    assert early.requests == len(requests) and early.profit >= 0


def test_simulate_says_what_outlasts_the_run_unless_it_has_a_horizon(tmp_path):
    scenario, requests = problem(slots=4)
    files = tmp_path / "net.yaml", tmp_path / "requests.csv"
    tollway.save_scenario(scenario, files[0])
    tollway.save_requests(requests, scenario, files[1])
    command = "simulate", *files, "--no-bound", "--policy", "non-mig-rel"  # it releases nothing
    result = json.loads(run_tollway(*command, "--json").stdout)
    assert result["outlasting_cost"] == pytest.approx(result["instantiation_cost"])
    line = f"{result['outlasting_cost']:,.2f} on instances that outlast the run"
    assert line in run_tollway(*command).stdout
    assert "outlast" not in run_tollway(*command, "--horizon", 4).stdout
    assert "horizon" in run_tollway(*command, "--horizon", 0, expect=2).stderr
