"""Mininet, Open vSwitch, the network functions and traffic probes."""
