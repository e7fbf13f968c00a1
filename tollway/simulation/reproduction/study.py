"""Run the paper's experiments, and arrange the results for comparison seed by seed."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from tollway.simulation.reproduction.design import Costs, Design, figure_grids, idle_cost_grid
from tollway.simulation.sweep.runner import Runner, require_success
from tollway.simulation.sweep.trial import Row
from tollway.topology.arrays import Floats

_ACROSS = {1: "requests", 2: "nodes", 3: "nodes", 4: "threshold"}

DesiredState = dict[int, list[Row]]
"""The runs behind each figure, by its number."""


@dataclass(frozen=True)
class Study:
    design: Design
    first_seed: int
    tables: DesiredState
    by_costs: dict[Costs, DesiredState]
    by_idle_cost: dict[float, DesiredState]
    runs: int
    computed: int


def run_study(design: Design, first_seed: int, runner: Runner) -> Study:
    all_costs = [Costs(), *design.other_costs]
    parts = [figure_grids(design, first_seed, Costs(), with_ours=True)]
    parts += [figure_grids(design.for_costs, first_seed, costs, False) for costs in all_costs]
    parts += [[(3, idle_cost_grid(design, first_seed, cost))] for cost in design.idle_costs]
    grids = [grid for part in parts for _, grid in part]
    results, computed = runner.run(grids)
    require_success([row for rows in results for row in rows])
    in_order = iter(results)
    tables: list[DesiredState] = [defaultdict(list) for _ in parts]
    for part, table in zip(parts, tables, strict=True):
        for figure, _ in part:
            table[figure] += next(in_order)
    runs = len({trial for grid in grids for _, trial in grid.runs})
    by_costs = dict(zip(all_costs, tables[1 : 1 + len(all_costs)], strict=True))
    by_idle_cost = dict(zip(design.idle_costs, tables[1 + len(all_costs) :], strict=True))
    return Study(design, first_seed, tables[0], by_costs, by_idle_cost, runs, computed)


class Curves:
    """One figure's results, on one workload if it has two, as `[point, seed]` tables."""

    def __init__(self, tables: DesiredState, figure: int, pattern: str | None = None) -> None:
        rows = [row for row in tables[figure] if row.get("pattern", pattern) == pattern]
        self.across = _ACROSS[figure]
        self.points: list[int] = sorted({row[self.across] for row in rows if self.across in row})
        self.seeds: list[int] = sorted({row["seed"] for row in rows})
        # A method that the horizontal axis does not affect has one run for all of its points.
        self._rows = {
            (row.get("policy") or row["algorithm"], point, row["seed"]): row
            for row in rows
            for point in ([row[self.across]] if self.across in row else self.points)
        }
        self.methods: list[str] = list(dict.fromkeys(method for method, _, _ in self._rows))

    def of(self, method: str, result: str = "profit") -> Floats:
        values = [
            [self._rows[method, point, seed][result] for seed in self.seeds]
            for point in self.points
        ]
        return np.array(values, np.float64)

    def gain(self, method: str, over: str, result: str = "profit") -> Floats:
        """In percent, between runs on the same network and requests."""
        base = self.of(over, result)
        # Rounded, since equal answers can differ by the order in which their profits were summed.
        return np.round(100 * (self.of(method, result) - base) / np.maximum(base, 1e-9), 9)

    def share_of_optimum(self, method: str) -> Floats:
        """In percent. Where `ilp` proved no optimum, its upper bound stands in."""
        return 100 * self.of(method) / np.maximum(self.of("ilp", "bound"), 1e-9)

    def adjustment_frequency(self) -> Floats:
        return self.of("online", "adjustments") / self.of("online", "slots")
