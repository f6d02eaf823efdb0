"""Steps for variables in which no value is nearer to one than to another."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from moga_jax.backend import Key, Numbers, Points, Scalar
from moga_jax.kernels import draws


def other_categories(key: Key, x: Points, last: Numbers, rate: Scalar) -> Points:
    """Each entry, which lies from 0 to `last`, becomes any other with chance `rate`."""
    chance, choice = draws.uniform(key, (2, *x.shape), x.dtype)
    return jnp.where(chance < rate, (x + 1 + jnp.floor(choice * last[None])) % (last[None] + 1), x)


def rearranged(key: Key, x: Points) -> Points:
    """Each row with a stretch reversed, as suits a tour; with one entry moved, as suits a schedule;
    or with two exchanged, as suits an assignment."""
    ends_key, kind_key = draws.streams(key, 2)
    first, second = draws.distinct_pairs(ends_key, *x.shape)[:, :, None]
    low, high = jnp.minimum(first, second), jnp.maximum(first, second)
    place = np.arange(x.shape[1], dtype=np.int32)[None]
    inside, kind = (low <= place) & (place <= high), draws.below(draws.words(kind_key, len(x)), 3)
    mirrored = low + high - place
    moved = jnp.where(place == second, first, place + jnp.sign(second - first))
    exchanged = jnp.where((place == low) | (place == high), mirrored, place)
    source = jnp.where(
        kind[:, None] == 0, mirrored, jnp.where(kind[:, None] == 1, moved, exchanged)
    )
    return jnp.take_along_axis(x, jnp.where(inside, source, place), 1)


def as_permutations(x: Points) -> Array:
    """Each entry's place in its row's order, which leaves a permutation as it is."""
    return jnp.argsort(jnp.argsort(x, 1), 1).astype(x.dtype)
