"""The prices that `priced` charges: how they follow from a forecast, and what a request pays."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from tollway.admission.batch import Batch
from tollway.admission.ledger import Ledger
from tollway.admission.policies.priced.forecast import Forecast, SamplePath
from tollway.admission.policies.priced.history import as_requests, subset, without_outliers
from tollway.admission.policies.priced.lookahead import Candidates, capacity_prices
from tollway.admission.policies.priced.occupancy import price_curve, survival
from tollway.admission.policies.priced.parameters import PARAMETERS
from tollway.admission.policies.priced.steady_state import SteadyState, solve_steady_state
from tollway.admission.profit import revenue
from tollway.admission.requests import NONE, Requests
from tollway.admission.settings import Settings
from tollway.topology.arrays import Floats, Ints
from tollway.topology.network import Network


class BidPrices(NamedTuple):
    capacity_curve: Floats
    """`[period, datacenter]`, for one GHz and slot. The last row holds for all later periods."""
    mean_capacity_price: Floats
    """`[datacenter]`: the curve's mean over a typical duration."""
    charge: Floats
    """`[function, datacenter]`: an instance's price for a slot, with its capacity at that mean."""
    creation_share: Floats
    """`[function, datacenter]`: the part of a new instance's cost that reuse will not repay."""
    arc_charge: Floats
    """`[arc]`, for one Mbps and slot."""
    kept_instances: Floats
    """`[function, datacenter]`: so many are not released."""
    blocking: Floats
    """What a blocked request would have kept, and the base of the chance that one is blocked."""
    access_charge: Floats = np.zeros(0)
    """As `arc_charge`, for data centres' links and hosts' ports."""
    headroom_charge: Floats = np.zeros(())
    """`[function, datacenter]`: the idle cost that the unused part of a new instance will have."""
    survival: Floats = np.zeros(0)
    """`occupancy.survival`, if the prices follow the occupancy and not a look-ahead."""
    typical_bandwidth: Floats = np.ones(())

    @classmethod
    def zero(cls, ledger: Ledger) -> "BidPrices":
        zeros, arcs = np.zeros(ledger.idle.shape), np.zeros(len(ledger.arc_load))
        access = np.zeros(len(ledger.network.access_capacity))
        return cls(zeros[:1], zeros[0], zeros, zeros + 1, arcs, zeros, np.zeros(2), access)

    @property
    def steady(self) -> Floats:
        """`[channel or datacenter]`, for one Mbps or GHz and slot."""
        return np.concatenate([self.arc_charge, self.access_charge, self.mean_capacity_price])

    def of_new(self, instantiation_cost: Floats) -> Floats:
        """What a request is charged for a new instance."""
        return instantiation_cost * self.creation_share + self.headroom_charge


def compute_prices(
    ledger: Ledger, settings: Settings, forecast: Forecast, last: SteadyState
) -> tuple[SteadyState, BidPrices, float]:
    """Return the steady state, the prices, and the arrivals that are expected in a slot."""
    network, duration = ledger.network, float(forecast.duration.mean())
    later = slots_to_horizon(settings, ledger.slot)
    certainty = len(forecast.rows) / (len(forecast.rows) + PARAMETERS.horizon_rows)
    payback = min(forecast.payback(), certainty * PARAMETERS.horizon_share * later + duration)
    # Near the horizon, a request holds its instance for longer than anybody else could want it.
    wanted = min(later / duration, 1.0)
    repaying = max(payback - (1 - wanted) * duration, 0.0)
    row, live, rate = forecast.steady_demand(PARAMETERS.steady_rows)
    requests = as_requests(subset(forecast.rows, row))
    is_routed = np.isfinite(requests.max_delay) | (requests.chain[:, 1:] != NONE).any(axis=1)
    is_mostly_routed = live @ is_routed > PARAMETERS.routed_share * live.sum()
    is_plain = not (network.limits_bandwidth or network.shares_instances or network.resource_names)
    owner, parts = _single_functions(network, requests)
    profit = ledger.batch(parts, settings).profit / parts.duration[:, None]
    if len(row) and (is_mostly_routed or not is_plain):
        from tollway.admission.policies.priced.routed_steady_state import solve_routed_steady_state

        row, routed_live, _ = forecast.steady_demand(PARAMETERS.routed_rows)
        sample = ledger.batch(as_requests(subset(forecast.rows, row)), settings)
        steady = solve_routed_steady_state(ledger, sample, routed_live, payback)
    else:
        steady = solve_steady_state(ledger, profit, parts.function, live[owner], payback, last)

    remaining = np.zeros(0)
    if is_mostly_routed or not is_plain:
        curve = PARAMETERS.discount * steady.capacity_price[None]
        remaining = (
            survival(forecast.duration[row], routed_live, forecast.period)
            if len(row)
            else remaining
        )
    else:
        curve = _look_ahead(ledger, settings, forecast, steady)
    mean_price, size = curve[: PARAMETERS.periods_per_duration].mean(axis=0), network.size_ghz
    room_price = np.outer(size, steady.capacity_price) + steady.resource_price
    share = network.shares(requests.chain, requests.bandwidth)[requests.chain != NONE]
    kept = (profit / share[:, None] - room_price[parts.function]).max(axis=1)  # on a whole instance
    surplus = _mean_surplus(kept * parts.duration, live[owner] * share / parts.duration)
    load = (size @ steady.expected_live).sum() / network.size_unit
    utilisation = min(load / max(network.capacity.sum(dtype=np.float64), 1), 1)
    cost = network.instantiation_cost
    is_scarce = mean_price + steady.resource_price > 0
    uses = _uses_at_peaks(ledger, steady, repaying / duration)
    at_peaks = 1 / (1 + uses)
    if settings.horizon is not None:  # no time follows that could make up for poorer requests
        at_peaks = np.maximum(at_peaks, 1 - _part_of(cost, uses * surplus))
    unrepaid = np.where(
        is_scarce | (steady.instance_price > 0),
        1 - _part_of(cost, steady.instance_price * repaying),
        at_peaks,
    )
    least_share = _part_of(cost, PARAMETERS.displacement * surplus * is_scarce)
    beyond_ghz = wanted * (steady.instance_price + steady.resource_price)
    half_idle = network.idle_cost * network.is_shared[:, None] / 2
    prices = BidPrices(
        capacity_curve=curve,
        mean_capacity_price=mean_price,
        charge=PARAMETERS.discount * beyond_ghz + np.outer(size, mean_price),
        creation_share=np.maximum(unrepaid, least_share),
        arc_charge=PARAMETERS.discount * steady.arc_price,
        kept_instances=_instances_to_keep(steady.expected_live, cost, surplus),
        blocking=np.array([surplus, PARAMETERS.blocking * utilisation]),
        access_charge=PARAMETERS.discount * steady.access_price,
        headroom_charge=half_idle * duration,
        survival=remaining,
        typical_bandwidth=np.array(requests.bandwidth.mean() if len(requests) else 1.0),
    )
    return steady, prices, rate


def slots_to_horizon(settings: Settings, slot: int) -> float:
    """In how many slots after this one requests may arrive."""
    return np.inf if settings.horizon is None else max(settings.horizon - 1 - slot, 0)


def _part_of(cost: Floats, amount: Floats) -> Floats:
    """The part of each cost that `amount` covers."""
    return np.divide(np.minimum(amount, cost), cost, out=np.zeros(cost.shape), where=cost > 0)


def _uses_at_peaks(ledger: Ledger, steady: SteadyState, durations: float) -> Floats:
    """How often one more instance is used in so many durations, where the mean load needs none.

    The load is taken to be normal, with a variance of twice its mean.
    """
    expected = steady.expected_live
    excess = expected - ledger.live - ledger.idle
    score = np.divide(
        excess, np.sqrt(2 * expected), out=np.full(excess.shape, -np.inf), where=expected > 0
    )
    uses: Floats = ndtr(score) * durations
    return uses


def _mean_surplus(surplus: Floats, arrivals: Floats) -> float:
    """What an admitted request keeps after paying for its capacity."""
    pays = surplus > 0
    return (
        float(np.average(without_outliers(surplus[pays]), weights=arrivals[pays]))
        if pays.any()
        else 0.0
    )


def _instances_to_keep(expected: Floats, cost: Floats, surplus: float) -> Floats:
    """The expected number, less a standard deviation for each factor e by which building an
    instance again costs less than refusing a request loses."""
    ratio = np.divide(surplus, cost, out=np.ones(cost.shape), where=(cost > 0) & (cost < surplus))
    return np.where(
        cost > 0, np.rint(np.maximum(expected - np.sqrt(expected) * np.log(ratio), 0)), 0.0
    )


def _look_ahead(
    ledger: Ledger, settings: Settings, forecast: Forecast, steady: SteadyState
) -> Floats:
    slots = PARAMETERS.path_periods * forecast.period
    slots = int(min(slots, 1 + slots_to_horizon(settings, ledger.slot)))
    paths = forecast.sample_paths(ledger.slot, slots)
    is_used = np.zeros(len(forecast.rows), np.bool_)
    for path in paths:
        is_used[path.row] = True
    owner, parts = _single_functions(ledger.network, as_requests(subset(forecast.rows, is_used)))
    profit = ledger.batch(parts, settings).profit / parts.duration[:, None]
    profit -= steady.instance_price[parts.function]
    size = ledger.network.size_ghz[parts.function]
    if len(owner) > is_used.sum():  # here a chain runs whole in one data centre
        starts = np.flatnonzero(np.diff(owner, prepend=-1))
        profit, size = np.add.reduceat(profit, starts), np.add.reduceat(size, starts)
    candidates, number = Candidates(profit, size, forecast.duration[is_used]), is_used.cumsum() - 1
    paths = [SamplePath(number[row], slot, weight) for row, slot, weight in paths]
    return capacity_prices(ledger, candidates, paths, forecast.period, steady.capacity_price)


def _single_functions(network: Network, requests: Requests) -> tuple[Ints, Requests]:
    """A request for each function asked for, with the row that it comes from. Those of a chain
    share its payment and traffic."""
    if not requests.has_chains and not requests.is_plain.any():
        return np.arange(len(requests)), requests
    rows, positions = np.nonzero(requests.chain != NONE)
    function = requests.chain[rows, positions]
    shares = network.shares(requests.chain, requests.bandwidth)
    size = network.size_ghz[function] * shares[rows, positions]
    share = size / np.bincount(rows, size)[rows]
    return rows, Requests.from_columns(
        id="",
        source=requests.source[rows],
        destination=requests.destination[rows],
        chain=function,
        bandwidth=requests.bandwidth[rows] * share,
        reply_bandwidth=requests.reply_bandwidth[rows] * share,
        duration=requests.duration[rows],
        payment=revenue(network, requests)[rows] * share,
    )


class Timing(NamedTuple):
    """Where the present lies on a curve of prices. All is in slots."""

    period: int
    elapsed: int
    """Whole slots since the curve's start."""
    progress: float
    """The part of the present slot that is over. It is lost if nobody takes it, so it is free."""
    later: float
    """`slots_to_horizon`."""

    def held(self, durations: Ints, periods: int) -> Floats:
        """`[duration, period]`: the slots that are paid for. The last period has no end."""
        starts = np.arange(periods + 1.0) * self.period - self.elapsed
        starts[-1] = np.inf
        ends = np.minimum(starts[1:], durations[:, None])
        slots: Floats = np.maximum(ends - np.maximum(starts[:-1], self.progress), 0)
        return slots


_BATCH_FIELDS = [each.name for each in fields(Batch)]


@dataclass(frozen=True, eq=False, kw_only=True)
class PricedBatch(Batch):
    """Its costs hold the mean prices. `profit` has the price of each slot instead, and a premium
    for the last free capacity. For the search for routes, `surcharges` have the difference."""

    prices: BidPrices
    timing: Timing
    premium: float
    routed_curve: Floats | None
    """An `occupancy.price_curve`, which begins with the present slot."""
    typical: int
    """The duration whose mean prices on that curve are in the costs. So they are exact for a lone
    request, also with an algorithm that reads no `surcharges`."""

    @classmethod
    def of(
        cls, batch: Batch, prices: BidPrices, timing: Timing, held: Floats | None
    ) -> "PricedBatch":
        given: dict[str, Any] = {name: getattr(batch, name) for name in _BATCH_FIELDS} | {
            "processing_cost": batch.processing_cost + prices.charge,
            "instantiation_cost": prices.of_new(batch.instantiation_cost),
            "arc_price": prices.arc_charge,
            "access_price": prices.access_charge,
            "rebate": timing.progress * prices.charge,
            "thorough": False,
        }
        premium = 0.0
        if len(prices.capacity_curve) > 1:
            size, (surplus, base) = batch.network.size, prices.blocking.tolist()
            unused = (batch.free + size @ batch.idle).sum(dtype=np.float64) * len(size) / size.sum()
            # Each data centre loses half an instance to rounding.
            premium = surplus * base ** max(unused - len(batch.free) / 2, 1)
        curve, durations = None, batch.requests.duration
        typical = round(durations.sum() / max(len(durations), 1)) or 1
        if held is not None:
            terms = held, prices.survival, float(prices.typical_bandwidth)
            curve = price_curve(batch.capacity(), prices.steady, *terms)
            flat = _paid(curve, prices, timing, np.array([typical]))[0] / typical
            arcs, channels = len(batch.arc_free), len(flat) - len(batch.free)
            given["arc_price"], given["access_price"] = flat[:arcs], flat[arcs:channels]
            dearer = flat[channels:] - prices.mean_capacity_price
            given["processing_cost"] += batch.network.size_ghz[:, None] * dearer
        given |= {"premium": premium, "routed_curve": curve, "typical": typical}
        return cls(**given, prices=prices, timing=timing)

    def surcharges(self, durations: Ints) -> tuple[Floats, Floats] | None:
        if self.routed_curve is None or durations.tolist() in ([], [self.typical]):
            return None
        paid = _paid(
            self.routed_curve, self.prices, self.timing, np.append(durations, self.typical)
        )
        extra = paid[:-1] - np.outer(durations, paid[-1] / self.typical)
        return extra[:, : -len(self.free)], extra[:, -len(self.free) :]

    @cached_property
    def profit(self) -> Floats:
        table, curve = super().profit, self.prices.capacity_curve
        if self.routed_curve is not None:
            durations, index = np.unique(self.requests.duration, return_inverse=True)
            if surcharges := self.surcharges(durations):
                table -= self.network.size_ghz[self.requests.function, None] * surcharges[1][index]
        if len(curve) == 1:
            return table
        (period, _, progress, _), duration = self.timing, self.requests.duration[:, None]
        held = self.timing.held(self.requests.duration, len(curve))
        surcharge = np.einsum("rk,kv->rv", held, curve - self.prices.mean_capacity_price)
        table -= self.network.size_ghz[self.requests.function, None] * surcharge
        table -= self.premium * np.minimum((duration - progress) / period, 1)
        return table


def _paid(curve: Floats, prices: BidPrices, timing: Timing, durations: Ints) -> Floats:
    """`[duration, channel or datacenter]`: for a Mbps or GHz, before the batch's `rebate`."""
    contested = np.minimum(durations, 1 + timing.later).astype(np.int64)
    paid: Floats = timing._replace(elapsed=0).held(contested, len(curve)) @ curve
    paid[:, -len(prices.mean_capacity_price) :] += timing.progress * prices.mean_capacity_price
    return paid
