"""The operations of `packed` and `plain` for many members, by sorting. Memory is linear."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import put, stored, take
from moga_jax.ranking import sorting, sweeps

THINNINGS_AT_ONCE = 1


class Order(NamedTuple):
    """(keys, members) each."""

    members: Array  # from the smallest value to the largest, and by index among equal ones
    smaller: Array  # for each member, how many are smaller


@jax.jit
def compare(keys: Array) -> Order:
    """Sort the members by each row of `keys`, (keys, members)."""

    def one(values: Array) -> Order:
        members = sorting.argsort(values)
        starts = _run_starts(stored(take(values, members))[None])
        return Order(members, put(jnp.zeros_like(members), members, starts))

    return jax.tree.map(lambda a: a[None], one(keys[0])) if len(keys) == 1 else lax.map(one, keys)


def _run_starts(rows: Array) -> Array:
    """For each column, the first of the run of equal columns that it is in."""
    opens = jnp.pad((rows[:, 1:] != rows[:, :-1]).any(0), (1, 0))
    return sweeps.running_max(jnp.where(opens, lax.iota(np.int32, rows.shape[1]), 0))


def _regrouped(members: Array, levels: Array) -> Array:
    return put(jnp.zeros_like(members), sorting.places(take(levels, members)), members)


def _lexicographic(keys: Order) -> tuple[Array, Array]:
    """The members by the first key, then the second and so on; and for each place in that order,
    the first place whose member is equal on every key."""
    members, _ = lax.scan(
        lambda members, levels: (_regrouped(members, levels), None),
        keys.members[-1],
        keys.smaller[:-1],
        reverse=True,
    )
    return members, _run_starts(stored(take(keys.smaller.T, members).T))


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
    found = sweeps.ranks(*stored((twins, rest, take(counted, members))))
    return put(jnp.zeros_like(members), members, found)


def extent(groups: Order) -> tuple[Array, Array]:
    """Where each member's group starts and ends, in the order of the one key compared."""
    start = groups.smaller[0]
    sizes = put(jnp.zeros_like(start), start, jnp.ones_like(start), lax.scatter_add)
    return start, stored(start + take(sizes, start))


def place(groups: Order, keys: Order) -> Array:
    """(keys, members): each member's place in the order by group, then key, then index."""
    if groups is keys:
        return sorting.inverse(keys.members[0])[None]

    def one(members: Array) -> Array:
        found = sorting.places(take(groups.smaller[0], members))
        return put(jnp.zeros_like(members), members, found)

    return lax.map(one, keys.members)
