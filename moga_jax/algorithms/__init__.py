"""The rules of the built-in algorithms, for wrappers of your own. See docs/own-algorithm.md."""

from moga_jax.algorithms.adaptive import ADAPTIVE
from moga_jax.algorithms.nsga2 import NSGA2
from moga_jax.algorithms.nsga3 import NSGA3

__all__ = ["ADAPTIVE", "NSGA2", "NSGA3"]
