"""The algorithm for dear functions. Read `rules.py` first."""

from moga_jax.algorithms.surrogate.rules import SURROGATE, surrogate

__all__ = ["SURROGATE", "surrogate"]
