"""Constraint handling, as functions on arrays."""
