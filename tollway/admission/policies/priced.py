"""The priced policy."""

from tollway.admission.policies.base import Policy as Priced

__all__ = ["Priced"]
