"""Operators that choose parents."""

import functools

import jax
import numpy as np
from jax import Array, lax

from moga_jax.kernels import breeding, prng


@functools.partial(jax.jit, static_argnames=("count", "size"))
def tournament(key: Array, count: int, rank: Array, distance: Array, *, size: int = 2) -> Array:
    """The indices of `count` winners of tournaments: lower rank, then larger distance.

    Two rivals are always different members, and a tie goes to either with equal chance. `size`
    sets a shape, so bind it with `functools.partial`.
    """
    rivals = prng.draw_distinct_pairs(key, count * ((size + 1) // 2), len(rank)).reshape(-1, count)
    return breeding.pick_winners(rivals[:size], rank, distance)


@functools.partial(jax.jit, static_argnames="count")
def shuffled_tournament(key: Array, count: int, rank: Array, distance: Array) -> Array:
    """Binary tournaments between neighbours in a shuffled population, shuffled anew as needed.

    For as many winners as members, every member competes twice, so the best are never passed over
    by chance. That converges a little sooner than `tournament`.
    """
    if len(rank) < 2:
        raise ValueError("A tournament needs at least two members.")
    select = breeding.shuffled_tournament.choose_form(rank.dtype == np.int32)
    return select(prng.get_key_data(key), rank, lax.stop_gradient(distance), count=count)
