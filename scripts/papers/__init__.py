"""The experiments and figures of the papers, for reproduce.py."""
