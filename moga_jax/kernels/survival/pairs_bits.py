"""Comparing all pairs of thousands of members by bit sets.

It has the functions of `pairs_matrix`. All pairs are still compared at once, but only one bit is
kept for each, since every front reads them again. Member j is bit j % 32 of row j // 32. Sorting
replaces counting.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import Array0d, Columns, MemberSets, RowMask
from moga_jax.kernels.survival import pairs_matrix, pairs_sorted

PEELS_AT_ONCE, PRUNINGS_AT_ONCE = 16, 8
prepare_keys, find_group_bounds = pairs_matrix.prepare_keys, pairs_matrix.find_group_bounds
_BITS = np.uint32(1) << np.arange(32, dtype=np.uint32)


def make_set(members: RowMask) -> MemberSets:
    """Pack a mask of members into a bit set, (members / 32, 1)."""
    flags = jnp.pad(members, (0, -len(members) % 32)).reshape(-1, 32)
    bits = jnp.where(flags, _BITS[None], np.uint32(0))
    return lax.reduce(bits, np.uint32(0), lax.bitwise_or, (1,))[:, None]


def intersects(sets: MemberSets, other: MemberSets) -> RowMask:
    """Tell for each member's bit set, a column of `sets`, whether it intersects the set `other`."""
    return lax.reduce(sets & other, np.uint32(0), lax.bitwise_or, (0,)) != 0


def count_set(members: MemberSets) -> Array0d:
    """Count the members of one bit set."""
    return lax.population_count(members).sum(dtype=np.int32)


def _pack_relation(keys: Array, relation: Callable[[Array, Array, Array], Array]) -> Array:
    """Return for each member the bit set of rivals for which `relation(rival, own, is_earlier)`
    holds."""
    size = keys.shape[1]
    rivals = jnp.pad(keys, ((0, 0), (0, -size % 32)), constant_values=np.nan).reshape(
        len(keys), -1, 32, 1
    )
    word, bit, own = (
        lax.broadcasted_iota(np.uint32, (rivals.shape[1], 32, size), k) for k in range(3)
    )
    holds = relation(rivals, keys[:, None, None], 32 * word + bit < own)
    return lax.reduce(holds.astype(np.uint32) << bit, np.uint32(0), lax.bitwise_or, (1,))


def find_dominators(objectives: Columns) -> MemberSets:
    """Return for each member the bit set of those that dominate it, (members / 32, members)."""
    return _pack_relation(objectives, lambda rival, own, _: pairs_matrix.dominates(rival, own))


def find_earlier_duplicates(keys: Columns) -> MemberSets:
    """Return for each member the bit set of earlier ones that equal it in every key."""
    return _pack_relation(
        keys, lambda a, b, earlier: pairs_matrix.hold_for_all_keys(a, b, jnp.equal) & earlier
    )


def find_positions(groups: Array, keys: Array) -> Array:
    """Return (keys, members) positions in the order by group, then by key, then by index."""

    def find_positions_by_key(key: Array) -> Array:
        columns = (key,) if groups is keys else (groups[0], key)
        order = lax.sort((*columns, lax.iota(np.int32, len(key))), num_keys=len(columns))[-1]
        return pairs_sorted.invert_permutation(order)

    return jax.vmap(find_positions_by_key)(keys)
