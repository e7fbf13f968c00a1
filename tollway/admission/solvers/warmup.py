"""Load the solvers' code before anyone waits for an answer, or times one."""

from functools import cache

from tollway.admission.batch import Batch
from tollway.admission.compiled import interpret_kernels, load_kernels
from tollway.admission.ledger import Ledger
from tollway.admission.requests import Requests
from tollway.admission.settings import Settings
from tollway.topology.network import Network
from tollway.topology.scenario import Scenario

_SMALL_BATCH = 25
_SMALL_TABLE = 2000  # requests × data centres, or × arcs where they are routed


def load_solvers(batch: Batch | None = None) -> None:
    """Load the kernels that `batch`, or by default any batch, may need. A small one needs none."""
    if batch is not None and _is_small(batch) and interpret_kernels() and _is_easy(batch):
        return
    _load_assignment()
    if batch is None or batch.needs_routing:
        _load_routed()


def _is_small(batch: Batch) -> bool:
    places = len(batch.arc_free) if batch.needs_routing else len(batch.free)
    return len(batch.requests) <= _SMALL_BATCH and len(batch.requests) * places <= _SMALL_TABLE


def _is_easy(batch: Batch) -> bool:
    """Routed requests that compete take seconds without the compiler, however few they are."""
    if not batch.needs_routing:
        return True
    from tollway.admission.solvers.routed.column_generation import is_uncontested

    return is_uncontested(batch)


@cache
def _load_assignment() -> None:
    from tollway.admission.solvers.assignment.auction import pack_by_auction
    from tollway.admission.solvers.assignment.greedy import pack_greedily
    from tollway.admission.solvers.assignment.lagrangian import lagrangian_bound
    from tollway.admission.solvers.assignment.parameters import DEFAULTS
    from tollway.admission.solvers.assignment.reconfiguration import reconfigure

    load_kernels()
    bins = _example().unconstrained_bins()
    pack_by_auction(bins)
    pack_greedily(bins)
    reconfigure(
        bins, lagrangian_bound(bins, bins.entry_cost, 0.0, DEFAULTS).in_use, 0.0, 0.0, DEFAULTS
    )


@cache
def _load_routed() -> None:
    from tollway.admission.solvers.routed.master import MasterProblem
    from tollway.admission.solvers.routed.pricing import PricingProblem
    from tollway.admission.solvers.routed.resources import ResourceModel
    from tollway.admission.solvers.routed.rounding import Rounding

    batch = _example()
    master = MasterProblem(PricingProblem(ResourceModel.of(batch)), batch.revenue)
    master.price_columns()
    master.update_duals(1)
    Rounding(master).anneal()


def _example() -> Batch:
    """Two requests, and capacity for one."""
    offer = {"processing_cost": 0, "instantiation_cost": 0}
    datacenter = {"name": "d", "switch": "s", "link_cost": 0, "capacity": 1}
    scenario = Scenario.model_validate(
        {
            "version": 1,
            "prices": {"compute": 1, "bandwidth": 1},
            "functions": [{"name": "f", "size": 1}],
            "switches": [{"name": "s"}],
            "datacenters": [datacenter | {"functions": {"f": offer}}],
        }
    )
    requests = Requests.from_columns(
        source=[0, 0], destination=0, chain=[0, 0], bandwidth=1, duration=1
    )
    return Ledger.opening(Network(scenario)).batch(requests, Settings())
