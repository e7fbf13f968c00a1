"""What the service takes at most."""

MAX_BODY_BYTES = 8 * 2**20
MAX_NESTING = 8
MAX_BATCH = 20_000
"""Requests in one call, and in one batch of several callers."""
MAX_QUEUE = 50_000
"""Requests and other changes that wait for their turn."""
MAX_PAGE = 10_000
MAX_CONNECTIONS = 1_000
