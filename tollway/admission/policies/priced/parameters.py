"""The tuning of `priced`. No value is in slots or in money, so neither unit matters.

Time is counted in periods, whose length follows from the demand (`history.period_length`).
"""

from tollway.admission.settings import Count, Factor, Share
from tollway.topology.scenario import Record


class PricedParameters(Record):
    # What is remembered
    periods_per_duration: Count = 4
    """Enough to see how prices change while a typical request runs."""
    remembered_periods: Count = 96
    """A cycle that is longer than this is slow enough to follow without a forecast."""
    newest_rows: Count = 2000
    """Of the latest period; the n-th latest keeps an n-th. It limits time and memory."""
    oldest_rows: Count = 64
    """Of any period. A sample path takes about this many from each."""
    pending_rows: Count = 64
    """Rows that gather before the long history is rewritten."""
    outliers: Share = 0.01
    """The largest durations and profits, which count only as much as the next largest."""
    suspect_margin: Factor = 10
    """Times the median. Beside an offer that was taken back, a richer one is not believed."""
    fewest_in_batch: Count = 16
    """Fewer requests than this do not move the prices of their own slot."""

    # The forecast
    tolerance: Share = 0.05
    """Periods that differ by this share are alike, however exactly they are known."""
    novelty: Factor = 3.5
    """The standard deviations at which a difference in demand is taken to be real."""
    sudden: Factor = 30
    """The standard deviations of a change that begins a spell, as a burst does and no cycle."""
    rest_of_spell: Factor = 0.5
    """Half of all spells end within this part of the time that they have lasted."""
    cycle_error: Share = 0.45
    """A cycle is believed if its error is at most this share of that of "as the period before"."""
    cycle_jumps: Count = 3
    """It must have foretold so many jumps. Any burst foretells the two jumps of the next one."""
    recency: Factor = 0.5
    """Among periods that are alike, one of age n has the weight n to the minus this power."""
    trust: Factor = 16
    """Demand is expected to last for at most this many times as long as it has so far."""
    longest_payback: Factor = 60
    """Periods in which a new instance must repay its cost. Longer gains little on steady demand,
    and loses when demand moves on."""
    payback_share: Share = 0.67
    """Of the time in which the mix of functions changes completely: it is partly over already."""

    # The steady-state program
    steady_rows: Count = 4000
    routed_rows: Count = 1500
    """Fewer than `steady_rows`, as each needs a search for its route."""
    routed_share: Share = 0.2
    """Below this share of chains and delay bounds, their routes are not worth the search."""
    smoothing: Share = 0.05
    """Choices within this part of a typical profit share a request, so the dual is smooth."""
    evaluations: Count = 25
    """Each solution starts from the last, so it need not converge alone."""
    extra_instances: Factor = 1
    """Demand must exceed the existing instances by so many before more are worth building."""

    # The look-ahead
    paths: Count = 12
    """Enough for a burst that comes once in five durations to be in one of them."""
    path_periods: Count = 10
    """Two and a half durations. Later prices hardly affect present requests."""
    path_rows: Count = 500
    steps: Count = 18
    first_step: Factor = 0.4
    """An overload of 100% raises a price by this share of a typical profit."""
    last_step: Factor = 0.1
    momentum: Share = 0.6

    # What is charged
    discount: Share = 0.9
    """Of steady-state prices: a request worth just the price beats one that may not come."""
    sensitivity: Factor = 1.0
    """With routes, 10% more occupancy than usual raises a price by about this times 10%."""
    usual_occupancy: Share = 0.85
    """Of what has a price. Requests do not fill it exactly."""
    link_premium: Factor = 0.2
    """What a full link costs beyond its steady price, as a part of a scarce link's mean price."""
    link_blocking: Share = 0.8
    """The premium shrinks by this factor for each request that the link still has room for."""
    horizon_share: Share = 0.65
    """Of the slots before the horizon, in which a new instance must repay its cost. It is not
    busy in all of them, and a forecast can be wrong."""
    horizon_rows: Count = 50
    """With only so many requests seen, that share is halved: a few rich ones may be chance."""
    displacement: Share = 0.1
    """Where capacity is scarce, a new instance displaces one that will be built again. So this
    share of a typical request's surplus is the least that it is charged, up to its cost."""
    blocking: Share = 0.7
    """In a busy network with capacity for n more instances, one more admission blocks a later
    request with about this chance to the power n. Sample paths miss it: they see the future."""
    migration_margin: Factor = 0.3
    """A move must save this share of what its place is priced at, as prices are estimates."""

    # When prices are computed again
    update_periods: Factor = 0.5
    """So that a finer clock does not multiply the work."""
    update_load: Share = 0.04
    """The share of all capacity that has been taken or freed, which outdates a look-ahead."""
    update_arrivals: Count = 256
    """Routed prices are costly. They wait for this many requests, or a quarter more than before."""
    missed_arrivals: Factor = 4
    """A silence in which this many requests were expected is no accident."""


PARAMETERS = PricedParameters()
