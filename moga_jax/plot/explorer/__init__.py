"""A page on which to pick a design from a front."""

from moga_jax.plot.explorer.page import Explorer, explore

__all__ = ["Explorer", "explore"]
