"""Batches of single functions, with no link capacity and no delay bound."""
