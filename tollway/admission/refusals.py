"""Why a request was refused, with the numbers."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tollway.admission.batch import Batch, Packing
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
        packing = Packing(placement.datacenter[:, 0], placement.new[:, 0])
        left = batch.unconstrained_bins().after(packing)
        self._free, self._true_entry = left.free, left.entry_cost
        self._entry = replace(left, instantiation_cost=offered.instantiation_cost).entry_cost
        rows = np.flatnonzero(placement.admitted)
        function, site = left.function[rows], packing.datacenter[rows]
        # A better offer could also have taken the place of the least profitable winner.
        self._entry_or_outbid = self._entry.copy()
        np.minimum.at(self._entry_or_outbid, (function, site), offered.profit[rows, site])

    def explain(self, rows: Ints) -> Iterator[Refusal]:
        batch, index = self._batch, np.arange(len(rows))
        function, revenue = batch.requests.chain[rows, 0], batch.revenue[rows]
        profit, priced = batch.profit[rows], self._offered.profit[rows]
        best_site = profit.argmax(axis=1)
        with_room = profit - self._true_entry[function]
        open_site = with_room.argmax(axis=1)
        threshold = revenue - (priced - self._entry_or_outbid[function]).max(axis=1)
        columns = (
            rows, function, revenue, best_site, profit[index, best_site], open_site,
            with_room[index, open_site], (priced - self._entry[function]).max(axis=1),
            round_up_payment(np.maximum(threshold, revenue)),
        )  # fmt: skip
        for *facts, payment in zip(*(column.tolist() for column in columns), strict=True):
            reason, detail = self._describe(*facts)
            possible = payment < np.inf and reason != "not_chosen"
            yield Refusal(reason, detail, payment if possible else None)

    def _describe(
        self,
        row: int,
        function: int,
        revenue: float,
        best_site: int,
        best_profit: float,
        open_site: int,
        open_profit: float,
        priced_profit: float,
    ) -> tuple[str, str]:
        network = self._batch.network
        names = network.datacenter_names
        if best_profit == -np.inf:
            return "unreachable", self._unreachable(row, function)
        if best_profit <= 0:
            return "unprofitable", (
                f"It pays {revenue:.2f}, but costs {revenue - best_profit:.2f} to run "
                f"at {names[best_site]}, the cheapest data centre for it."
            )
        if priced_profit > 0:
            return "not_chosen", (
                f"The algorithm left it out, though it would earn {open_profit:.2f} "
                f"at {names[open_site]}."
            )
        if open_profit > 0:
            return "below_price", (
                f"It would earn {open_profit:.2f} at {names[open_site]}, but the capacity that it "
                f"would hold is priced at {open_profit - priced_profit:.2f} or more."
            )
        creation = self._true_entry.item(function, best_site)
        if creation < np.inf:
            return "unprofitable", (
                f"It pays {revenue:.2f}, but costs {revenue - best_profit:.2f} to run at "
                f"{names[best_site]}, and {creation:.2f} for a new instance as none is idle."
            )
        return "no_capacity", (
            f"It would earn {best_profit:.2f} at {names[best_site]}, which has no idle instance "
            f"and {self._free.item(best_site) * network.size_unit:g} of the "
            f"{network.size_ghz.item(function):g} GHz that a new one needs; "
            "no data centre with room pays."
        )

    def _unreachable(self, row: int, function: int) -> str:
        network, requests = self._batch.network, self._batch.requests
        offering = int(np.isfinite(network.processing_cost[function]).sum())
        return (
            f"{network.function_names[function]} runs in {offering} of "
            f"{len(network.datacenter_names)} data centres, and no path from "
            f"{network.switch_names[requests.source[row]]} to "
            f"{network.switch_names[requests.destination[row]]} passes one of them."
        )
