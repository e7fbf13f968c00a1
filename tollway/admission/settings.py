"""What users can set about algorithms and policies."""

from typing import Annotated

from pydantic import Field

from tollway.topology.scenario import Record

# The kinds of number that the tuning parameters of solvers and policies are.
Share = Annotated[float, Field(gt=0, le=1)]
Factor = Annotated[float, Field(gt=0)]
Count = Annotated[int, Field(ge=1)]
CountOrZero = Annotated[int, Field(ge=0)]


class Settings(Record):
    threshold: Annotated[float, Field(ge=0)] = 300
    """The paper's σ: idle instance-slots of one function that trigger an adjustment."""
    window: Annotated[int, Field(ge=1, le=1000)] = 5
    """The paper's W: slots of history behind the prediction of live instances."""
    epsilon: Annotated[float, Field(ge=0.01, le=1)] = 0.05
    """`approx` earns at least the optimum / (2 + ε)."""
    time_limit: Annotated[float, Field(gt=0)] = 60
    """Seconds that `ilp` may search."""
    solver: str = "HiGHS"
    """The solver of PuLP's that `ilp` uses."""
    horizon: Annotated[int, Field(ge=1, le=2**62)] | None = None
    """No request arrives from this slot on. `priced` then invests in no later demand."""
    exp_base: Annotated[float, Field(gt=1, le=1e12)] = 8
    """`exp-cost`: the base of the exponential. A larger one keeps prices low for longer."""
    exp_scale: Annotated[float, Field(ge=0, le=1000)] = 1.5
    """`exp-cost`: the price of a full resource, as a multiple of the mean profit that it yields."""
    dual_step: Annotated[float, Field(ge=0, le=1000)] = 0.03
    """`dual-descent`: its step size, as a multiple of the mean profit that a resource yields."""
    instance_share: Annotated[float, Field(ge=0, le=1)] = 0.25
    """`exp-cost` and `dual-descent`: the part of a new instance's cost that a request pays."""
    seed: CountOrZero = 0
    """For an algorithm or a policy that draws at random. A sweep gives each run its own."""
