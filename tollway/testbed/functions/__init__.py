"""The network functions of the testbed. Subclass `Kind` to add one; see docs/functions.md."""

from tollway.controller.function_config import FunctionConfig
from tollway.testbed.functions.kind import Kind

__all__ = ["FunctionConfig", "Kind"]
