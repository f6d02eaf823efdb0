"""Operators that make the first population."""

import jax.numpy as jnp
from jax import Array

from moga_jax.operators import draws


def uniform_creation(key: Array, count: int, low: Array, high: Array) -> Array:
    """(count, n) points drawn uniformly between the vectors `low` and `high`."""
    low, high = jnp.asarray(low)[None], jnp.asarray(high)[None]
    return low + draws.uniform(key, (count, low.size), low.dtype) * (high - low)
