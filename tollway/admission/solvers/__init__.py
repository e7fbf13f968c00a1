"""Algorithms that decide one batch of requests."""
