"""The network as data: scenarios, generators, file readers and paths."""
