"""The default algorithm."""

from tollway.admission.batch import Answer, Batch
from tollway.admission.solvers.assignment.auction import assign_by_auction


def auction(batch: Batch) -> Answer:
    """Price what is scarce, admit at those prices, and prove by them how good the answer is."""
    if batch.needs_routing:
        from tollway.admission.solvers.routed.column_generation import route_auction

        return route_auction(batch)
    return assign_by_auction(batch)
