"""The paper's experiments, as sweeps."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from tollway.simulation.sweep.grid import Grid, SweepFile, expand

GREEDIES = ("greedy", "greedy-fill")
BASELINES = ("non-mig", "non-rel", "non-mig-rel")
WORKLOADS = ("steady", "drift")
OURS = ("auction", "priced")
SMALL_NETWORK = 50
LARGE_BATCH = 10_000
THRESHOLD = 300


class Costs(NamedTuple):
    """The two costs to which the paper gives no value."""

    instantiation: str = "5:15"
    migration: float = 0.5


@dataclass(frozen=True)
class Design:
    seeds: int
    slots: int
    requests: tuple[int, ...]
    nodes: tuple[int, ...]
    thresholds: tuple[int, ...]
    time_limit: float
    other_costs: tuple[Costs, ...]
    seeds_for_costs: int
    idle_costs: tuple[float, ...]

    @property
    def for_costs(self) -> "Design":
        """Only the points that the paper's claims name, since each pair of costs repeats them."""
        return replace(
            self,
            seeds=self.seeds_for_costs,
            requests=(self.requests[0], self.requests[-1]),
            nodes=(SMALL_NETWORK, self.nodes[-1]),
            thresholds=(self.thresholds[0], THRESHOLD, self.thresholds[-1]),
        )


FULL = Design(
    seeds=10,
    slots=100,
    requests=tuple(range(200, 2001, 200)),
    nodes=(10, 50, 100, 150, 200, 250),
    thresholds=tuple(range(100, 551, 50)),
    time_limit=20,
    other_costs=(
        Costs("0", 0),
        Costs("1:3"),
        Costs("25:75"),
        Costs(migration=0),
        Costs(migration=2.5),
    ),
    seeds_for_costs=5,
    idle_costs=(0.25, 1, 2.75),  # the last is the mean cost of processing
)
QUICK = Design(
    seeds=3,
    slots=25,
    requests=(200, 1000, 2000),
    nodes=(10, 50, 250),
    thresholds=(100, 300, 550),
    time_limit=3,
    other_costs=(Costs("0", 0),),
    seeds_for_costs=3,
    idle_costs=(1,),
)


def idle_cost_grid(design: Design, first_seed: int, idle_cost: float) -> Grid:
    """The largest network of Figure 3, where an idle instance costs so much in each slot."""
    return expand(
        SweepFile(
            version=1,
            scenario={"nodes": design.nodes[-1], "all_migratable": True, "idle_cost": idle_cost},
            workload={"slots": design.slots, "pattern": WORKLOADS},
            seeds=list(range(first_seed, first_seed + design.seeds_for_costs)),
            policies=("online", *BASELINES),
        )
    )


def figure_grids(
    design: Design, first_seed: int, costs: Costs, with_ours: bool
) -> list[tuple[int, Grid]]:
    """The sweeps behind the figures, each with the number of its figure."""

    def grid(nodes: Any, workload: dict[str, Any], **rest: Any) -> Grid:
        scenario = {
            "instantiation_cost": costs.instantiation,
            "migration_price": costs.migration,
            "all_migratable": True,
            "nodes": nodes,
        }
        seeds = list(range(first_seed, first_seed + design.seeds))
        return expand(
            SweepFile(version=1, scenario=scenario, workload=workload, seeds=seeds, **rest)
        )

    auction, priced = ([name] * with_ours for name in OURS)
    algorithms = ["approx", *GREEDIES, *auction]
    batches, large = {"requests": design.requests}, {"requests": LARGE_BATCH}
    over_time = {"slots": design.slots, "pattern": WORKLOADS}
    limit, thresholds = {"time_limit": design.time_limit}, {"threshold": design.thresholds}
    return [
        (1, grid(SMALL_NETWORK, batches, algorithms=[*algorithms, "ilp"], settings=limit)),
        (2, grid(design.nodes, large, algorithms=algorithms)),
        (3, grid(design.nodes, over_time, policies=["online", *BASELINES, *priced])),
        (4, grid(SMALL_NETWORK, over_time, policies=["online"], settings=thresholds)),
        (4, grid(SMALL_NETWORK, over_time, policies=["non-mig-rel", *priced])),  # these have no σ
    ]
