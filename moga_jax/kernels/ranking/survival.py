"""Ranking, crowding and truncation of a merged population.

`cpp/survival.h` is its C++ form, and `cuda/survive.cuh` its CUDA form.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import AnyArray, Objectives, PerMember, Points, Scalar, put, sum_vector, take
from moga_jax.kernels.cuda import source
from moga_jax.kernels.native import Shape, kernel
from moga_jax.kernels.ranking import crowding, elitism, fronts, rounding, thinning
from moga_jax.kernels.ranking.fronts import Comparison, Pairs, pairs_for

_MANY_OBJECTIVES = 4  # from here on, rank alone no longer pulls members toward the front
_MOST_FOR_BOXES = 448  # members of a pool; the cost of boxes grows with its square
_MOST_IN_SHARED_MEMORY = 6144  # coordinates of a pool, in half of a thread block's 48 kB


class Thinning(NamedTuple):
    """How the best rank that does not fit is thinned. It uses nearest neighbours by default."""

    along_curve: bool
    by_boxes: bool
    shifted: bool  # with the members nearest to the axes as extremes
    robust: bool  # whether an outlier is kept from setting the range


class Past(NamedTuple):
    """What tells rounding noise from a gain."""

    ranks: AnyArray  # of the pool's last rows, which are the members so far
    goes_negative: AnyArray  # as in `Stall`


class Pool(NamedTuple):
    """Parents and children together, and how to choose `size` of them."""

    pairs: Pairs
    f: Objectives  # to be minimised
    violation: PerMember | None
    space: Points | None  # where crowding is measured, if not in `f`
    measured: PerMember | None  # the crowding, if the user has measured it
    past: Past | None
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


def rank(pool: Pool) -> Fronts:
    """Unlike in the paper, a copy of another member in the crowding space stays only where there
    are too few distinct ones. Otherwise two copies of an end point would both count as extreme."""
    pairs, f = pool.pairs, pool.f
    if pool.past is not None and f.shape[1] > 1:
        front = jnp.pad(pool.past.ranks == 1, (len(f) - len(pool.past.ranks), 0))
        f = rounding.discounted(f, front, pool.past.goes_negative)
    infeasibility = fronts.infeasibility(f, pool.violation)
    values = jnp.where(jnp.isnan(f), np.inf, f).T
    objectives = keys = pairs.compare(values)
    if pool.space is not None:
        values = jnp.fmin(pool.space, np.inf).T
        keys = pairs.compare(values)
    usable = (infeasibility < np.inf) & ~fronts.copies(pairs, keys, infeasibility)
    enough = jnp.where(pool.fraction < 1, len(f), pool.size).astype(np.int32)
    constrained = pool.violation is not None
    ranks = fronts.ranks(pairs, objectives, infeasibility, constrained, enough, usable)
    groups = pairs.compare(jnp.where(usable, ranks, ranks + len(f))[None].astype(f.dtype))
    (start, end), place = pairs.extent(groups), pairs.place(groups, keys)
    return Fronts(ranks, usable, infeasibility == 0, values, groups, start, end, place)


def crowd(pool: Pool, ranked: Fronts) -> PerMember:
    if pool.measured is None:
        distance = crowding.distance(ranked.values, ranked.place, ranked.start, ranked.end)
    else:
        distance = jnp.fmax(pool.measured, -np.inf)
    return jnp.where(ranked.usable, distance, 0)


def truncate(pool: Pool, ranked: Fronts, distance: PerMember, by_volume: bool = False) -> Cut:
    """Give each rank its places, and fill them with its least crowded members. `by_volume` thins
    by the hypervolume that each member adds, which rewards convergence too."""
    pairs, size, count = pool.pairs, pool.size, len(pool.f)
    ranks, usable, feasible, values, groups, start, end, place = ranked
    first, limit = lax.cond(
        (pool.fraction < 1) & (sum_vector(usable) > size),
        lambda: elitism.places(ranks, end, usable, size, pool.fraction),
        lambda: (start, jnp.minimum(end, size)),
    )
    if how := _choose_thinning(pool, pool.iterative, by_volume):
        excess = (end - start) - (limit - first)
        cut = usable & feasible & (excess > 0) & (limit > first)
        leader = lax.argmin(jnp.where(cut, ranks, count + 1), 0, np.int32)
        members = cut & (ranks == ranks[leader])
        points = thinning.normalise(values, members, how.robust)
        if how.along_curve:
            measure = thinning.along_curve(points, place[0], by_volume)
        elif how.by_boxes:
            measure = thinning.by_boxes(points)
        else:
            measure = thinning.by_nearest(points, pairs, how.shifted)
        if how.shifted:
            distance = thinning.with_corners(points, members, distance)
        excess = jnp.where(cut[leader], excess[leader], 0)
        distance = thinning.thin(pairs, *measure, members, excess, distance, not how.along_curve)
    row = first + pairs.place(groups, pairs.compare(-distance[None]))[0] - start
    row = jnp.where(row < limit, row, size)
    return Cut(put(jnp.zeros(size, np.int32), row, lax.iota(np.int32, count)), ranks, distance)


def _choose_thinning(pool: "Pool | Criteria", iterative: bool, by_volume: bool) -> Thinning | None:
    count, m = pool.f.shape
    if not iterative or pool.measured is not None or (pool.space is None and m == 1):
        return None
    if pool.space is not None:
        return Thinning(along_curve=False, by_boxes=False, shifted=False, robust=False)
    return Thinning(
        along_curve=m == 2,
        by_boxes=by_volume and m == 3 and count <= _MOST_FOR_BOXES,
        shifted=m > 2 and (by_volume or m >= _MANY_OBJECTIVES),
        # The crowding distance covers a curve whatever its ends are, and stays as published.
        robust=m > 2 or by_volume,
    )


def by_rank_and_crowding(pool: Pool) -> Cut:
    ranked = rank(pool)
    return truncate(pool, ranked, crowd(pool, ranked))


def by_rank_and_volume(pool: Pool) -> Cut:
    ranked = rank(pool)
    return truncate(pool, ranked, crowd(pool, ranked), by_volume=True)


Rule = Callable[[Pool], Cut]


class Criteria(NamedTuple):
    """What a pool is judged by. `Pool` explains the fields."""

    f: Objectives
    violation: AnyArray | None = None
    space: AnyArray | None = None
    measured: AnyArray | None = None
    fraction: Scalar = 1
    old_ranks: AnyArray | None = None  # these two are `Past`
    goes_negative: AnyArray | None = None


class Chosen(NamedTuple):
    """The members that stay, best first."""

    rows: PerMember
    rank: PerMember
    distance: PerMember
    violation: PerMember  # inf for a member that failed
    tables: tuple[Array, ...]


def choose(
    criteria: Criteria,
    size: int,
    iterative: bool,
    rule: Rule = by_rank_and_crowding,
    tables: Sequence[Array] = (),
) -> Chosen:
    """The best `size` members of a pool by `rule`, with their rows of each of `tables`."""
    dtype = criteria.f.dtype
    numbers = jax.tree.map(lambda part: jnp.asarray(part, dtype), criteria[:-2])
    criteria, tables = Criteria._make((*numbers, *criteria[-2:])), tuple(tables)
    if rule not in (by_rank_and_crowding, by_rank_and_volume):
        return _by_rule(criteria, tables, size, iterative, rule)
    by_volume = rule is by_rank_and_volume
    return survive(criteria, tables, size=size, iterative=iterative, by_volume=by_volume)


def _shapes(criteria: Criteria, tables: tuple[Array, ...], size: int, **_: bool) -> Chosen:
    whole, real = Shape((size,), np.int32), Shape((size,), criteria.f.dtype)
    rows = tuple(Shape((size, table.shape[1]), table.dtype) for table in tables)
    return Chosen._make((whole, whole, real, real, rows))


def _plan(
    criteria: Criteria, tables: tuple[Array, ...], *, size: int, iterative: bool, by_volume: bool
) -> source.Plan | None:
    (count, m), how = criteria.f.shape, _choose_thinning(criteria, iterative, by_volume)
    keys = m if criteria.space is None else criteria.space.shape[1]
    if not 0 < size <= count <= source.MOST_MEMBERS or m > source.MOST_OBJECTIVES:
        return None
    if how and keys * source.round_to_warps(count) > _MOST_IN_SHARED_MEMORY:
        return None
    along_curve, by_boxes, shifted, robust = how or (False,) * 4
    constants = {
        "kPool": count,
        "kSize": size,
        "kObjectives": m,
        "kKeys": keys,
        "kIndexBits": (count - 1).bit_length(),
        "kThins": how is not None,
        "kByVolume": bool(by_volume),
        "kAlongCurve": along_curve,
        "kByBoxes": by_boxes,
        "kShifted": shifted,
        "kRobust": robust,
    }
    blocks = source.count_blocks(size * sum(table.shape[1] for table in tables))
    return source.Plan("survive.cuh", count, constants, blocks)


@kernel(_shapes, cuda=_plan)
def survive(
    criteria: Criteria, tables: tuple[Array, ...], *, size: int, iterative: bool, by_volume: bool
) -> Chosen:
    rule = by_rank_and_volume if by_volume else by_rank_and_crowding
    return _by_rule(criteria, tables, size, iterative, rule)


def _by_rule(
    criteria: Criteria, tables: tuple[Array, ...], size: int, iterative: bool, rule: Rule
) -> Chosen:
    f, violation, space, measured, fraction, *known = jax.tree.map(lax.stop_gradient, criteria)
    past = None if any(part is None for part in known) else Past(*known)
    pool = Pool(pairs_for(len(f)), f, violation, space, measured, past, fraction, size, iterative)
    rows, ranks, distance = rule(pool)
    given = 0 if criteria.violation is None else take(criteria.violation, rows)
    return Chosen(
        rows,
        take(ranks, rows),
        take(distance, rows),
        jnp.where(jnp.isnan(take(f, rows)).any(1), np.inf, given).astype(f.dtype),
        tuple(take(table, rows) for table in tables),
    )
