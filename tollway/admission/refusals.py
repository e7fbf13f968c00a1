"""Why a request was refused, with the numbers."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tollway.admission.batch import Batch, Packing
from tollway.admission.compiled import compiled
from tollway.admission.placement import Placement
from tollway.topology.arrays import Floats, Ints


class Refusal(NamedTuple):
    reason: str
    detail: str
    acceptable_payment: float | None
    """The least payment, in hundredths, at which it would have been admitted, if any would do."""


def round_up_payment(threshold: Floats) -> Floats:
    """The next hundredth above the payment that breaks even."""
    return np.floor(threshold * (100 + 1e-9) + 1 + 1e-6) / 100


class Refusals:
    """Explains the refusals in a batch of single functions. `offered` has the policy's prices."""

    def __init__(self, batch: Batch, offered: Batch, placement: Placement) -> None:
        self._batch, self._offered = batch, offered
        rows = np.flatnonzero(placement.admitted)
        winners, sites = offered.only(rows).unconstrained_bins(), placement.datacenter[rows, 0]
        left = winners.after(Packing(sites, placement.new[rows, 0]))
        self._free, self._entry = left.free, left.entry_cost
        self._true_entry = replace(left, instantiation_cost=batch.instantiation_cost).entry_cost
        # A better offer could also have taken the place of the least profitable winner.
        self._entry_or_outbid = self._entry.copy()
        earned = winners.profit[np.arange(len(rows)), sites]
        np.minimum.at(self._entry_or_outbid, (winners.function, sites), earned)

    def explain(self, rows: Ints) -> Iterator[tuple[str, str, float | None]]:
        """The fields of a `Refusal` for each row. Worded a column at a time, for huge batches."""
        batch = self._batch.only(rows)
        offered = batch if self._offered is self._batch else self._offered.only(rows)
        outbidding, _ = _best(offered, self._entry_or_outbid)
        threshold = round_up_payment(batch.revenue - np.minimum(outbidding, 0))
        reasons, details = np.empty((2, len(rows)), object)
        open_rows = np.ones(len(rows), np.bool_)
        for applies, reason, template, *values in self._cases(batch, offered):
            if (chosen := applies & open_rows).any():
                open_rows &= ~chosen
                fields = zip(*(value[chosen].tolist() for value in values), strict=True)
                reasons[chosen], details[chosen] = reason, list(map(template.__mod__, fields))
        payments = threshold.astype(object)
        payments[np.isinf(threshold) | (reasons == "not_chosen")] = None
        return zip(reasons.tolist(), details.tolist(), payments.tolist(), strict=True)

    def _cases(self, batch: Batch, offered: Batch) -> Iterator[tuple[Any, ...]]:
        """Where it applies, the reason, the sentence and its values. The first to apply holds."""
        network, function, revenue = batch.network, batch.requests.function, batch.revenue
        profit, site = _best(batch, np.zeros_like(self._entry))
        sites = np.array(network.datacenter_names, object)
        if (unreachable := np.isinf(profit)).any():
            switches = np.array(network.switch_names, object)
            yield (
                unreachable, "unreachable",
                f"%s runs in %d of {len(sites)} data centres, "
                "and no path from %s to %s passes one of them.",
                np.array(network.function_names, object)[function],
                np.isfinite(network.processing_cost).sum(axis=1)[function],
                switches[batch.requests.source], switches[batch.requests.destination],
            )  # fmt: skip
        yield (
            profit <= 0, "unprofitable",
            "It pays %.2f, but costs %.2f to run at %s, the cheapest data centre for it.",
            revenue, revenue - profit, sites[site],
        )  # fmt: skip
        open_profit, open_site = _best(batch, self._true_entry)
        priced = open_profit if offered is batch else _best(offered, self._entry)[0]
        yield (
            priced > 0, "not_chosen",
            "The algorithm left it out, though it would earn %.2f at %s.",
            open_profit, sites[open_site],
        )  # fmt: skip
        yield (
            open_profit > 0, "below_price",
            "It would earn %.2f at %s, but the capacity that it would hold is priced at %.2f.",
            open_profit, sites[open_site], open_profit - np.where(open_profit > 0, priced, 0),
        )  # fmt: skip
        creation = self._true_entry[function, site]
        yield (
            np.isfinite(creation), "unprofitable",
            "It pays %.2f, but costs %.2f to run at %s, and %.2f for a new instance "
            "as none is idle.",
            revenue, revenue - profit, sites[site], creation,
        )  # fmt: skip
        free = np.array([f"{room:g}" for room in self._free * network.size_unit], object)
        size = np.array([f"{ghz:g}" for ghz in network.size_ghz], object)
        yield (
            np.isinf(creation), "no_capacity",
            "It would earn %.2f at %s, which has no idle instance and %s of the %s GHz "
            "that a new one needs; no data centre with room pays.",
            profit, sites[site], free[site], size[function],
        )  # fmt: skip


def _best(batch: Batch, entry: Floats) -> tuple[Floats, Ints]:
    return _best_choices(batch.profit, batch.requests.function, entry)


@compiled("f8[:,::1], i8[::1], f8[:,::1]")
def _best_choices(profit: Floats, function: Ints, entry: Floats) -> tuple[Floats, Ints]:
    """Each row's highest profit after paying `entry[function, datacenter]`, and where it is."""
    values, sites = np.empty(len(function)), np.empty(len(function), np.int64)
    for row in range(len(function)):
        earned, paid, best, best_site = profit[row], entry[function[row]], -np.inf, 0
        for site in range(len(earned)):
            value = earned[site] - paid[site]
            best_site = site if value > best else best_site
            best = max(best, value)
        values[row], sites[row] = best, best_site
    return values, sites
