"""A grid of experiments: read it, run it on many cores, tabulate and plot the results."""
