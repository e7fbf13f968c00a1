"""The state file: an SQLite database that holds every decision, and all that a restart needs."""
