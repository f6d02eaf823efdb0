"""Comparing all pairs of members by whole boolean matrices."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_MOST_UNROLLED = 64
PEELS_AT_ONCE, THINNINGS_AT_ONCE = 8, 8


def compare(keys: Array) -> Array:
    """Nothing to prepare: the functions below work on the keys, (keys, members)."""
    return keys


def every(rival: Array, own: Array, relation: Callable[[Array, Array], Array]) -> Array:
    """Whether the relation holds on each key. A reduction would make XLA store the whole matrix."""
    if len(own) > _MOST_UNROLLED:
        return relation(rival, own).all(0)
    return functools.reduce(jnp.logical_and, map(relation, rival, own))


def dominates(rival: Array, own: Array) -> Array:
    return every(rival, own, jnp.less_equal) & ~every(rival, own, jnp.greater_equal)


def dominators(objectives: Array) -> Array:
    """The dominance matrix: entry (j, i) says that member j dominates member i."""
    return dominates(objectives[:, :, None], objectives[:, None, :])


def earlier_twins(keys: Array) -> Array:
    """For each member, those of a lower index that equal it on every key."""
    return jnp.triu(every(keys[:, :, None], keys[:, None, :], jnp.equal), 1)


def as_set(members: Array) -> Array:
    """The set of the flagged members."""
    return members[:, None]


def meets(sets: Array, other: Array) -> Array:
    """For each member's set, whether it shares a member with the one `other` set."""
    return (sets & other).any(0)


def size_of(members: Array) -> Array:
    """The number of members in one set."""
    return members.sum(dtype=np.int32)


def extent(groups: Array) -> tuple[Array, Array]:
    """Where each member's group starts and ends, in the order of the one key compared."""
    rival, own = groups.T, groups
    return (rival < own).sum(0, dtype=np.int32), (rival <= own).sum(0, dtype=np.int32)


def place(groups: Array, keys: Array) -> Array:
    """(keys, members): each member's place in the order by group, then key, then index."""
    index = lax.iota(np.int32, keys.shape[1])
    rival, own = keys[:, :, None], keys[:, None, :]
    before = (rival < own) | ((rival == own) & (index[:, None] < index[None])[None])
    if groups is not keys:
        before = jnp.where((groups == groups.T)[None], before, (groups > groups.T)[None])
    return before.sum(1, dtype=np.int32)
