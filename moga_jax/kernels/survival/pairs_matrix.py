"""Comparing all pairs of members by boolean matrices. This is the definition of dominance.

`keys` and `objectives` are (keys, members). A set of members is a column of booleans.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import Array0d, Columns, MemberSets, Pairwise, PerMember, RowMask

_MOST_UNROLLED = 64
PEELS_AT_ONCE, PRUNINGS_AT_ONCE = 8, 8


def prepare_keys(keys: Columns) -> Columns:
    """Return the keys as they are, since the matrix functions need nothing prepared."""
    return keys


def hold_for_all_keys(rival: Array, own: Array, relation: Callable[[Array, Array], Array]) -> Array:
    """Tell, elementwise, whether `relation(rival, own)` holds for every key along the first axis.

    The keys are unrolled, because a reduction would make XLA store the whole matrix.
    """
    if len(own) > _MOST_UNROLLED:
        return relation(rival, own).all(0)
    return functools.reduce(jnp.logical_and, map(relation, rival, own))


def dominates(rival: Array, own: Array) -> Array:
    """Tell, elementwise, whether `rival` Pareto-dominates `own`. Objectives are the first axis."""
    return hold_for_all_keys(rival, own, jnp.less_equal) & ~hold_for_all_keys(
        rival, own, jnp.greater_equal
    )


def find_dominators(objectives: Array) -> Pairwise:
    """Return the dominance matrix, whose entry (j, i) says that member j dominates member i."""
    return dominates(objectives[:, :, None], objectives[:, None, :])


def find_earlier_duplicates(keys: Array) -> Pairwise:
    """Return the matrix whose entry (j, i) says that j < i, and that both are equal in every
    key."""
    return jnp.triu(hold_for_all_keys(keys[:, :, None], keys[:, None, :], jnp.equal), 1)


def make_set(members: RowMask) -> Array:
    """Turn a mask of members into a set, (members, 1)."""
    return members[:, None]


def intersects(sets: MemberSets, other: MemberSets) -> RowMask:
    """Tell for each member's set, a column of `sets`, whether it intersects the set `other`."""
    return (sets & other).any(0)


def count_set(members: MemberSets) -> Array0d:
    """Count the members of one set."""
    return members.sum(dtype=np.int32)


def find_group_bounds(groups: Array) -> tuple[PerMember, PerMember]:
    """Return where each member's group starts and ends, when sorted by the (1, members)
    `groups`."""
    rival, own = groups.T, groups
    return (rival < own).sum(0, dtype=np.int32), (rival <= own).sum(0, dtype=np.int32)


def find_positions(groups: Array, keys: Array) -> Array:
    """Return (keys, members) positions in the order by group, then by key, then by index."""
    index = lax.iota(np.int32, keys.shape[1])
    rival, own = keys[:, :, None], keys[:, None, :]
    before = (rival < own) | ((rival == own) & (index[:, None] < index[None])[None])
    if groups is not keys:
        before = jnp.where((groups == groups.T)[None], before, (groups > groups.T)[None])
    return before.sum(1, dtype=np.int32)
