"""Workloads, the slot loop, experiments and figures."""
