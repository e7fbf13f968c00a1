"""The auction."""

from tollway.admission.solvers.greedy import greedy as auction

__all__ = ["auction"]
