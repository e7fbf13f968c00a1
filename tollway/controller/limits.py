"""What the service takes at most."""

import sys
from contextlib import suppress

if sys.platform != "win32":
    import resource

MAX_BODY_BYTES = 8 * 2**20
MAX_NESTING = 8
MAX_BATCH = 20_000
"""Requests in one call, and in one batch of several callers."""
MAX_QUEUE = 50_000
"""Requests and other changes that wait for their turn."""
MAX_PAGE = 10_000
MAX_CONNECTIONS = 1_000
CUSTOMER_REQUESTS = 100
"""Live ones. A token may give its customer another limit, as it may for the calls."""
CUSTOMER_CALLS_PER_SECOND = 50.0
CUSTOMER_BURST_SECONDS = 5
CUSTOMER_OPEN_CALLS = 16
CUSTOMER_BODY_BYTES = 2**18
_WANTED_OPEN_FILES = 65_536


def raise_open_file_limit() -> None:
    """As far as the system lets a process raise its own. The usual 1,024 are too few."""
    if sys.platform != "win32":
        now, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = _WANTED_OPEN_FILES if most < 0 else min(most, _WANTED_OPEN_FILES)
        if 0 <= now < wanted:
            with suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, most))


def open_files_for_clients() -> int:
    """How many one port's unknown clients may take. The switches and the store keep the rest."""
    allowed = -1 if sys.platform == "win32" else resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return (_WANTED_OPEN_FILES if allowed < 0 else allowed) // 5
