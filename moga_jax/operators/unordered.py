"""Steps for variables in which no value is nearer to one than to another."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import Key, Numbers, Points, Scalar
from moga_jax.kernels import draws

_REVERSED, _EXCHANGED = 1 / 3, 1 / 6  # of the moves
_GUIDED = 0.7


def other_categories(key: Key, x: Points, last: Numbers, rate: Scalar) -> Points:
    """Each entry, which lies from 0 to `last`, becomes any other with chance `rate`."""
    chance, choice = draws.uniform(key, (2, *x.shape), x.dtype)
    return jnp.where(chance < rate, (x + 1 + jnp.floor(choice * last[None])) % (last[None] + 1), x)


def rearranged(key: Key, x: Points, guides: Points | None = None) -> Points:
    """Each row with a stretch reversed, as suits a tour; with one moved, as suits a schedule; or
    with two entries exchanged, as suits an assignment.

    Most moves then give an entry the neighbour, or the place, that it has in the row of `guides`.
    """
    ends_key, kind_key = draws.streams(key, 2)
    first, second = draws.distinct_pairs(ends_key, *x.shape)[:, :, None]
    kind, length, coin, side, trust = draws.uniform(kind_key, (5, len(x), 1), np.float32)
    reverses, exchanges = kind < _REVERSED, kind > 1 - _EXCHANGED
    place = np.arange(x.shape[1], dtype=np.int32)[None]
    if guides is not None:

        def where_is(rows: Points, entry: Points) -> Array:
            return lax.argmax(rows == entry, 1, np.int32)[:, None]

        there = where_is(guides, jnp.take_along_axis(x, first, 1))
        beside = jnp.clip(jnp.where(side < 0.5, there - 1, there + 1), 0, x.shape[1] - 1)
        aim = jnp.where(exchanges, there, where_is(x, jnp.take_along_axis(guides, beside, 1)))
        guided = (trust < _GUIDED) & (jnp.abs(aim - first) > jnp.where(exchanges, 0, 1))
        second = jnp.where(guided, aim, second)
        # To join two entries, a reversal leaves one of them where it is.
        inward = jnp.where(guided & reverses, jnp.sign(aim - first), 0)
        first = jnp.where(coin < 0.5, first + inward, first)
        second = jnp.where(coin < 0.5, second, second - inward)
    # Places count from `first` toward `second`. Short stretches are moved most often.
    way, span = jnp.sign(second - first), jnp.abs(second - first)
    at = (place - first) * way
    count = jnp.minimum(((span + 1).astype(np.float32) ** length).astype(np.int32), span)
    within = at - (span + 1 - count)
    moved = jnp.where(within < 0, at + count, jnp.where(coin < 0.5, within, count - 1 - within))
    exchanged = jnp.where((at == 0) | (at == span), span - at, at)
    source = first + way * jnp.where(reverses, span - at, jnp.where(exchanges, exchanged, moved))
    return jnp.take_along_axis(x, jnp.where((at >= 0) & (at <= span), source, place), 1)


def as_permutations(x: Points) -> Array:
    """Each entry's place in its row's order, which leaves a permutation as it is."""
    return jnp.argsort(jnp.argsort(x, 1), 1).astype(x.dtype)
