"""Comparing all pairs of very many members by sorting, in linear memory."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import Array0d, PerMember, RowIndices, RowMask, Vector, put, take
from moga_jax.model import INT_MAX

PRUNINGS_AT_ONCE = 1
_BLOCK = 4096


class Order(NamedTuple):
    """The members sorted by each key. Both arrays are (keys, members)."""

    members: Array  # from the smallest value to the largest, and by index among equal ones
    smaller: Array  # for each member, how many are smaller


def invert_permutation(order: PerMember) -> PerMember:
    """Return the permutation that undoes `order`."""
    return put(jnp.zeros_like(order), order, lax.iota(np.int32, len(order)))


def argsort(values: Vector) -> RowIndices:
    """Return the indices that sort a vector. Equal values, 0 and -0 too, keep their order."""
    values = jnp.where(values == 0, 0, values)
    return lax.sort((values, lax.iota(np.int32, len(values))), num_keys=1)[1]


@jax.jit
def prepare_keys(keys: Array) -> Order:
    """Sort the members by each row of `keys`, (keys, members)."""

    def sort_by_one_key(values: Array) -> Order:
        members = argsort(values)
        starts = _find_run_starts((take(values, members))[None])
        return Order(members, put(jnp.zeros_like(members), members, starts))

    return (
        jax.tree.map(lambda a: a[None], sort_by_one_key(keys[0]))
        if len(keys) == 1
        else lax.map(sort_by_one_key, keys)
    )


def _find_run_starts(rows: Array) -> PerMember:
    """Return for each column of (keys, members) the first of the adjacent columns that equal it."""
    opens = jnp.pad((rows[:, 1:] != rows[:, :-1]).any(0), (1, 0))
    return lax.cummax(jnp.where(opens, lax.iota(np.int32, rows.shape[1]), 0))


def _sort_stably(members: PerMember, levels: PerMember) -> PerMember:
    """Sort the indices `members` by their `levels`, and keep the order of ties."""
    return take(members, argsort(take(levels, members)))


def _sort_lexicographically(keys: Order) -> tuple[PerMember, PerMember]:
    """Sort the members by the first key, then the second and so on.

    Also return, for each position, the first one whose member is equal in every key.
    """
    members, _ = lax.scan(
        lambda members, levels: (_sort_stably(members, levels), None),
        keys.members[-1],
        keys.smaller[:-1],
        reverse=True,
    )
    return members, _find_run_starts(take(keys.smaller.T, members).T)


def find_duplicates(keys: Order, among: RowMask) -> RowMask:
    """Flag the members of `among` that equal an earlier one of them in every key."""
    members, twins = _sort_lexicographically(keys)
    flagged, size = take(among, members), len(members)
    earliest = put(
        jnp.full_like(members, size), twins, jnp.where(flagged, members, size), lax.scatter_min
    )
    return put(jnp.zeros_like(among), members, flagged & (members > take(earliest, twins)))


def assign_ranks(objectives: Order, counted: RowMask) -> PerMember:
    """Return every member's non-dominated rank. Only the `counted` members can dominate."""
    members, twins = _sort_lexicographically(objectives)
    rest = take(objectives.smaller.T, members).T[min(1, len(objectives.smaller) - 1) :]
    found = _rank_in_blocks(twins, rest, take(counted, members))
    return put(jnp.zeros_like(members), members, found)


def _rank_in_blocks(twins: PerMember, rest: Array, counted: RowMask) -> PerMember:
    """Rank members that are in lexicographic order, where only an earlier one can dominate.

    A rank is one more than the worst among a member's dominators. Each block meets the earlier
    blocks once, and then itself until no rank changes. `rest` is (m - 1, members), the objectives
    after the first.
    """
    size = len(twins)
    block = min(_BLOCK, size)
    padding = -size % block
    keys = jnp.pad(jnp.concatenate([twins[None], rest]), ((0, 0), (0, padding)))
    own = keys.at[0].add(-1)  # so that a twin does not dominate
    rivals = jnp.where(jnp.pad(counted, (0, padding))[None], keys, INT_MAX)

    def slice_block(array: Array, number: Array0d) -> Array:
        return lax.dynamic_slice_in_dim(array, number * block, block, array.ndim - 1)

    def rank_block(number: Array0d, found: Array) -> Array:
        """Rank one block of the sorted members, given the ranks of all earlier blocks."""

        def compare_with_block(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            """Raise this block's ranks above those of their dominators in another block."""
            found, other, _ = carry
            theirs, ranked = (slice_block(a, jnp.minimum(other, number)) for a in (rivals, found))
            beats = map(jnp.less_equal, theirs[:, :, None], slice_block(own, number)[:, None])
            worst = jnp.where(functools.reduce(jnp.logical_and, beats), ranked[:, None], 0).max(0)
            old = slice_block(found, number)
            new = jnp.maximum(old, worst + 1)
            found = lax.dynamic_update_slice_in_dim(found, new, number * block, 0)
            return found, other + 1, (other < number) | (new != old).any()

        return lax.while_loop(
            lambda carry: carry[2], compare_with_block, (found, jnp.int32(0), jnp.bool_(True))
        )[0]

    blocks = np.int32((size + padding) // block)
    return lax.fori_loop(np.int32(0), blocks, rank_block, jnp.ones_like(own[0]))[:size]


def find_group_bounds(groups: Order) -> tuple[PerMember, PerMember]:
    """Return where each member's group starts and ends, when sorted by the one key compared."""
    start = groups.smaller[0]
    sizes = put(jnp.zeros_like(start), start, jnp.ones_like(start), lax.scatter_add)
    return start, (start + take(sizes, start))


def find_positions(groups: Order, keys: Order) -> Array:
    """Return (keys, members) positions in the order by group, then by key, then by index."""
    if groups is keys:
        return invert_permutation(keys.members[0])[None]

    return lax.map(
        lambda members: invert_permutation(_sort_stably(members, groups.smaller[0])), keys.members
    )
