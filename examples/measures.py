"""A measure of your own for a sweep: `measures: [examples.measures:fairness]`."""

import numpy as np


def fairness(run):
    """Jain's index of the acceptance at each source: 1 if all sources fare alike."""
    admitted = {decision["id"] for decision in run.decisions if decision["admitted"]}
    is_admitted = np.array([name in admitted for name in run.requests.id])
    sources = run.requests.source
    shares = np.array([is_admitted[sources == each].mean() for each in np.unique(sources)])
    return shares.mean() ** 2 / (shares**2).mean() if admitted else None
