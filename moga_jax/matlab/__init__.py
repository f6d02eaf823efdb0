"""MATLAB's `gamultiobj` and `optimoptions`. This package translates, and holds no algorithm."""

from moga_jax.matlab.options import gaoptimset, optimoptions
from moga_jax.matlab.solver import gamultiobj

__all__ = ["gamultiobj", "gaoptimset", "optimoptions"]
