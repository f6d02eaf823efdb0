"""Operators that choose parents."""

import functools

import jax
import numpy as np
from jax import lax

from moga_jax.backend import Key, PerMember, RowIndices
from moga_jax.kernels import breeding, prng


@functools.partial(jax.jit, static_argnames=("count", "size"))
def tournament(
    key: Key, count: int, rank: PerMember, distance: PerMember, *, size: int = 2
) -> RowIndices:
    """Pick `count` parents by tournaments. Lower rank wins, and then larger crowding distance.

    Two rivals are always different members, and a tie goes to either with equal chance. `size`
    sets a shape, so bind it with `functools.partial`.
    """
    rivals = prng.draw_distinct_pairs(key, count * ((size + 1) // 2), len(rank)).reshape(-1, count)
    return breeding.pick_winners(rivals[:size], rank, distance)


@functools.partial(jax.jit, static_argnames="count")
def shuffled_tournament(key: Key, count: int, rank: PerMember, distance: PerMember) -> RowIndices:
    """Pick `count` parents by binary tournaments between neighbours in a shuffled population.

    The population is shuffled anew as needed. For as many winners as members, every member competes
    twice, so the best are never passed over by chance. That converges a little sooner than
    `tournament`.
    """
    if len(rank) < 2:
        raise ValueError("A tournament needs at least two members.")
    select = breeding.shuffled_tournament.choose_form(rank.dtype == np.int32)
    return select(prng.get_key_data(key), rank, lax.stop_gradient(distance), count=count)
