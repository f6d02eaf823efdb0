"""Operators that choose parents."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from moga_jax.operators import draws
from moga_jax.xla import take


@functools.partial(jax.jit, static_argnames=("count", "size"))
def tournament(key: Array, count: int, rank: Array, distance: Array, *, size: int = 2) -> Array:
    """The indices of `count` winners of tournaments: lower rank, then larger distance.

    Two rivals are always different members, and a tie goes to either with equal chance. `size`
    sets a shape, so bind it with `functools.partial`.
    """
    rivals = draws.distinct_pairs(key, count * ((size + 1) // 2), len(rank)).reshape(-1, count)
    best = rivals[0]
    for other in rivals[1:size]:
        roomier = take(distance, best) >= take(distance, other)
        lead = take(rank, other) - take(rank, best)
        best = jnp.where((lead > 0) | ((lead == 0) & roomier), best, other)
    return best
