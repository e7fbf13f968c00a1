"""Requests, profit, the ledger, solvers and policies. No I/O and no clock."""
