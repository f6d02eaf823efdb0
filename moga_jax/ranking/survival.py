"""Ranking, crowding and truncation of a merged population."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.ranking import crowding, elitism, fronts, ordered, packed, plain, thinning
from moga_jax.xla import as_one_kernel, put, stored, total

MOST_FOR_ALL_PAIRS = 448  # members; for more, sorting is faster on a CPU
_MOST_FOR_A_MATRIX = 8192  # on an accelerator, where memory is the limit


class Survivors(NamedTuple):
    kept: Array  # (size,) the members that stay, best first
    rank: Array  # (members,)
    distance: Array  # (members,)


def on_this_platform(function: Any, *arrays: Any) -> Any:
    """`function(pairs, *arrays)`, with the way of comparing pairs that suits the device and the
    number of members, which are the rows of the first array."""
    size = len(arrays[0])
    if size > _MOST_FOR_A_MATRIX:
        return function(ordered, *arrays)
    on_cpu = functools.partial(function, ordered)
    if size <= MOST_FOR_ALL_PAIRS:
        on_cpu = functools.partial(as_one_kernel, functools.partial(function, packed))
    return lax.platform_dependent(*arrays, cpu=on_cpu, default=functools.partial(function, plain))


@functools.partial(jax.jit, static_argnames=("size", "iterative"))
def survive(
    f: Array,
    violation: Array | None,
    space: Array | None,
    measured: Array | None,
    fraction: Array,
    size: int,
    iterative: bool,
) -> Survivors:
    """Choose `size` members. `f` is to be minimised. Crowding is measured in `space`, or in `f`,
    unless it comes `measured` already. `iterative` thins the best rank that does not fit."""
    choose = functools.partial(survive_with, size=size, iterative=iterative)
    return on_this_platform(choose, f, violation, space, measured, fraction)


def survive_with(
    pairs: Any,
    f: Array,
    violation: Array | None,
    space: Array | None,
    measured: Array | None,
    fraction: Array,
    size: int,
    iterative: bool,
) -> Survivors:
    """Unlike in the paper, a copy of another member in the crowding space stays only where there
    are too few distinct ones. Otherwise two copies of an end point would both count as extreme."""
    handicaps = fronts.handicap(f, violation)
    values = stored(jnp.where(jnp.isnan(f), np.inf, f).T)
    objectives = keys = pairs.compare(values)
    if space is not None:
        values, keys = space.T, pairs.compare(space.T)
    usable = (handicaps < np.inf) & ~fronts.copies(pairs, keys, handicaps)
    enough = jnp.where(fraction < 1, len(f), size).astype(np.int32)
    rank = stored(fronts.rank(pairs, objectives, handicaps, violation is not None, enough, usable))

    groups = pairs.compare(jnp.where(usable, rank, rank + len(f))[None].astype(f.dtype))
    start, end = pairs.extent(groups)
    place = pairs.place(groups, keys)
    distance = crowding.distance(values, place, start, end) if measured is None else measured
    distance = stored(jnp.where(usable, distance, 0))

    first, limit = lax.cond(
        (fraction < 1) & (total(usable) > size),
        lambda: elitism.seats(rank, end, usable, size, fraction),
        lambda: (start, jnp.minimum(end, size)),
    )
    if iterative and measured is None and len(values) + (space is not None) > 1:
        excess = (end - start) - (limit - first)
        cut = usable & (handicaps == 0) & (excess > 0) & (limit > first)
        leader = lax.argmin(jnp.where(cut, rank, len(f) + 1), 0, np.int32)
        members = stored(cut & (rank == rank[leader]))
        if curve := space is None and len(values) == 2:
            measure = thinning.along_curve(values, members, place[0])
        else:
            measure = thinning.by_nearest(values, members, pairs is ordered)
        excess = jnp.where(cut[leader], excess[leader], 0)
        distance = stored(thinning.thin(pairs, *measure, members, excess, distance, not curve))
    seat = first + pairs.place(groups, pairs.compare(-distance[None]))[0] - start
    index = put(
        jnp.zeros(size, np.int32), jnp.where(seat < limit, seat, size), lax.iota(np.int32, len(f))
    )
    return Survivors(index, rank, distance)
