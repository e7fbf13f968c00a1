"""The tuning of the auction for single functions."""

from tollway.admission.settings import Count, Factor, Share
from tollway.topology.scenario import Record


class AuctionParameters(Record):
    gap: Share = 0.9e-3
    """The search ends once the profit is within this share of the bound: safely below 0.1%."""
    increment: Share = 4e-3
    """Of a typical profit. Only near-ties lose that much, so the gap is far smaller."""
    increment_divisor: Factor = 4
    """How much finer the increment is in the next round."""
    bids_per_item: Count = 30
    """After this many bids for each item the increment doubles, which ends any price war."""
    spare_bids: Count = 10_000
    """Bids on top of those, so that a small batch keeps its fine increment."""
    rounds: Count = 6
    """Later rounds seldom gain: the gap that is left comes from whole instances."""
    large_batch: Count = 2000
    """Above this many items, bidding starts from a sample's prices. Up to it, `approx` also runs,
    as it costs little."""
    sample_stride: Count = 8
    """The sample is one item in this many."""
    sample_capacity: Factor = 1.3
    """The sample has this much more capacity than to scale. Prices can only rise, so its prices
    must stay below the true ones."""
    largest_table: Count = 10_000_000
    """A batch with more pairs of request and data centre is screened first, to save memory."""
    screening_price: Share = 0.9
    """Screening keeps those who can pay this share of the expected prices."""

    polishing_gap: Share = 2.5e-4
    """Polishing goes on to this gap, as its later steps cost little more than its first."""
    core_winners: Count = 100
    """Of each function: the most admitted items that the local search may move."""
    window: Count = 3
    """One step changes a function by at most the capacity of this many of the largest."""
    widest_window: Count = 8
    """And by at most this many instances, however small they are."""
    quiet_sweeps: Count = 2
    """Over all data centres, without noise. They end every local search."""
    noisy_sweeps: Count = 30
    quiet_work: Count = 20_000_000
    noisy_work: Count = 3_000_000
    """Steps × items × data centres, at most, of each sort: together under half a second."""
    noise: Factor = 0.5
    """Its standard deviation at the start, as a part of the gap for each data centre."""
    knapsack_nodes: Count = 5000
    """For one data centre. Only many ties need more."""
    subgradient_steps: Count = 200
    subgradient_work: Count = 8_000_000
    """Steps × items × data centres, at most, which keeps it under a tenth of a second."""
    steps_before_halving: Count = 10
    """The step is halved after this many that did not lower the bound."""
    deflection: Share = 0.5
    """The part of the last direction that is added to the subgradient."""
    exact_items: Count = 300
    """A batch up to this size, in which one request counts most, also goes to HiGHS."""
    core_items: Count = 150
    """The most items that HiGHS decides again."""
    core_nodes: Count = 300
    """HiGHS's limit on search nodes. A limit on work, not on time, keeps the answer repeatable."""
    core_seconds: Factor = 60
    """A last resort, should those nodes be very slow."""


DEFAULTS = AuctionParameters()
