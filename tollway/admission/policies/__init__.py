"""Policies that manage instances from slot to slot."""
