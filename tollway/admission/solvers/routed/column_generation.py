"""The auction for chains, link capacities and delay bounds."""

from typing import NamedTuple

from tollway.admission.batch import Answer, Batch
from tollway.admission.ledger import Ledger
from tollway.admission.requests import Requests
from tollway.admission.settings import Settings
from tollway.admission.solvers.routed.market import ResourceModel
from tollway.admission.solvers.routed.relaxation import MasterProblem
from tollway.admission.solvers.routed.rounding import Selection
from tollway.admission.solvers.routed.router import PricingProblem
from tollway.topology.network import Network
from tollway.topology.scenario import Scenario


class _Effort(NamedTuple):
    gap: float
    """The share of the bound that is not worth another step."""
    rounds: int
    sweeps: int
    labels: int
    """Search work after which no further round begins. It stands in for a clock."""
    widenings: int
    moves_per_plan: int
    moves: int


_THOROUGH = _Effort(0.001, 40, 10, 10_000_000, 40, 100, 120_000)
_QUICK = _Effort(0.01, 12, 8, 1_000_000, 0, 4, 3_000)
_FEW = 200


def route_auction(batch: Batch) -> Answer:
    """Price links, idle instances and room; round the fractions; improve by local search.

    The prices prove the answer's bound. The same batch always gets the same answer.
    """
    effort, width = _THOROUGH if batch.thorough else _QUICK, batch.requests.chain.shape[1]
    router = PricingProblem(ResourceModel.of(batch))
    relaxation = MasterProblem(router, batch.revenue)
    relaxation.price_columns()
    selection = Selection(router, relaxation, batch.revenue)
    if selection.profit >= relaxation.bound * (1 - 1e-9) or not len(relaxation.share):
        return selection.answer(width)
    relaxation.converge(effort.gap, effort.rounds, effort.sweeps, effort.labels)
    selection = Selection(router, relaxation, batch.revenue)
    selection.fill(0.5)
    if selection.profit < relaxation.bound * (1 - effort.gap):
        selection.widen(effort.widenings * _FEW // max(len(batch.requests), _FEW))
        selection.improve(effort.moves_per_plan, effort.moves)
    selection.fill(0.0)
    return selection.answer(width)


def _compile_loops() -> None:
    """Run every stage once, so that whoever imports this module waits, and no later caller."""
    offer = {"processing_cost": 0, "instantiation_cost": 0}
    site = {"name": "d", "switch": "s", "link_cost": 0, "capacity": 1, "functions": {"f": offer}}
    scenario = Scenario.model_validate(
        {
            "version": 1,
            "prices": {"compute": 1, "bandwidth": 1},
            "functions": [{"name": "f", "size": 1}],
            "switches": [{"name": "s"}],
            "datacenters": [site],
        }
    )
    requests = Requests.from_columns(
        source=[0, 0], destination=0, chain=[0, 0], bandwidth=1, duration=1
    )
    batch = Ledger.opening(Network(scenario)).batch(requests, Settings())
    router = PricingProblem(ResourceModel.of(batch))
    relaxation = MasterProblem(router, batch.revenue)
    relaxation.price_columns()
    relaxation.update_duals(1)
    Selection(router, relaxation, batch.revenue).improve(1, 1)


_compile_loops()
