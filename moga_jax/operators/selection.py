"""Operators that choose parents."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from moga_jax.backend import draws, stored, take


@functools.partial(jax.jit, static_argnames=("count", "size"))
def tournament(key: Array, count: int, rank: Array, distance: Array, *, size: int = 2) -> Array:
    """The indices of `count` winners of tournaments: lower rank, then larger distance.

    Two rivals are always different members, and a tie goes to either with equal chance. `size`
    sets a shape, so bind it with `functools.partial`.
    """
    rivals = draws.distinct_pairs(key, count * ((size + 1) // 2), len(rank)).reshape(-1, count)
    return _winners(rivals[:size], rank, distance)


@functools.partial(jax.jit, static_argnames="count")
def shuffled_tournament(key: Array, count: int, rank: Array, distance: Array) -> Array:
    """Binary tournaments between neighbours in a shuffled population, shuffled anew as needed.

    For as many winners as members, every member competes twice, so the best are never passed over
    by chance. That converges a little sooner than `tournament`.
    """
    pairs = len(rank) // 2
    orders = draws.shuffles(key, -(-count // pairs), len(rank))[:, : 2 * pairs]
    return _winners(stored(orders.reshape(-1, 2)[:count].T), rank, distance)


def _winners(rivals: Array, rank: Array, distance: Array) -> Array:
    best = rivals[0]
    for other in rivals[1:]:
        roomier = take(distance, best) >= take(distance, other)
        lead = take(rank, other) - take(rank, best)
        best = jnp.where((lead > 0) | ((lead == 0) & roomier), best, other)
    return best
