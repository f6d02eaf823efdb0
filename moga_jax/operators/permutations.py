"""Operators for rows that are permutations of 0, ..., n - 1."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moga_jax.kernels import prng


def permutation_creation(key: Array, count: int, lb: Array) -> Array:
    """Uniformly random permutations."""
    return jnp.argsort(prng.generate_bits(key, count * len(lb)).reshape(count, -1), 1).astype(
        lb.dtype
    )


@jax.jit
def order_crossover(key: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """Each child keeps a stretch of one parent, and gets the rest in the other's order."""

    @jax.vmap
    def child(own: Array, other: Array, kept: Array) -> Array:
        taken = jnp.zeros_like(kept).at[own.astype(np.int32)].set(kept)
        is_left = ~taken[other.astype(np.int32)]
        places = jnp.where(is_left, jnp.cumsum(is_left.astype(np.int32)) - 1, len(other))
        rest = other.at[places].set(other, mode="drop")
        return jnp.where(kept, own, rest[jnp.cumsum((~kept).astype(np.int32)) - 1])

    kept = prng.draw_segments(key, *first.shape)[0]
    return child(first, second, kept), child(second, first, kept)


@jax.jit
def inversion_mutation(key: Array, x: Array) -> Array:
    """Reverse a random stretch of each row."""
    inside, start, stop = prng.draw_segments(key, *x.shape)
    place = np.arange(x.shape[1], dtype=np.int32)[None]
    return jnp.take_along_axis(x, jnp.where(inside, start + stop - 1 - place, place), 1)
