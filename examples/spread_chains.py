"""An algorithm of your own for chains, link capacities and delay bounds. From this folder:

tollway solve network.yaml requests.csv --algorithm spread_chains:spread_chains
"""

import numpy as np

import tollway


def spread_chains(batch: tollway.Batch, tolerance: float = 0.05) -> tollway.Answer:
    """Serve the best payers for each Mbps first, in the emptiest data centre that is nearly as
    profitable as the cheapest way."""
    builder = tollway.AnswerBuilder(batch)
    for row in np.argsort(-batch.revenue / batch.requests.bandwidth):
        best = builder.cheapest(row)
        if best is None or best.profit <= 0:
            continue
        for datacenter in np.argsort(-builder.free):
            together = builder.fit(row, [datacenter] * len(best.datacenters))
            if together and together.profit >= (1 - tolerance) * best.profit:
                best = together
                break
        builder.admit(best)
    return builder.answer()
