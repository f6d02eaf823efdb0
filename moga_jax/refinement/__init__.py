"""Turning an approximate front into an exact one, by local solvers that Python drives."""
