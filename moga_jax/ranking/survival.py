"""Ranking, crowding and truncation of a merged population."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import Objectives, PerMember, Points, PyTree, Scalar, put, stored, total
from moga_jax.backend.xla import as_one_kernel, by_device
from moga_jax.ranking import (
    crowding,
    elitism,
    fronts,
    ordered,
    packed,
    plain,
    rounding,
    thinning,
    wide,
)
from moga_jax.ranking.fronts import Comparison, Pairs

T = TypeVar("T")
MOST_FOR_ALL_PAIRS = 448  # members; for more, sorting is faster on a CPU
_MANY_OBJECTIVES = 4  # from here on, rank alone no longer pulls members toward the front
MOST_FOR_A_MATRIX, MOST_FOR_BITS = 2048, 65_536  # on an accelerator, where memory is the limit


class Pool(NamedTuple):
    """Parents and children together, and how to choose `size` of them."""

    pairs: Pairs
    f: Objectives  # to be minimised
    violation: PerMember | None
    space: Points | None  # where crowding is measured, if not in `f`
    measured: PerMember | None  # the crowding, if the user has measured it
    front: PerMember | None  # the front so far, which sets the scale of rounding noise
    fraction: Array
    size: int
    iterative: bool  # whether to thin the best rank that does not fit


class Fronts(NamedTuple):
    """A pool's members, grouped by rank."""

    rank: PerMember
    usable: PerMember  # neither failed nor a copy
    feasible: PerMember
    values: Array  # (keys, members) what crowding is measured on
    groups: Comparison
    start: PerMember  # the first place of each member's rank
    end: PerMember
    place: Array  # (keys, members) in the order by rank, then by that key


class Cut(NamedTuple):
    kept: Array  # (size,) the members that stay, best first
    rank: PerMember
    distance: PerMember


def on_this_platform(function: Callable[..., T], *arrays: PyTree) -> T:
    """`function(pairs, *arrays)`, with the way of comparing pairs that suits the device and the
    number of members, which are the rows of the first array."""
    size = len(arrays[0])
    if size > MOST_FOR_BITS:
        return function(ordered, *arrays)
    on_cpu = functools.partial(function, ordered)
    if size <= MOST_FOR_ALL_PAIRS:
        on_cpu = functools.partial(as_one_kernel, functools.partial(function, packed))
    elsewhere = functools.partial(function, plain if size <= MOST_FOR_A_MATRIX else wide)
    return by_device(on_cpu, elsewhere, *arrays)


def rank(pool: Pool) -> Fronts:
    """Unlike in the paper, a copy of another member in the crowding space stays only where there
    are too few distinct ones. Otherwise two copies of an end point would both count as extreme."""
    pairs, f = pool.pairs, pool.f
    if pool.front is not None and f.shape[1] > 1:
        f = rounding.discounted(f, pool.front)
    infeasibility = fronts.infeasibility(f, pool.violation)
    values = stored(jnp.where(jnp.isnan(f), np.inf, f).T)
    objectives = keys = pairs.compare(values)
    if pool.space is not None:
        values, keys = pool.space.T, pairs.compare(pool.space.T)
    usable = (infeasibility < np.inf) & ~fronts.copies(pairs, keys, infeasibility)
    enough = jnp.where(pool.fraction < 1, len(f), pool.size).astype(np.int32)
    constrained = pool.violation is not None
    ranks = stored(fronts.rank(pairs, objectives, infeasibility, constrained, enough, usable))
    groups = pairs.compare(jnp.where(usable, ranks, ranks + len(f))[None].astype(f.dtype))
    (start, end), place = pairs.extent(groups), pairs.place(groups, keys)
    return Fronts(ranks, usable, infeasibility == 0, values, groups, start, end, place)


def crowd(pool: Pool, ranked: Fronts) -> PerMember:
    distance = pool.measured
    if distance is None:
        distance = crowding.distance(ranked.values, ranked.place, ranked.start, ranked.end)
    return stored(jnp.where(ranked.usable, distance, 0))


def truncate(pool: Pool, ranked: Fronts, distance: PerMember, by_volume: bool = False) -> Cut:
    """Give each rank its places, and fill them with its least crowded members. `by_volume` thins
    by the hypervolume that each member adds, which rewards convergence too."""
    pairs, size, count = pool.pairs, pool.size, len(pool.f)
    ranks, usable, feasible, values, groups, start, end, place = ranked
    first, limit = lax.cond(
        (pool.fraction < 1) & (total(usable) > size),
        lambda: elitism.places(ranks, end, usable, size, pool.fraction),
        lambda: (start, jnp.minimum(end, size)),
    )
    if pool.iterative and pool.measured is None and len(values) + (pool.space is not None) > 1:
        excess = (end - start) - (limit - first)
        cut = usable & feasible & (excess > 0) & (limit > first)
        leader = lax.argmin(jnp.where(cut, ranks, count + 1), 0, np.int32)
        members = stored(cut & (ranks == ranks[leader]))
        if curve := pool.space is None and len(values) == 2:
            measure = thinning.along_curve(values, members, place[0], by_volume)
        elif by_volume and pool.space is None and len(values) == 3 and count <= MOST_FOR_ALL_PAIRS:
            measure = thinning.by_boxes(values, members, pairs)
            distance = thinning.with_corners(values, members, distance)
        else:
            shifted = pool.space is None and (by_volume or len(values) >= _MANY_OBJECTIVES)
            measure = thinning.by_nearest(values, members, pairs, shifted)
            if shifted:
                distance = thinning.with_corners(values, members, distance)
        excess = jnp.where(cut[leader], excess[leader], 0)
        distance = stored(thinning.thin(pairs, *measure, members, excess, distance, not curve))
    row = first + pairs.place(groups, pairs.compare(-distance[None]))[0] - start
    row = jnp.where(row < limit, row, size)
    return Cut(put(jnp.zeros(size, np.int32), row, lax.iota(np.int32, count)), ranks, distance)


def by_rank_and_crowding(pool: Pool) -> Cut:
    ranked = rank(pool)
    return truncate(pool, ranked, crowd(pool, ranked))


Rule = Callable[[Pool], Cut]


@functools.partial(jax.jit, static_argnames=("size", "iterative", "rule"))
def choose(
    f: Objectives,
    violation: PerMember | None,
    space: Points | None,
    measured: PerMember | None,
    front: PerMember | None,
    fraction: Scalar,
    size: int,
    iterative: bool,
    rule: Rule = by_rank_and_crowding,
) -> Cut:
    """Apply `rule` to the `Pool` with these fields, in the form that suits the device."""

    def apply(pairs: Pairs, *arrays: PyTree) -> Cut:
        return rule(Pool._make((pairs, *arrays, size, iterative)))

    arrays = lax.stop_gradient((f, violation, space, measured, front, fraction))
    return on_this_platform(apply, *arrays)
