"""What a generated or imported scenario is drawn from. The defaults are the paper's."""

import re
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field

from tollway.topology.scenario import MAX_FUNCTIONS, MAX_NUMBER, Record


def _as_pair(value: object) -> object:
    """Accept `5`, `"5"` and `"5:15"` as well as `[5, 15]`."""
    if isinstance(value, str):
        value = re.split(r":|\.\.", value)
    ends = list(value) if isinstance(value, list | tuple) else [value]
    if len(ends) not in (1, 2):
        raise ValueError("should be one number, or a range such as 5:15")
    return ends[0], ends[-1]


def _in_order(ends: tuple[float, float]) -> tuple[float, float]:
    if ends[0] > ends[1]:
        raise ValueError(f"the range {ends[0]:g}:{ends[1]:g} should start with its lower end")
    return ends


_Amount = Annotated[float, Field(ge=0, le=MAX_NUMBER)]
_Size = Annotated[_Amount, Field(gt=0)]
_Count = Annotated[int, Field(ge=0, le=10**9)]
_RANGE = BeforeValidator(_as_pair), AfterValidator(_in_order)
Range = Annotated[tuple[_Amount, _Amount], _RANGE[0], _RANGE[1]]
SizeRange = Annotated[tuple[_Size, _Size], _RANGE[0], _RANGE[1]]
CountRange = Annotated[tuple[_Count, _Count], _RANGE[0], _RANGE[1]]


class ScenarioSettings(Record):
    """A range `(low, high)` is drawn uniformly. A single number fixes the value."""

    datacenter_share: Annotated[float, Field(ge=0, le=1)] = 0.1
    capacity: Range = (3000, 5000)
    compute_price: Range = (1.5, 2.2)
    bandwidth_price: Range = (0.5, 1.2)
    migration_price: _Amount = 0.5
    functions: Annotated[int, Field(ge=1, le=MAX_FUNCTIONS)] = 6
    function_size: SizeRange = (3, 6)
    preinstalled: CountRange = (10, 20)
    processing_cost: Range = (0.5, 5)
    instantiation_cost: Range = (5, 15)
    link_cost: Range = (0.08, 0.24)
    link_capacity: Range | None = None
    link_delay: Range | None = None
    throughput: SizeRange | None = None
    function_memory: Range | None = None
    memory: Range | None = None
    """Of a data centre."""
    function_delay: Range | None = None
    idle_cost: Range | None = None
    datacenter_link_capacity: Range | None = None
    host_capacity: Range | None = None
    """With it, a network that declares no hosts gets one at each switch."""
    all_migratable: bool = False
    degree: Annotated[float, Field(ge=0, le=1000)] = 3.3
    """Links at a switch, on average: the link probability is `degree / switches`."""
    waxman_reach: Annotated[float, Field(ge=0.01, le=1000)] = 0.15
    """The distance over which a link becomes e times less likely, as a share of the diagonal."""
    transit_size: Annotated[int, Field(ge=1, le=1000)] = 4
    stubs_per_transit: Annotated[int, Field(ge=1, le=1000)] = 3
    stub_size: Annotated[int, Field(ge=1, le=1000)] = 8
