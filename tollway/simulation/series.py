"""What happened in each slot: acceptance, reasons, money, utilisation and delay.

Money counts in the slot in which it is booked, which for a request is that of its admission.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from tollway.admission.billing import Accounts
from tollway.topology.units import UNLIMITED

if TYPE_CHECKING:
    from tollway.admission.decisions import Decisions
    from tollway.admission.events import Step
    from tollway.admission.ledger import Ledger

Measures = dict[str, float]
Series = dict[str, NDArray[Any]]
"""A column for each measure, with a row for each slot."""

REASONS = (
    "unprofitable", "below_price", "no_capacity", "no_bandwidth", "delay", "unreachable",
    "not_chosen",
)  # fmt: skip
MONEY = ("profit", *Accounts._fields)
REFUSALS = tuple(f"refused_{reason}" for reason in REASONS)
COUNTS = ("arrived", "admitted", *REFUSALS, "migrations", "releases")
MEANS = ("acceptance", "delay")
"""Over the slot's requests; NaN if it has none, or if no delay is known."""
LEVELS = (
    "running", "live_instances", "idle_instances", "utilisation", "link_utilisation", "shares",
    "resource_utilisation",
)  # fmt: skip
"""As they are at the end of the slot."""
OUTAGES = ("reroutes", "interruptions", "interrupted_slots", "lost_profit")
"""What faults cause. The last two hold for each slot until the next event."""
COLUMNS = ("slot", *MONEY[:-1], *COUNTS, *MEANS, *LEVELS[:5], "idle_cost", *OUTAGES, *LEVELS[5:])
"""Later columns go at the end, for programs that read them by position."""
_WHOLE = ("slot", *COUNTS, *LEVELS[:3], *OUTAGES[:3])
_LASTING = (*LEVELS, *OUTAGES[2:])


def measure_slot(
    before: "Ledger", after: "Ledger", steps: "Sequence[Step]", decisions: "Decisions | None"
) -> Measures:
    """`before` is the ledger as the previous slot left it."""
    money = np.subtract((after.profit, *after.accounts), (before.profit, *before.accounts))
    measures = dict.fromkeys(COLUMNS, 0.0) | dict.fromkeys(MEANS, np.nan)
    measures |= dict(zip(MONEY, money.tolist(), strict=True)) | _levels(after)
    for step in steps:
        measures["migrations"] += step.total("migrate")
        measures["releases"] += step.total("release")
    measures |= measure_outages(before, after, steps)
    if decisions:
        measures |= _of_decisions(decisions)
    measures["slot"] = after.slot
    return {name: int(value) if name in _WHOLE else value for name, value in measures.items()}


def measure_outages(before: "Ledger", after: "Ledger", steps: "Sequence[Step]") -> Measures:
    """A request that is repaired within its slot is served in it, and so is not interrupted."""
    measures = dict.fromkeys(OUTAGES, 0.0)
    measures["reroutes"] = sum(step.total("reroute") for step in steps)
    if (waiting := after.running.interrupted).any():
        earlier = before.running.requests.id[before.running.interrupted]
        measures["interruptions"] = len(set(after.running.requests.id[waiting]) - set(earlier))
        measures["interrupted_slots"] = int(waiting.sum())
        measures["lost_profit"] = float(after.running.profit_per_slot[waiting].sum())
    return measures


def _levels(ledger: "Ledger") -> Measures:
    network = ledger.network
    serving = (network.size.astype(np.float64) @ ledger.live).sum()
    limited = (network.channel_capacity > 0) & (network.channel_capacity < UNLIMITED)
    shares = ledger.channel_load[limited] / network.channel_capacity[limited]
    is_stated, held = (
        network.room[1:] < UNLIMITED,
        network.footprint[1:].astype(float) @ ledger.live,
    )
    whole = network.room[1:].sum(axis=1, where=is_stated, dtype=np.float64)
    resources = held.sum(axis=1, where=is_stated) / np.maximum(whole, 1)
    return {
        "running": len(ledger.running),
        "live_instances": ledger.live.sum(),
        "idle_instances": ledger.idle.sum(),
        "utilisation": float(serving / max(network.capacity.sum(), 1)),
        "link_utilisation": float(shares.mean()) if len(shares) else np.nan,
        "shares": float(ledger.shares.sum()),
        "resource_utilisation": float(resources.max()) if len(resources) else np.nan,
    }


def _of_decisions(decisions: "Decisions") -> Measures:
    network, admitted = decisions.batch.network, decisions.admitted
    reasons = decisions.reasons()
    bookings = admitted.bookings(network, placement_only=True) if network.has_delays else ()
    delays = [network.delay(booking.route, booking.functions) for booking in bookings]
    return {
        "arrived": len(decisions),
        "admitted": len(admitted),
        "acceptance": len(admitted) / len(decisions),
        "delay": sum(delays) / len(delays) if delays else np.nan,
        **{f"refused_{reason}": reasons[reason] for reason in REASONS},
    }


def as_series(rows: list[Measures], slots: int) -> Series:
    """A slot that has no row had no event, and so kept the levels of the one before."""
    measured = np.array([row["slot"] for row in rows], np.int64)
    latest = np.searchsorted(measured, np.arange(slots), side="right") - 1
    has_row = measured[latest] == np.arange(slots)
    series: Series = {"slot": np.arange(slots)}
    for name in COLUMNS[1:]:
        values = np.array([row[name] for row in rows], np.int64 if name in _WHOLE else np.float64)
        otherwise = np.nan if name in MEANS else 0
        series[name] = np.where(has_row | (name in _LASTING), values[latest], otherwise)
    return series


def totals(series: Series) -> dict[str, float | None]:
    """A run as a whole: sums of money and counts, and means over requests or over slots."""
    values = {name: series[name].sum().item() for name in (*MONEY, *COUNTS, *OUTAGES)}
    values["earned"] = values["profit"] - values["lost_profit"]
    # Faults make a run go on after its last arrival. The emptying network would lower the means.
    slots = np.flatnonzero(series["arrived"]).max(initial=0) + 1
    values |= {name: series[name][:slots].mean().item() for name in LEVELS}
    delays = np.nansum(series["delay"] * series["admitted"]).item()
    values["acceptance"] = values["admitted"] / values["arrived"] if values["arrived"] else None
    values["delay"] = None if np.isnan(series["delay"]).all() else delays / values["admitted"]
    return {name: value if value == value else None for name, value in values.items()}
