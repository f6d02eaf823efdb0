"""Choosing the next population from a pool of parents and children: ranking, crowding, truncation.

`cpp/survival.h` is its C++ form, and `cuda/survive.cuh` its CUDA form.

A duplicate is a feasible member with the same objectives as another, or with the same variables
where crowding is measured in those.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import (
    AnyArray,
    Array0d,
    Objectives,
    PerMember,
    Points,
    RowData,
    RowIndices,
    Scalar,
    put,
    sum_vector,
    take,
)
from moga_jax.kernels.cuda import source
from moga_jax.kernels.native import Shape, kernel
from moga_jax.kernels.survival import crowding, elitism, fronts, pruning, rounding
from moga_jax.kernels.survival.fronts import Comparison, Pairs, choose_pairs

_MANY_OBJECTIVES = 4  # from here on, rank alone no longer pulls members toward the front
_MOST_FOR_BOXES = 448  # members of a pool; the cost of boxes grows with its square
_MOST_IN_SHARED_MEMORY = 6144  # coordinates of a pool, in half of a thread block's 48 kB


class Pruning(NamedTuple):
    """The density estimate by which a front is pruned. By default it uses nearest neighbours."""

    along_curve: bool
    by_boxes: bool
    shifted: bool  # with the members nearest to the axes as extremes
    robust: bool  # whether an outlier is kept from setting the range


class RoundingHistory(NamedTuple):
    """What the run has seen so far, which tells rounding noise from a real gain."""

    ranks: AnyArray  # of the pool's last rows, which are the members so far
    goes_negative: AnyArray  # as in `Stall`


class Pool(NamedTuple):
    """Parents and children together, with the settings for choosing `size` of them."""

    pairs: Pairs
    f: Objectives  # to be minimised
    violation: PerMember | None
    space: Points | None  # where crowding is measured, if not in `f`
    measured: PerMember | None  # the crowding, if the user has measured it
    past: RoundingHistory | None
    fraction: Array0d
    size: int
    iterative: bool  # whether to prune the best rank that does not fit


class Fronts(NamedTuple):
    """A pool's members, grouped by rank."""

    rank: PerMember
    usable: PerMember  # neither failed nor a duplicate
    feasible: PerMember
    values: Array  # (keys, members) what crowding is measured on
    groups: Comparison
    start: PerMember  # the first position of each member's rank
    end: PerMember
    position: Array  # (keys, members) in the order by rank, then by that key


class Truncation(NamedTuple):
    """The outcome of a truncation. `rank_pool` and `distance` are those of the whole pool."""

    kept: RowIndices  # the members that stay, best first
    rank: PerMember
    distance: PerMember


def rank_pool(pool: Pool) -> Fronts:
    """Sort a pool into non-dominated fronts, and order each front by every objective.

    Unlike in the NSGA-II paper, a duplicate survives only if there are too few distinct members.
    Otherwise two copies of an end point would both count as extreme.
    """
    pairs, f = pool.pairs, pool.f
    if pool.past is not None and f.shape[1] > 1:
        front = jnp.pad(pool.past.ranks == 1, (len(f) - len(pool.past.ranks), 0))
        f = rounding.discount_rounding(f, front, pool.past.goes_negative)
    infeasibility = fronts.measure_infeasibility(f, pool.violation)
    values = jnp.where(jnp.isnan(f), np.inf, f).T
    objectives = keys = pairs.prepare_keys(values)
    if pool.space is not None:
        values = jnp.fmin(pool.space, np.inf).T
        keys = pairs.prepare_keys(values)
    usable = (infeasibility < np.inf) & ~fronts.find_duplicates(pairs, keys, infeasibility)
    enough = jnp.where(pool.fraction < 1, len(f), pool.size).astype(np.int32)
    constrained = pool.violation is not None
    ranks = fronts.assign_ranks(pairs, objectives, infeasibility, constrained, enough, usable)
    groups = pairs.prepare_keys(jnp.where(usable, ranks, ranks + len(f))[None].astype(f.dtype))
    (start, end), position = pairs.find_group_bounds(groups), pairs.find_positions(groups, keys)
    return Fronts(ranks, usable, infeasibility == 0, values, groups, start, end, position)


def measure_crowding(pool: Pool, ranked: Fronts) -> PerMember:
    """Return each member's crowding distance within its rank, or the user's own measure."""
    if pool.measured is None:
        distance = crowding.sum_neighbour_gaps(
            ranked.values, ranked.position, ranked.start, ranked.end
        )
    else:
        distance = jnp.fmax(pool.measured, -np.inf)
    return jnp.where(ranked.usable, distance, 0)


def truncate(
    pool: Pool, ranked: Fronts, distance: PerMember, by_volume: bool = False
) -> Truncation:
    """Allot slots to each rank, and fill them with its least crowded members.

    `by_volume` prunes by the hypervolume that each member adds (Beume, Naujoks and Emmerich, 2007),
    which rewards convergence too.
    """
    pairs, size, count = pool.pairs, pool.size, len(pool.f)
    ranks, usable, feasible, values, groups, start, end, position = ranked
    first, limit = lax.cond(
        (pool.fraction < 1) & (sum_vector(usable) > size),
        lambda: elitism.allocate_slots(ranks, end, usable, size, pool.fraction),
        lambda: (start, jnp.minimum(end, size)),
    )
    if how := _choose_pruning(pool, pool.iterative, by_volume):
        excess = (end - start) - (limit - first)
        cut = usable & feasible & (excess > 0) & (limit > first)
        leader = lax.argmin(jnp.where(cut, ranks, count + 1), 0, np.int32)
        members = cut & (ranks == ranks[leader])
        points = pruning.normalise(values, members, how.robust)
        if how.along_curve:
            measure = pruning.make_curve_estimator(points, position[0], by_volume)
        elif how.by_boxes:
            measure = pruning.make_volume_estimator(points)
        else:
            measure = pruning.make_neighbour_estimator(points, pairs, how.shifted)
        if how.shifted:
            distance = pruning.mark_corners(points, members, distance)
        excess = jnp.where(cut[leader], excess[leader], 0)
        distance = pruning.prune(pairs, *measure, members, excess, distance, not how.along_curve)
    row = first + pairs.find_positions(groups, pairs.prepare_keys(-distance[None]))[0] - start
    row = jnp.where(row < limit, row, size)
    return Truncation(
        put(jnp.zeros(size, np.int32), row, lax.iota(np.int32, count)), ranks, distance
    )


def _choose_pruning(pool: "Pool | Criteria", iterative: bool, by_volume: bool) -> Pruning | None:
    """Choose the density estimate for iterative pruning, or return None to truncate in one cut."""
    count, m = pool.f.shape
    if not iterative or pool.measured is not None or (pool.space is None and m == 1):
        return None
    if pool.space is not None:
        return Pruning(along_curve=False, by_boxes=False, shifted=False, robust=False)
    return Pruning(
        along_curve=m == 2,
        by_boxes=by_volume and m == 3 and count <= _MOST_FOR_BOXES,
        shifted=m > 2 and (by_volume or m >= _MANY_OBJECTIVES),
        # The crowding distance covers a curve whatever its ends are, and stays as published.
        robust=m > 2 or by_volume,
    )


def select_by_crowding(pool: Pool) -> Truncation:
    """Select survivors as NSGA-II does: by rank, and then by crowding distance."""
    ranked = rank_pool(pool)
    return truncate(pool, ranked, measure_crowding(pool, ranked))


def select_by_hypervolume(pool: Pool) -> Truncation:
    """Select survivors by rank, and then by their contribution to the hypervolume."""
    ranked = rank_pool(pool)
    return truncate(pool, ranked, measure_crowding(pool, ranked), by_volume=True)


Rule = Callable[[Pool], Truncation]


class Criteria(NamedTuple):
    """The arrays by which a pool is judged. `Pool` explains the fields."""

    f: Objectives
    violation: AnyArray | None = None
    space: AnyArray | None = None
    measured: AnyArray | None = None
    fraction: Scalar = 1
    old_ranks: AnyArray | None = None  # these two are a `RoundingHistory`
    goes_negative: AnyArray | None = None


class Selection(NamedTuple):
    """The survivors, best first."""

    rows: PerMember
    rank: PerMember
    distance: PerMember
    violation: PerMember  # inf for a member that failed
    tables: tuple[RowData, ...]


def select_survivors(
    criteria: Criteria,
    size: int,
    iterative: bool,
    rule: Rule = select_by_crowding,
    tables: Sequence[RowData] = (),
) -> Selection:
    """Select the best `size` members of a pool by `rule`, with their rows of each of `tables`."""
    dtype = criteria.f.dtype
    numbers = jax.tree.map(lambda part: jnp.asarray(part, dtype), criteria[:-2])
    criteria, tables = Criteria._make((*numbers, *criteria[-2:])), tuple(tables)
    if rule not in (select_by_crowding, select_by_hypervolume):
        return _apply_rule(criteria, tables, size, iterative, rule)
    by_volume = rule is select_by_hypervolume
    return survive(criteria, tables, size=size, iterative=iterative, by_volume=by_volume)


def _infer_shapes(
    criteria: Criteria, tables: tuple[RowData, ...], size: int, **_: bool
) -> Selection:
    """Return the shapes of the results of `survive`."""
    whole, real = Shape((size,), np.int32), Shape((size,), criteria.f.dtype)
    rows = tuple(Shape((size, table.shape[1]), table.dtype) for table in tables)
    return Selection._make((whole, whole, real, real, rows))


def _plan_cuda(
    criteria: Criteria, tables: tuple[RowData, ...], *, size: int, iterative: bool, by_volume: bool
) -> source.Plan | None:
    """Choose the constants of the CUDA form of `survive`, or return None if it does not fit."""
    (count, m), how = criteria.f.shape, _choose_pruning(criteria, iterative, by_volume)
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
        "kPrunes": how is not None,
        "kByVolume": bool(by_volume),
        "kAlongCurve": along_curve,
        "kByBoxes": by_boxes,
        "kShifted": shifted,
        "kRobust": robust,
    }
    blocks = source.count_blocks(size * sum(table.shape[1] for table in tables))
    return source.Plan("survive.cuh", count, constants, blocks)


@kernel(_infer_shapes, cuda=_plan_cuda)
def survive(
    criteria: Criteria, tables: tuple[RowData, ...], *, size: int, iterative: bool, by_volume: bool
) -> Selection:
    """Select `size` survivors by one of the two built-in rules, and gather their rows of
    `tables`."""
    rule = select_by_hypervolume if by_volume else select_by_crowding
    return _apply_rule(criteria, tables, size, iterative, rule)


def _apply_rule(
    criteria: Criteria, tables: tuple[RowData, ...], size: int, iterative: bool, rule: Rule
) -> Selection:
    """Select `size` survivors by any rule in JAX, and gather their rows of `tables`."""
    f, violation, space, measured, fraction, *known = jax.tree.map(lax.stop_gradient, criteria)
    past = None if any(part is None for part in known) else RoundingHistory(*known)
    pool = Pool(
        choose_pairs(len(f)), f, violation, space, measured, past, fraction, size, iterative
    )
    rows, ranks, distance = rule(pool)
    given = 0 if criteria.violation is None else take(criteria.violation, rows)
    return Selection(
        rows,
        take(ranks, rows),
        take(distance, rows),
        jnp.where(jnp.isnan(take(f, rows)).any(1), np.inf, given).astype(f.dtype),
        tuple(take(table, rows) for table in tables),
    )
