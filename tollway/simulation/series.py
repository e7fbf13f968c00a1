"""What happened in each slot: acceptance, reasons, money, utilisation and delay.

Money counts in the slot in which it is booked, which for a request is that of its admission.
"""

from collections.abc import Iterable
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
"""Over the slot's requests; NaN if it has none."""
LEVELS = ("running", "live_instances", "idle_instances", "utilisation", "link_utilisation")
"""As they are at the end of the slot."""
COLUMNS = ("slot", *MONEY[:-1], *COUNTS, *MEANS, *LEVELS, "idle_cost")
"""Later columns go at the end, for programs that read them by position."""
_WHOLE = ("slot", *COUNTS, *LEVELS[:3])


def measure_slot(
    before: "Ledger", after: "Ledger", steps: "Iterable[Step]", decisions: "Decisions | None"
) -> Measures:
    """`before` is the ledger as the previous slot left it."""
    money = np.subtract((after.profit, *after.accounts), (before.profit, *before.accounts))
    measures = dict.fromkeys(COLUMNS, 0.0) | dict.fromkeys(MEANS, np.nan)
    measures |= dict(zip(MONEY, money.tolist(), strict=True)) | _levels(after)
    for step in steps:
        measures["migrations"] += step.total("migrate")
        measures["releases"] += step.total("release")
    if decisions:
        measures |= _of_decisions(decisions)
    measures["slot"] = after.slot
    return {name: int(value) if name in _WHOLE else value for name, value in measures.items()}


def _levels(ledger: "Ledger") -> Measures:
    network = ledger.network
    serving = (network.size.astype(np.float64) @ ledger.live).sum()
    limited = (network.arc_capacity > 0) & (network.arc_capacity < UNLIMITED)
    shares = ledger.arc_load[limited] / network.arc_capacity[limited]
    return {
        "running": len(ledger.running),
        "live_instances": ledger.live.sum(),
        "idle_instances": ledger.idle.sum(),
        "utilisation": float(serving / max(network.capacity.sum(), 1)),
        "link_utilisation": float(shares.mean()) if len(shares) else np.nan,
    }


def _of_decisions(decisions: "Decisions") -> Measures:
    network, admitted = decisions.batch.network, decisions.admitted
    reasons = decisions.reasons()
    bookings = admitted.bookings(network, placement_only=True) if network.arc_delay.any() else ()
    delay = sum(network.arc_delay[network.arcs(booking.route)].sum() for booking in bookings)
    return {
        "arrived": len(decisions),
        "admitted": len(admitted),
        "acceptance": len(admitted) / len(decisions),
        "delay": float(delay) / len(admitted) if len(admitted) else np.nan,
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
        series[name] = np.where(has_row | (name in LEVELS), values[latest], otherwise)
    return series


def totals(series: Series) -> dict[str, float | None]:
    """A run as a whole: sums of money and counts, and means over requests or over slots."""
    values = {name: series[name].sum().item() for name in (*MONEY, *COUNTS)}
    values |= {name: series[name].mean().item() for name in LEVELS}
    delays = np.nansum(series["delay"] * series["admitted"]).item()
    values["acceptance"] = values["admitted"] / values["arrived"] if values["arrived"] else None
    values["delay"] = delays / values["admitted"] if values["admitted"] else None
    return {name: value if value == value else None for name, value in values.items()}
