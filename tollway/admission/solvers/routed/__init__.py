"""Chains, link capacity and delay bounds."""
