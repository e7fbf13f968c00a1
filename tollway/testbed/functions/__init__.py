"""The network functions of the testbed. Subclass `Kind` to add one; see docs/functions.md."""

from tollway.testbed.functions.kind import Kind

__all__ = ["Kind"]
