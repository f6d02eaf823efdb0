"""Operators that choose parents."""

import jax.numpy as jnp
from jax import Array

from moga_jax.operators import draws
from moga_jax.xla import stored, take


def tournament(key: Array, count: int, rank: Array, distance: Array) -> Array:
    """The indices of `count` winners of binary tournaments: lower rank, then larger distance.

    The two rivals are different members, and a tie goes to either with equal chance.
    """
    rank, distance, size = jnp.asarray(rank), jnp.asarray(distance), len(rank)
    bits = draws.words(key, 2 * count)
    a, b = draws.below(bits[:count], size), draws.below(bits[count:], size - 1)
    a, b = stored(jnp.stack([a, jnp.where(b >= a, b + 1, b)]))
    roomier = take(distance, a) >= take(distance, b)
    lead = take(rank, b) - take(rank, a)
    return jnp.where((lead > 0) | ((lead == 0) & roomier), a, b)
