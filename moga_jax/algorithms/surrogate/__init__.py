"""The surrogate-assisted algorithm for expensive functions. Read `rules.py` first."""

from moga_jax.algorithms.surrogate.rules import SURROGATE, surrogate

__all__ = ["SURROGATE", "surrogate"]
