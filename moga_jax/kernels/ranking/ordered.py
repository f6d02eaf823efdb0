"""The operations of `plain` for very many members, by sorting. Memory is linear."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import put, take
from moga_jax.model import INT_MAX

THINNINGS_AT_ONCE = 1
_BLOCK = 4096


class Order(NamedTuple):
    """(keys, members) each."""

    members: Array  # from the smallest value to the largest, and by index among equal ones
    smaller: Array  # for each member, how many are smaller


def inverse(order: Array) -> Array:
    """The permutation that undoes `order`."""
    return put(jnp.zeros_like(order), order, lax.iota(np.int32, len(order)))


def argsort(values: Array) -> Array:
    """Equal values, 0 and -0 too, keep their order."""
    values = jnp.where(values == 0, 0, values)
    return lax.sort((values, lax.iota(np.int32, len(values))), num_keys=1)[1]


@jax.jit
def compare(keys: Array) -> Order:
    """Sort the members by each row of `keys`, (keys, members)."""

    def one(values: Array) -> Order:
        members = argsort(values)
        starts = _run_starts((take(values, members))[None])
        return Order(members, put(jnp.zeros_like(members), members, starts))

    return jax.tree.map(lambda a: a[None], one(keys[0])) if len(keys) == 1 else lax.map(one, keys)


def _run_starts(rows: Array) -> Array:
    """For each column, the first of the run of equal columns that it is in."""
    opens = jnp.pad((rows[:, 1:] != rows[:, :-1]).any(0), (1, 0))
    return lax.cummax(jnp.where(opens, lax.iota(np.int32, rows.shape[1]), 0))


def _regrouped(members: Array, levels: Array) -> Array:
    return take(members, argsort(take(levels, members)))


def _lexicographic(keys: Order) -> tuple[Array, Array]:
    """The members by the first key, then the second and so on; and for each place in that order,
    the first place whose member is equal on every key."""
    members, _ = lax.scan(
        lambda members, levels: (_regrouped(members, levels), None),
        keys.members[-1],
        keys.smaller[:-1],
        reverse=True,
    )
    return members, _run_starts(take(keys.smaller.T, members).T)


def copies(keys: Order, among: Array) -> Array:
    """Those of `among` that equal an earlier one of them on every key."""
    members, twins = _lexicographic(keys)
    flagged, size = take(among, members), len(members)
    earliest = put(
        jnp.full_like(members, size), twins, jnp.where(flagged, members, size), lax.scatter_min
    )
    return put(jnp.zeros_like(among), members, flagged & (members > take(earliest, twins)))


def ranks(objectives: Order, counted: Array) -> Array:
    """Every member's rank. Only the `counted` ones dominate."""
    members, twins = _lexicographic(objectives)
    rest = take(objectives.smaller.T, members).T[min(1, len(objectives.smaller) - 1) :]
    found = _in_blocks(twins, rest, take(counted, members))
    return put(jnp.zeros_like(members), members, found)


def _in_blocks(twins: Array, rest: Array, counted: Array) -> Array:
    """Ranks in lexicographic order, where only an earlier member can dominate. A rank is one more
    than the worst among a member's dominators. Each block meets the earlier blocks once, and then
    itself until no rank changes. `rest` holds the objectives after the first."""
    size = len(twins)
    block = min(_BLOCK, size)
    padding = -size % block
    keys = jnp.pad(jnp.concatenate([twins[None], rest]), ((0, 0), (0, padding)))
    own = keys.at[0].add(-1)  # so that a twin does not dominate
    rivals = jnp.where(jnp.pad(counted, (0, padding))[None], keys, INT_MAX)

    def part(array: Array, number: Array) -> Array:
        return lax.dynamic_slice_in_dim(array, number * block, block, array.ndim - 1)

    def rank_block(number: Array, found: Array) -> Array:
        def meet(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            found, other, _ = carry
            theirs, ranked = (part(a, jnp.minimum(other, number)) for a in (rivals, found))
            beats = map(jnp.less_equal, theirs[:, :, None], part(own, number)[:, None])
            worst = jnp.where(functools.reduce(jnp.logical_and, beats), ranked[:, None], 0).max(0)
            old = part(found, number)
            new = jnp.maximum(old, worst + 1)
            found = lax.dynamic_update_slice_in_dim(found, new, number * block, 0)
            return found, other + 1, (other < number) | (new != old).any()

        return lax.while_loop(lambda carry: carry[2], meet, (found, jnp.int32(0), jnp.bool_(True)))[
            0
        ]

    blocks = np.int32((size + padding) // block)
    return lax.fori_loop(np.int32(0), blocks, rank_block, jnp.ones_like(own[0]))[:size]


def extent(groups: Order) -> tuple[Array, Array]:
    """Where each member's group starts and ends, in the order of the one key compared."""
    start = groups.smaller[0]
    sizes = put(jnp.zeros_like(start), start, jnp.ones_like(start), lax.scatter_add)
    return start, (start + take(sizes, start))


def place(groups: Order, keys: Order) -> Array:
    """(keys, members): each member's place in the order by group, then key, then index."""
    if groups is keys:
        return inverse(keys.members[0])[None]

    return lax.map(lambda members: inverse(_regrouped(members, groups.smaller[0])), keys.members)
