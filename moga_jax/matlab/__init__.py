"""MATLAB's `gamultiobj` and `optimoptions`. This package translates, and holds no algorithm."""

from moga_jax.matlab.options import optimoptions
from moga_jax.matlab.solver import gamultiobj

__all__ = ["gamultiobj", "optimoptions"]
