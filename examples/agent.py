"""An agent for tollway.gym.AdmissionEnv, which also runs as an algorithm. From this folder:

tollway simulate network.yaml requests.csv --policy online --algorithm agent:agent
tollway serve network.yaml --dry-run --policy online --algorithm agent:agent
"""

import numpy as np

import tollway


def act(observation: np.ndarray, mask: np.ndarray) -> int:
    """Take the most profitable data centre. A trained model's prediction would stand here."""
    datacenters = observation[-5 * (len(mask) - 1) :].reshape(-1, 5)
    return 1 + int(datacenters[:, 0].argmax()) if mask[1:].any() else 0


agent = tollway.Agent(act)
