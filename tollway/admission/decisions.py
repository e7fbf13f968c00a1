"""The decisions on one batch."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from tollway.admission.batch import Batch
from tollway.admission.events import placements
from tollway.admission.placement import Placement
from tollway.admission.refusals import Refusals
from tollway.admission.running import Running
from tollway.topology.arrays import Floats, Ints

Decision = dict[str, Any]
_ROWS_AT_ONCE = 4096


@dataclass(frozen=True, eq=False)
class Decisions:
    """Iterating gives a decision for each request, in input order. They are worded on demand."""

    batch: Batch
    offered: Batch
    placement: Placement
    admitted: Running
    profit: Floats
    """Of each admitted request."""
    bound: float | None
    optimal: bool | None

    def __len__(self) -> int:
        return len(self.batch.requests)

    def __iter__(self) -> Iterator[Decision]:
        sources = self._refusals(), self._admissions()
        return map(next, map(sources.__getitem__, self.placement.admitted.tolist()))

    def _admissions(self) -> Iterator[Decision]:
        network, new = self.batch.network, self.placement.new[self.placement.admitted].tolist()
        flows = self.admitted.flows(network)
        for flow, earned, created in zip(flows, self.profit.tolist(), new, strict=True):
            assert flow.route is not None
            yield {
                "id": flow.id,
                "admitted": True,
                "profit": earned,
                "reason": None,
                "placements": placements(network, flow, created),
                "path": network.path_names(flow.route, flow.datacenters),
            }

    def _explainer(self) -> Callable[[Ints], Iterator[tuple[str, str, float | None]]]:
        if not self.batch.needs_routing:
            return Refusals(self.batch, self.offered, self.placement).explain
        from tollway.admission.solvers.routed.refusals import RouteRefusals

        return RouteRefusals(self.batch, self.offered, self.placement).explain

    def _refusals(self) -> Iterator[Decision]:
        explain = self._explainer()
        refused = np.flatnonzero(~self.placement.admitted)
        for start in range(0, len(refused), _ROWS_AT_ONCE):
            rows = refused[start : start + _ROWS_AT_ONCE]
            explained = zip(self.batch.requests.id[rows].tolist(), explain(rows), strict=True)
            for name, (reason, detail, payment) in explained:
                yield {
                    "id": name,
                    "admitted": False,
                    "profit": 0.0,
                    "reason": reason,
                    "placements": [],
                    "path": [],
                    "detail": detail,
                    "acceptable_payment": payment,
                }
