"""Train an agent by the cross-entropy method, with nothing but NumPy and Gymnasium.

The data centres are too small for the demand. The agent learns to refuse poor requests, so that
there is room for better ones later. Run it as: python examples/train_agent.py
"""

import numpy as np

import tollway
from tollway.gym import AdmissionEnv

SCARCE = tollway.ScenarioSettings(datacenter_share=0.2, capacity=(40, 60), preinstalled=0)
SCENARIO = tollway.generate(10, seed=1, settings=SCARCE)
DEMAND = tollway.WorkloadSettings(arrivals=12, payment_spread=0.5)
POLICY = "non-mig-rel"


def workload(seed: int) -> tollway.Requests:
    return tollway.make_workload(SCENARIO, slots=12, seed=seed, settings=DEMAND)


def act(weights: np.ndarray, observation: dict, mask: np.ndarray) -> int:
    """Take the data centre with the best score, if that score is above zero."""
    log_profit, _, is_new, log_idle, free = observation["datacenters"].T
    log_duration = np.full_like(free, observation["request"][1])
    score = log_profit + weights @ [np.ones_like(free), log_duration, is_new, log_idle, free]
    score = np.where(mask[1:], score, -np.inf)
    return 1 + int(score.argmax()) if score.max() > 0 else 0


def play(env: AdmissionEnv, weights: np.ndarray, seed: int) -> float:
    observation, info = env.reset(seed=seed)
    total, over = 0.0, False
    while not over:
        observation, reward, over, _, info = env.step(
            act(weights, observation, info["action_mask"])
        )
        total += reward
    return total


def train(rounds: int = 10, population: int = 24, kept: int = 6) -> np.ndarray:
    """Each round tries random weights on two new workloads, and moves towards the best of them."""
    env = AdmissionEnv(SCENARIO, workload, POLICY, observation="network")
    draws, mean, spread = np.random.default_rng(0), np.zeros(5), np.full(5, 2.0)
    for seed in range(0, 2 * rounds, 2):
        tried = draws.normal(mean, spread, (population, len(mean)))
        profits = [play(env, each, seed) + play(env, each, seed + 1) for each in tried]
        best = tried[np.argsort(profits)[-kept:]]
        mean, spread = best.mean(axis=0), best.std(axis=0) + 0.1
    return mean


def gains_over_greedy(weights: np.ndarray, seeds: range) -> list[float]:
    agent = tollway.Agent(lambda *seen: act(weights, *seen), observation="network")

    def profit(seed: int, algorithm: tollway.Agent | str) -> float:
        requests = workload(seed)
        return tollway.simulate(SCENARIO, requests, POLICY, algorithm=algorithm, bound=False).profit

    return [profit(seed, agent) / profit(seed, "greedy") - 1 for seed in seeds]


if __name__ == "__main__":
    gains = np.array(gains_over_greedy(train(), range(100, 120)))
    print(f"gain over greedy: {gains.mean():+.1%}, ahead on {(gains > 0).sum()} of 20 new seeds")
