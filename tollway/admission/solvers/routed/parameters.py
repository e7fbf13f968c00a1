"""The tuning of column generation. Effort is counted in steps, so answers are repeatable."""

from tollway.admission.settings import Count, CountOrZero, Factor, Share
from tollway.topology.scenario import Record


class MasterParameters(Record):
    gap: Share = 0.001
    """The share of the bound that is not worth another step."""
    rounds: Count = 40
    """Of updating the duals and pricing columns. Few batches need more to reach the gap."""
    sweeps: Count = 10
    """Over all requests in one update of the duals. A sweep costs far less than pricing."""
    labels: Count = 10_000_000
    """No round begins once the searches have made this many labels. It stands in for a clock."""
    penalty: Factor = 0.15
    """Doubling a resource's load raises its price by this part of a typical profit. More makes
    the prices swing, and less makes them slow."""


class RoundingParameters(Record):
    diversifications: CountOrZero = 40
    """Rounds that look for more columns, which a small batch lacks."""
    small_batch: Count = 200
    """A larger batch has fewer such rounds, in proportion."""
    moves_per_column: Count = 100
    moves: Count = 120_000
    """Annealing makes the lesser of the two. Six times as many gain about 0.2% on thin links."""
    shared_moves: Count = 8000
    """In place of `moves` where instances are shared, since a move then changes many requests."""
    exact_batch: CountOrZero = 40
    """With shared instances, HiGHS chooses among the columns of a batch up to this size."""
    exact_diversifications: CountOrZero = 120
    """In place of `diversifications` there: HiGHS is limited by the columns, not by its nodes."""
    exact_nodes: Count = 50
    longest_move: Count = 64
    """The most requests that one move changes."""
    shrinks: Share = 0.05
    """The moves that give up a shared instance."""
    refill_tries: Count = 40
    """Columns that are tried on each resource that a move frees."""
    temperature: Factor = 0.12
    """At the start, as a part of what rounding loses on one scarce resource."""
    small_batch_temperature: Factor = 10.0
    """Added to it, divided by the number admitted: a few requests can take larger losses."""
    fill_price: Share = 0.5
    """Refused requests first try what is left at this share of the prices, so that the better
    ones do not find it taken."""


class PricingParameters(Record):
    tables: Count = 8
    """Of least costs, each for a range of durations. More guide the search little better."""
    distances: Count = 8_000_000
    """Entries in all tables together, which bounds their memory."""
    spare_labels: Count = 20_000
    """For one search, beyond one for each arc and function. Past that it favours fast routes."""


class ColumnGenerationParameters(Record):
    master: MasterParameters = MasterParameters()
    rounding: RoundingParameters = RoundingParameters()
    pricing: PricingParameters = PricingParameters()


THOROUGH = ColumnGenerationParameters()
QUICK = ColumnGenerationParameters(
    master=MasterParameters(gap=0.01, rounds=12, sweeps=8, labels=1_000_000),
    rounding=RoundingParameters(
        diversifications=0, moves_per_column=4, moves=3000, shared_moves=300, exact_batch=0
    ),
)
"""For a batch that is one of many."""
