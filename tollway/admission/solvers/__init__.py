"""Algorithms that decide one batch of requests.

`assignment` takes single functions on a network without limits, and `routed` takes the rest.
Neither imports the other: `auction` here chooses between them. `ilp` has one program for both.
"""
