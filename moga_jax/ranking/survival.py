"""Ranking, crowding and truncation of a merged population."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.ranking import crowding, elitism, fronts, packed, plain
from moga_jax.xla import put, stored


class Survivors(NamedTuple):
    index: Array  # (size,) the members that stay, best first
    rank: Array  # (members,)
    distance: Array  # (members,)


def on_this_platform(function: Any, *arrays: Any) -> Any:
    """`function(pairs, *arrays)`, with the way of comparing pairs that suits the device."""
    return lax.platform_dependent(
        *arrays, cpu=functools.partial(function, packed), default=functools.partial(function, plain)
    )


def survive(
    pairs: Any, f: Array, violation: Array | None, space: Array | None, fraction: Array, size: int
) -> Survivors:
    """Choose `size` members. `f` is to be minimised; `space` is where to measure crowding, if not `f`."""
    handicaps = fronts.handicap(f, violation)
    values = stored(jnp.where(jnp.isnan(f), np.inf, f).T)
    objectives = pairs.compare(values)
    controlled = fraction < 1
    enough = jnp.where(controlled, len(f), size).astype(np.int32)
    rank = stored(fronts.rank(pairs, objectives, handicaps, violation is not None, enough))

    groups = pairs.compare(rank[None].astype(f.dtype))
    start, end = pairs.extent(groups)
    if space is not None:
        values, objectives = space.T, pairs.compare(space.T)
    distance = stored(crowding.distance(values, pairs.place(groups, objectives), start, end))

    first, limit = lax.cond(
        controlled,
        lambda: elitism.seats(rank, end, handicaps < np.inf, size, fraction),
        lambda: (start, end),
    )
    seat = first + pairs.place(groups, pairs.compare(-distance[None]))[0] - start
    index = put(
        jnp.zeros(size, np.int32), jnp.where(seat < limit, seat, size), lax.iota(np.int32, len(f))
    )
    return Survivors(index, rank, distance)
