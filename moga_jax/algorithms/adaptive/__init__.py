"""The algorithm for problems of an unknown kind. Read `rules.py` first."""

from moga_jax.algorithms.adaptive.rules import ADAPTIVE, adaptive

__all__ = ["ADAPTIVE", "adaptive"]
