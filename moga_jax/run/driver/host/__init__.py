"""Runs that come back to Python in every generation, for a host function or operator."""
