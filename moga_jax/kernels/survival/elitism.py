"""Controlled elitism (Deb and Goel, 2001): how many slots of the next population each rank gets."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from moga_jax.backend import Array0d, PerMember, RowMask, put, sum_vector, take


def cap_first_rank(fraction: Array0d, size: int) -> Array0d:
    """Return ceil(fraction x size), without the rounding error that makes 0.55 x 100 exceed 55."""
    return jnp.maximum(jnp.ceil(fraction * (size * (1 - 3e-7))), 1).astype(np.int32)


@functools.partial(jax.jit, static_argnums=3)
def allocate_slots(
    rank: PerMember, end: PerMember, usable: RowMask, size: int, fraction: Array0d
) -> tuple[PerMember, PerMember]:
    """Return for each member where its rank's slots in the next population start and end.

    Rank 1 gets its cap. Later ranks share the rest geometrically, with ratio 1 - fraction, and
    unused slots pass down. Slots that are still free go to the best members left below rank 1, and
    last to rank 1. More than `size` members must be `usable`, and only they get slots. `end` is,
    for each member, the number of usable members of its rank or better.
    """
    # Every array here is a running total over ranks 0, 1, 2, ...
    ranks, available = lax.iota(np.int32, len(rank) + 1), sum_vector(usable)
    supply = put(jnp.where(ranks == 0, 0, available), jnp.where(usable, rank, len(ranks)), end)
    worst = sum_vector(supply < available)

    cap = cap_first_rank(fraction, size)
    log_ratio = jnp.clip(jnp.log1p(-fraction), -80, -1e-30)
    steps = (ranks - 1).astype(fraction.dtype), jnp.maximum(worst - 1, 1).astype(fraction.dtype)
    share = jnp.expm1(steps[0] * log_ratio) / jnp.expm1(steps[1] * log_ratio)
    quota = cap + jnp.round((size - cap).astype(share.dtype) * jnp.clip(share, 0, 1)).astype(
        np.int32
    )

    unplaced = lax.cummax(jnp.maximum(supply - quota, 0))
    free = size - (available - unplaced[-1])
    below_first = jnp.minimum(free, unplaced[-1] - unplaced[1])
    to_first = free - below_first
    placed = supply - unplaced + jnp.minimum(unplaced - unplaced[1], below_first) + to_first
    placed = jnp.where(ranks == 0, 0, placed)
    return jnp.where(usable, take(placed, rank - 1), size), take(placed, rank)
