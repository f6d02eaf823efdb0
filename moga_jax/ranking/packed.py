"""Comparing all pairs with 32 members to a machine word: the fast form on a CPU.

A set of members is a column of words. Member j is bit j % 32 of word j // 32.
"""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import stored

PEELS_AT_ONCE = THINNINGS_AT_ONCE = 1
_BITS = np.uint32(1) << np.arange(32, dtype=np.uint32)


class Comparison(NamedTuple):
    """For each key and member, two sets: (keys, words, members) each."""

    smaller: Array
    larger: Array


def compare(keys: Array) -> Comparison:
    """Compare every member with every other on each row of `keys`, (keys, members)."""
    both = stored(_smaller(stored(_in_words(jnp.concatenate([keys, -keys]), np.inf))))
    both = both[..., : keys.shape[1]]
    return Comparison(both[: len(keys)], both[len(keys) :])


def _in_words(values: Array, fill: float) -> Array:
    padding = [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % 32)]
    return jnp.pad(values, padding, constant_values=fill).reshape(*values.shape[:-1], -1, 32)


@jax.jit
def _smaller(rivals: Array) -> Array:
    own = rivals.reshape(len(rivals), 1, -1)
    # Unrolled, because XLA vectorises this across members but would not vectorise a reduction.
    shape = (*rivals.shape[:2], own.shape[2])
    own = lax.broadcast_in_dim(own, shape, (0, 1, 2))
    sets = lax.full(shape, 0, np.uint32)
    for bit in range(32):
        rival = lax.broadcast_in_dim(
            lax.slice_in_dim(rivals, bit, bit + 1, axis=2), shape, (0, 1, 2)
        )
        sets = lax.select(lax.lt(rival, own), lax.bitwise_or(sets, _BITS[bit]), sets)
    return sets


def as_set(members: Array) -> Array:
    """The set of the flagged members."""
    bits = jnp.where(_in_words(members, False), _BITS[None], np.uint32(0))
    return stored(lax.reduce(bits, np.uint32(0), lax.bitwise_or, (1,))[:, None])


def _union(sets: Array) -> Array:
    if len(sets) > 16:
        return lax.reduce(sets, np.uint32(0), lax.bitwise_or, (0,))
    return functools.reduce(operator.or_, sets)


def _count(sets: Array) -> Array:
    counts = lax.population_count(sets).astype(np.int32)
    if sets.shape[-2] > 16:
        return counts.sum(-2, dtype=np.int32)
    return functools.reduce(operator.add, jnp.moveaxis(counts, -2, 0))


def dominators(objectives: Comparison) -> Array:
    """For each member, those that are smaller on some key and larger on none."""
    return stored(_union(objectives.smaller) & ~_union(objectives.larger))


def earlier_twins(keys: Comparison) -> Array:
    """For each member, those of a lower index that equal it on every key."""
    return _earlier(keys) & ~_union(keys.smaller | keys.larger)


def _earlier(keys: Comparison) -> np.ndarray:
    words, size = keys.smaller.shape[1:]
    below = np.clip(np.arange(size) - 32 * np.arange(words)[:, None], 0, 32)
    return ((1 << below) - 1).astype(np.uint32)


def meets(sets: Array, other: Array) -> Array:
    """For each member's set, whether it shares a member with the one `other` set."""
    return _union(sets & other) != 0


def size_of(members: Array) -> Array:
    """The number of members in one set."""
    return _count(members)[0]


def extent(groups: Comparison) -> tuple[Array, Array]:
    """Where each member's group starts and ends, in the order of the one key compared."""
    size = groups.smaller.shape[-1]
    return stored((_count(groups.smaller[0]), size - _count(groups.larger[0])))


def place(groups: Comparison, keys: Comparison) -> Array:
    """(keys, members): each member's place in the order by group, then key, then index."""
    before = keys.smaller | (_earlier(keys)[None] & ~keys.larger)
    return stored(_count(groups.smaller | (before & ~groups.larger)))
