"""The hindsight bound: what no policy can exceed, not even one that knows the future."""

from tollway.simulation.hindsight.bound import SearchParameters, hindsight_bound

__all__ = ["SearchParameters", "hindsight_bound"]
