"""The names that `sandbox/functions.py` imports."""

from tollway.testbed.layout import SandboxInput as Order
from tollway.testbed.paths import RELAY_PORT, TLS_FILES

__all__ = ["RELAY_PORT", "TLS_FILES", "Order"]
