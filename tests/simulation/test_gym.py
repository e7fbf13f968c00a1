"""The environment for learning agents."""

import warnings

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from pytest import approx

import tollway
from examples import train_agent
from examples.agent import act, agent
from tests.controller.running import serving
from tests.simulation.test_simulator import LIMITED, PLAIN, SETTINGS, workload
from tests.support import make_scenario
from tollway.admission.agent import Choices
from tollway.client import Client
from tollway.formats.requests.writing import as_bodies
from tollway.gym import AdmissionEnv


@pytest.mark.parametrize("options", [{}, {"observation": "network", "invest": True}])
@pytest.mark.parametrize("scenario", [PLAIN, LIMITED])
def test_the_environment_passes_gymnasiums_checker(scenario, options):
    env = gymnasium.make(
        "tollway/Admission-v0",
        scenario=scenario,
        requests=lambda seed: workload(scenario, seed),
        render_mode=None,
        **options,
    )
    with warnings.catch_warnings(action="error"):
        check_env(env.unwrapped)


def play(env, choose):
    observation, info = env.reset(seed=0)
    total, over = 0, False
    while not over:
        assert observation in env.observation_space
        observation, reward, over, _, info = env.step(choose(observation, info["action_mask"]))
        total += reward
    return total


@pytest.mark.parametrize("policy", ["online", "priced"])
def test_an_agent_earns_the_same_in_the_environment_the_simulator_and_the_controller(policy):
    requests = workload(LIMITED)
    total = play(AdmissionEnv(LIMITED, requests, policy, settings=SETTINGS), act)
    run = tollway.simulate(LIMITED, requests, policy, algorithm=agent, settings=SETTINGS)
    assert total == approx(run.profit) and 0 < run.admitted < len(requests)
    with serving(
        LIMITED, policy=policy, algorithm="examples.agent:agent", settings=SETTINGS
    ) as api:
        for slot in range(run.slots):
            if slot:
                api.tick()
            if slot % 3 == 0:
                api.decide(as_bodies(requests[requests.slot == slot], LIMITED))
        with Client(str(api.base_url)) as client:
            assert client.state()["profit"] == approx(total)


def test_an_allowed_action_never_leads_to_a_dead_end_and_a_masked_one_refuses():
    requests = workload(LIMITED)
    requests.chain[::2, :] = requests.chain[::2, :1]  # one function, three times
    env, random = AdmissionEnv(LIMITED, requests), np.random.default_rng(0)

    def any_allowed(observation, mask):
        assert mask[1:].any() or observation[3] == 0
        return random.choice(np.flatnonzero(mask)[1:]) if mask[1:].any() else 0

    assert play(env, any_allowed) > 0
    assert play(env, lambda _, mask: mask.argmin()) == 0


def test_one_search_finds_what_a_search_for_each_data_centre_does():
    choices = Choices(tollway.Simulator(LIMITED, workload(LIMITED), "priced").batch())
    draws, allowed = np.random.default_rng(0), 0
    while not choices.done:
        for datacenter, profit in enumerate(choices.profit):
            found = choices.builder.cheapest(choices.row, (*choices.chosen, datacenter))
            assert profit == approx(max(found.profit, 0) if found else 0)
        allowed += choices.mask()[1:].sum()
        choices.choose(draws.choice(np.flatnonzero(choices.mask())))
    assert allowed > 10


def on_a_line(*bandwidths, instantiation_cost=0, duration=1, **more):
    """Requests over one link of 100 Mbps and 2 ms, in slots 0, 1 and so on."""
    data = make_scenario([("a", "b")], ["b"], {"f": 1}).model_dump(mode="json")
    data["links"][0] |= {"capacity": 100, "delay": 2}
    data["datacenters"][0]["functions"]["f"] |= {
        "instantiation_cost": instantiation_cost,
        "preinstalled": 0,
    }
    scenario = tollway.Scenario.model_validate(data)
    ends = {"source": "a", "destination": "b", "function": "f", "duration": duration}
    records = [
        ends | {"bandwidth": each, "slot": slot} | more for slot, each in enumerate(bandwidths)
    ]
    return scenario, tollway.Requests.from_records(scenario, records)


@pytest.mark.parametrize("booked", [1, 98])
def test_the_network_observation_shows_load_ends_delay_and_time(booked):
    problem = on_a_line(booked, 1, duration=5, max_delay=5, function=["f", "f"], payment=10**6)
    env = AdmissionEnv(*problem, observation="network")
    env.reset()
    halfway = env.step(1)[0]
    assert halfway["delay"] == approx([1, np.log1p(3)])
    assert halfway["switches"].tolist() == [[1, 0, 0, 0], [0, 1, 1, 1]]
    seen = env.step(1)[0]
    assert seen["edges"].tolist() == [[0, 1], [1, 0]]
    assert seen["links"][:, :2] == approx(np.array([[booked / 100, 0.01], [0, 0.01]]))
    assert seen["time"] == approx(np.log1p([1, 0])) and seen["delay"] == approx([1, np.log1p(5)])


def test_an_agent_can_invest_in_an_instance_that_no_single_request_repays():
    problem = on_a_line(*[1] * 10, instantiation_cost=200, payment=50)

    def take_any(observation, mask):
        return int(mask[1])

    assert play(AdmissionEnv(*problem, "non-mig-rel"), take_any) == 0
    earned = play(AdmissionEnv(*problem, "non-mig-rel", invest=True), take_any)
    investor = tollway.Agent(take_any, invest=True)
    assert (
        200 < earned == approx(tollway.simulate(*problem, "non-mig-rel", algorithm=investor).profit)
    )
    with pytest.raises(tollway.AnswerError, match="at a loss"):
        tollway.solve(*on_a_line(1, payment=0), lambda batch: tollway.Answer([0], invests=True))


def test_an_observation_and_a_reward_of_ones_own():
    problem = on_a_line(1, 200, 3, payment=10**6)
    options = {
        "observation": lambda choices: choices.batch.slot,
        "reward": lambda profit, info: float(info["admitted"]),
    }
    space = gymnasium.spaces.Discrete(3)
    assert play(AdmissionEnv(*problem, observation_space=space, **options), lambda *_: 1) == 2
    with pytest.raises(tollway.InputError, match="observation_space"):
        AdmissionEnv(*problem, **options)
    with pytest.raises(tollway.InputError, match="did you mean 'network'"):
        AdmissionEnv(*problem, observation="netwrk")


def test_the_example_learns_to_beat_greedy_on_new_seeds():
    gains = np.array(train_agent.gains_over_greedy(train_agent.train(), range(100, 120)))
    assert gains.mean() > 2 * gains.std(ddof=1) / len(gains) ** 0.5
