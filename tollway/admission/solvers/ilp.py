"""The exact algorithm."""

from tollway.admission.batch import Answer, Batch
from tollway.admission.solvers.assignment.ilp import assign_by_ilp


def ilp(batch: Batch) -> Answer:
    """The best answer that HiGHS finds within the time limit, and whether it is proved."""
    if batch.needs_routing:
        from tollway.admission.solvers.routed.ilp import route_ilp

        return route_ilp(batch)
    return assign_by_ilp(batch)
