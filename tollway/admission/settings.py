"""What users can set about algorithms and policies."""

from typing import Annotated

from pydantic import Field

from tollway.topology.scenario import Record


class Settings(Record):
    threshold: Annotated[float, Field(ge=0)] = 300
    """The paper's σ: idle instance-slots of one function that trigger an adjustment."""
    window: Annotated[int, Field(ge=1, le=1000)] = 5
    """The paper's W: slots of history behind the prediction of live instances."""
    epsilon: Annotated[float, Field(ge=0.01, le=1)] = 0.05
    """`approx` earns at least the optimum / (2 + ε)."""
    time_limit: Annotated[float, Field(gt=0)] = 60
    """Seconds that `ilp` may search."""
