"""Random requests for a scenario."""

from dataclasses import replace
from math import floor, log10
from pathlib import Path

import numpy as np

from tollway.admission.profit import revenue
from tollway.admission.requests import MAX_BANDWIDTH, MAX_SLOT, NONE, Requests
from tollway.errors import InputError, unknown
from tollway.formats.demand_matrices import DemandMatrix, load_demand_matrices
from tollway.formats.requests.table import MAX_REQUESTS
from tollway.simulation.workload_draws import WorkloadDraws, WorkloadSettings
from tollway.simulation.workload_endpoints import Endpoints
from tollway.topology.arrays import Bools, Floats, Ints
from tollway.topology.network import Network
from tollway.topology.scenario import MAX_NUMBER, Scenario

__all__ = ["MAX_REQUESTS", "PATTERNS", "WorkloadSettings", "make_workload"]

PATTERNS = ("steady", "drift", "daily", "bursts", "hotspots", "rich-bursts", "payment-cycle")
_HUGE = 1e12
_CELLS_AT_ONCE = 2_000_000


def make_workload(
    scenario: Scenario,
    *,
    requests: int | None = None,
    slots: int | None = None,
    pattern: str = "steady",
    seed: int = 0,
    settings: WorkloadSettings | None = None,
    matrices: str | Path | list[DemandMatrix] | None = None,
) -> Requests:
    """One batch of `requests` requests, or the arrivals of `slots` slots.

    `matrices` is a folder or an archive of SNDlib demand matrices, which then set the endpoints and
    scale the arrivals.

    >>> from tollway.topology.generate import generate
    >>> len(make_workload(generate(50), requests=200))
    200
    """
    _check_arguments(requests, slots, pattern, seed)
    draws = WorkloadDraws(settings or WorkloadSettings(), pattern, seed)
    if isinstance(matrices, list):
        series, matrices = matrices, "matrices"
    else:
        needed = matrices_needed(slots, draws.settings)
        series = [] if matrices is None else load_demand_matrices(matrices, scenario, needed)
    endpoints = Endpoints(scenario, draws)
    series = [endpoints.between_hosts(matrix) for matrix in series]
    if series and not any(len(matrix.values) for matrix in series):
        raise InputError(f"{matrices}: the matrices of these slots hold no demands between hosts")
    counts = np.array([requests]) if slots is None else _arrivals(draws, slots, series)
    if (count := int(counts.sum())) > MAX_REQUESTS:
        raise InputError(f"{count:,} requests are more than the limit of {MAX_REQUESTS:,}")
    slot = np.repeat(np.arange(len(counts)), counts)
    source, destination, details = endpoints.draw(slot, series)
    chain = _chains(scenario, draws, slot)
    bandwidth = _rounded(draws.amounts("bandwidth", count), *draws.settings.bandwidth)
    drawn = Requests.from_columns(
        source=source,
        destination=destination,
        chain=chain,
        bandwidth=bandwidth,
        reply_bandwidth=_replies(draws, bandwidth),
        apart=_apart(draws, chain),
        duration=draws.counts("duration", count),
        slot=slot,
        details=details,
        max_delay=_delay_bounds(scenario, draws, source, destination, chain),
    )
    return _with_payments(scenario, draws, drawn)


def matrices_needed(slots: int | None, settings: WorkloadSettings) -> int:
    return -(-(slots or 1) // settings.matrix_slots)


def _check_arguments(requests: int | None, slots: int | None, pattern: str, seed: int) -> None:
    if (requests is None) == (slots is None):
        raise InputError("give either requests, for one batch, or slots, for a run over time")
    if requests is not None and not 0 <= requests <= MAX_REQUESTS:
        raise InputError(f"requests: should be between 0 and {MAX_REQUESTS:,}, not {requests}")
    if slots is not None and not 1 <= slots <= MAX_SLOT:
        raise InputError(f"slots: should be between 1 and {MAX_SLOT:,}, not {slots}")
    if pattern not in PATTERNS:
        raise InputError(unknown("pattern", pattern, PATTERNS))
    if seed < 0:
        raise InputError(f"seed: should be 0 or more, not {seed}")


def _rounded(values: Floats, low: float, high: float) -> Floats:
    """Four digits are enough, and make files that people can read."""
    decimals = min(max(0, 3 - floor(log10(high))), 300)
    return np.clip(values.round(decimals), low, high)


def _replies(draws: WorkloadDraws, bandwidth: Floats) -> Floats | float:
    if not (ratio := draws.settings.reply_ratio) or not ratio[1]:
        return 0.0
    most = min(ratio[1] * draws.settings.bandwidth[1], MAX_BANDWIDTH)
    return _rounded(bandwidth * draws.amounts("reply_ratio", len(bandwidth)), 0, most)


def _apart(draws: WorkloadDraws, chain: Ints) -> Bools | bool:
    if not (share := draws.settings.apart_share) or chain.shape[1] == 1:
        return False
    return np.asarray((draws.shares("apart", len(chain)) < share) & (chain[:, 1] != NONE))


def _arrivals(draws: WorkloadDraws, slots: int, series: list[DemandMatrix]) -> Ints:
    settings = draws.settings
    load = np.ones(slots)
    if draws.pattern == "daily":
        load += settings.swing * np.sin(2 * np.pi * np.arange(slots) / settings.period)
    elif draws.pattern in ("bursts", "rich-bursts"):
        load[draws.bursting(slots)] = settings.burst_height
    if series:
        totals = np.array([matrix.values.sum() for matrix in series])
        load *= totals[np.arange(slots) // settings.matrix_slots] / totals[totals > 0][0]
    # A slot that is far beyond the limit is cut here, so that the sum cannot overflow.
    if settings.rate is not None:
        return np.asarray(draws.stream("poisson").poisson(np.minimum(settings.rate * load, _HUGE)))
    # Rounding at random keeps the mean, even at less than one request a slot.
    expected = np.minimum(draws.counts("arrivals", slots) * load, _HUGE)
    return np.floor(expected + draws.shares("rounding", slots)).astype(np.int64)


def _with_payments(scenario: Scenario, draws: WorkloadDraws, requests: Requests) -> Requests:
    """Where every factor is 1 by design, no payment is stated and the scenario's prices hold."""
    settings, slot, spread = draws.settings, requests.slot, draws.settings.payment_spread
    if draws.pattern == "rich-bursts":
        bursting = draws.bursting(int(slot.max(initial=0)) + 1)
        factor = np.where(bursting[slot], settings.payment_factor, 1.0)
    elif draws.pattern == "payment-cycle":
        height = (1 - np.cos(2 * np.pi * slot / settings.period)) / 2
        factor = 1 + (settings.payment_factor - 1) * height
    elif spread:
        factor = np.ones(len(slot))
    else:
        return requests
    factor *= draws.stream("payment").lognormal(-(spread**2) / 2, spread, len(slot))
    payment = np.minimum(revenue(Network(scenario), requests) * factor, MAX_NUMBER)
    # Six digits make files that people can read.
    scale = 10 ** (5 - np.floor(np.log10(np.maximum(payment, 1e-15))).clip(max=5))
    return replace(requests, payment=np.rint(payment * scale) / scale)


def _chains(scenario: Scenario, draws: WorkloadDraws, slot: Ints) -> Ints:
    """No function appears twice in a chain. `drift` chooses only the first."""
    offered = _functions(scenario, draws.settings)
    count, longest = len(slot), draws.settings.chain_length[1]
    if longest > len(offered):
        raise InputError(f"chain_length: at most {len(offered)}, the number of functions")
    picks = np.empty((count, longest), np.int64)
    picks[:, 0] = _first_functions(draws, slot, len(offered))
    for position in range(1, longest):
        pick = draws.below(f"function/{position}", count, len(offered) - position)
        for taken in np.sort(picks[:, :position], axis=1).T:
            pick += pick >= taken
        picks[:, position] = pick
    lengths = draws.counts("chain_length", count)
    chains = np.where(np.arange(longest) < lengths[:, None], offered[picks], NONE)
    return chains[:, : lengths.max(initial=1)]


def _functions(scenario: Scenario, settings: WorkloadSettings) -> Ints:
    index = {function.name: number for number, function in enumerate(scenario.functions)}
    for name in settings.function_names:
        if name not in index:
            raise InputError(f"function_names: {unknown('function', name, index)}")
    return np.unique([index[name] for name in settings.function_names or index])


def _first_functions(draws: WorkloadDraws, slot: Ints, choices: int) -> Ints:
    count = len(slot)
    if draws.pattern != "drift":
        return draws.below("function", count, choices)
    favourite = draws.favourites(slot, choices)
    other = (favourite + 1 + draws.below("function", count, choices - 1)) % choices
    return np.where(draws.shares("favoured", count) < draws.settings.share, favourite, other)


def _delay_bounds(
    scenario: Scenario, draws: WorkloadDraws, source: Ints, destination: Ints, chain: Ints
) -> Floats:
    """A multiple of the least delay through one data centre that offers the whole chain.

    A request that no single data centre can serve gets no bound.
    """
    if draws.settings.delay_slack is None:
        return np.full(len(source), np.inf)
    network = Network(scenario)
    if not network.arc_delay.any() and not network.function_delay.any():
        raise InputError("delay_slack: no link of the scenario has a delay")
    delays = network.distances(network.arc_delay, network.datacenter_switch)[0].T.copy()
    # The extra row is where the padding of a short chain points.
    barred = np.pad(np.isinf(network.processing_cost), ((0, 1), (0, 0)))
    fastest = np.empty(len(source))
    step = _CELLS_AT_ONCE // len(scenario.datacenters)
    for start in range(0, len(source), step):
        rows = slice(start, start + step)
        through = delays[source[rows]] + delays[destination[rows]]
        through[barred[chain[rows]].any(axis=1)] = np.inf
        fastest[rows] = through.min(axis=1) + network.chain_delay(chain[rows])
    served = np.isfinite(fastest)
    bounds = np.where(served, fastest, 0) * draws.amounts("delay_slack", len(source))
    return np.where(served, np.minimum(np.ceil(bounds * 1e4) / 1e4, MAX_NUMBER), np.inf)
