"""Steps for variables in which no value is nearer to one than to another."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import AnyArray, Key, Points, Scalar
from moga_jax.kernels import prng

_REVERSED, _EXCHANGED = 1 / 3, 1 / 6  # of the moves
_GUIDED = 0.9


def other_categories(key: Key, x: Points, last: AnyArray, rate: Scalar) -> Points:
    """Each entry, which lies from 0 to `last`, becomes any other with chance `rate`."""
    chance, choice = prng.draw_uniform(key, (2, *x.shape), x.dtype)
    return jnp.where(chance < rate, (x + 1 + jnp.floor(choice * last[None])) % (last[None] + 1), x)


def rearranged(
    key: Key, x: Points, guides: Points | None = None, moves: Array | None = None
) -> Points:
    """Each row with a stretch reversed, as suits a tour; with one moved, as suits a schedule; or
    with two entries exchanged, as suits an assignment.

    Most moves then give an entry the neighbour, or the place, that it has in the row of `guides`.
    `moves` picks a row's move by 1, 2 or 3, in that order. Any other number leaves it to chance.
    """
    ends_key, kind_key, entry_key = prng.derive_streams(key, 3)
    first, second = prng.draw_distinct_pairs(ends_key, *x.shape)[:, :, None]
    kind, length, coin, side, trust = prng.draw_uniform(kind_key, (5, len(x), 1), np.float32)
    reverses, exchanges = kind < _REVERSED, kind > 1 - _EXCHANGED
    if moves is not None:
        moves = moves[:, None]
        by_chance = (moves < 1) | (moves > 3)
        reverses = jnp.where(by_chance, reverses, moves == 1)
        exchanges = jnp.where(by_chance, exchanges, moves == 3)
    place = np.arange(x.shape[1], dtype=np.int32)[None]
    if guides is not None:
        there = jnp.take_along_axis(_places(guides), x.astype(np.int32), 1)
        beside = jnp.clip(jnp.where(side < 0.5, there - 1, there + 1), 0, x.shape[1] - 1)
        neighbours = jnp.take_along_axis(guides, beside, 1).astype(np.int32)
        aims = jnp.where(exchanges, there, jnp.take_along_axis(_places(x), neighbours, 1))
        # Only an entry that differs from the guide's can learn from it.
        differs = jnp.abs(aims - place) > jnp.where(exchanges, 0, 1)
        lots = jnp.where(differs, prng.generate_bits(entry_key, x.size).reshape(x.shape), 0)
        entry = lax.argmax(lots, 1, np.int32)[:, None]
        aim = jnp.take_along_axis(aims, entry, 1)
        guided = (trust < _GUIDED) & jnp.take_along_axis(differs, entry, 1)
        first, second = jnp.where(guided, entry, first), jnp.where(guided, aim, second)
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


def _places(x: Points) -> Array:
    """Where each entry stands in its row, or -1 for one that is missing."""
    place = np.arange(x.shape[1], dtype=np.int32)
    invert = jax.vmap(lambda row: jnp.full_like(place, -1).at[row].set(place, mode="drop"))
    return invert(x.astype(np.int32))


def as_permutations(x: Points) -> Array:
    """Each entry's place in its row's order, which leaves a permutation as it is."""
    # Sorting is slow, and the built-in steps never need it.
    is_valid = ((_places(x) >= 0) & (x >= 0) & (x == jnp.floor(x))).all()
    return lax.cond(is_valid, lambda: x, lambda: jnp.argsort(jnp.argsort(x, 1), 1).astype(x.dtype))
