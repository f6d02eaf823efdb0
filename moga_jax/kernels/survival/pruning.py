"""Iterative pruning (Kukkonen and Deb, 2006): drop the most crowded member, update, and repeat.

Dropping a member only ever makes others less crowded. So a member that is more crowded than its own
neighbours, and among the `excess` most crowded, would be dropped in its turn anyway, and one round
drops all such members at once. A few rounds then do the work of `excess` steps.

`points` and `values` are (keys, members).
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import Array0d, Columns, PerMember, RowMask, put, sum_vector, take, xla
from moga_jax.kernels import scale
from moga_jax.kernels.survival import nearest, pairs_sorted
from moga_jax.kernels.survival.fronts import Pairs

# From its own state and the mask of the members that are left, to its new state, each member's
# crowding distance, and the (neighbours, members) indices on which that depends.
Links = Array | None  # (2, members) the neighbours along a curve
DensityEstimator = Callable[[Links, RowMask], tuple[Links, PerMember, Array]]
# What a round of pruning hands on: links, who is alive, the excess, distances and the round's
# number.
_Round = tuple[Links, RowMask, Array0d, PerMember, Array0d | np.int32]
# Gaps that grow steadily along a front free one member a round. What is left then is cut once.
_MOST_ROUNDS = 100
_REFERENCE = 1.1  # in ranges from the ideal point
_ALONG = 1e-3  # what a step along an axis counts for, beside a step away from it


def prune(
    pairs: Pairs,
    measure: DensityEstimator,
    memory: Links,
    members: RowMask,
    excess: Array0d,
    distance: PerMember,
    look_ahead: bool,
) -> PerMember:
    """Remove the `excess` most crowded `members` one by one, and return the new crowding distances.

    A removed member gets -1. One whose distance is infinite is an extreme, and always stays. With
    `look_ahead` a round goes a little past the `excess` most crowded, of whom only about half can
    go at once. With nearest neighbours, where a round is expensive, that saves rounds at no
    measured cost in evenness.
    """
    movable, at_once = distance < np.inf, pairs.PRUNINGS_AT_ONCE
    at_once -= at_once // 4 * look_ahead  # it needs fewer rounds

    def prune_one_round(carry: _Round) -> _Round:
        """Drop the most crowded members that are also more crowded than their neighbours."""
        memory, alive, excess, before, rounds = carry
        memory, crowding, neighbours = measure(memory, alive)
        crowding = jnp.where(alive & movable, crowding, np.inf)
        crowding = crowding if at_once == 1 else jnp.where(excess > 0, crowding, before)
        order = pairs.prepare_keys(crowding[None])
        position = pairs.find_positions(order, order)[0]
        tightest = (position[None] < take(position, neighbours)).all(0)
        tightest = tightest & (crowding < np.inf)
        reach = excess
        if look_ahead:
            wide = excess + (3 * excess >> 2) + 1
            reach = jnp.where(sum_vector(tightest & (position < wide)) <= excess, wide, excess)
        drop = tightest & (position < reach)
        dropped = sum_vector(drop)
        excess = jnp.where(dropped > 0, excess - dropped, 0)
        if len(alive) > 2 * _MOST_ROUNDS:
            excess, rounds = jnp.where(rounds < _MOST_ROUNDS, excess, 0), rounds + 1
        return memory, alive & ~drop, excess, crowding, rounds

    start: _Round = (memory, members, excess, distance, np.int32(1))
    _, alive, _, crowding, _ = xla.run_unrolled_loop(
        lambda c: c[2] > 0, prune_one_round, start, at_once
    )
    return jnp.where(alive, crowding, jnp.where(members, -1, distance))


@functools.partial(jax.jit, static_argnums=2)
def normalise(values: Columns, members: RowMask, robust: bool) -> Columns:
    """Map the values into the unit cube, by the range that the `members` span.

    With `robust`, an outlier among them does not set the range.
    """
    counted = jnp.where(members[None], values, np.nan).T
    return scale.normalise(
        values.T, (scale.find_robust_ranges if robust else scale.find_full_ranges)(counted)
    ).T


def make_curve_estimator(
    points: Columns, position: PerMember, by_area: bool = False
) -> tuple[DensityEstimator, Links]:
    """Make the crowding distance of a two-objective front, and return it with its first links.

    With `by_area` it is the root of the area that a member alone dominates. `position` orders the
    front by the first objective.
    """
    size = len(position)
    first, second = points
    order = put(jnp.zeros_like(position), position, lax.iota(np.int32, size))
    beside = take(order, jnp.clip(position[None] + np.array([[-1], [1]], np.int32), 0, size - 1))
    # One objective rises where the other falls, so the two gaps add up along a single line.
    along = first - second

    def measure(links: Links, alive: RowMask) -> tuple[Links, PerMember, Array]:
        """Link each member to its live neighbours, and return links, distances and neighbours."""
        assert links is not None
        # Neighbours never go in the same round, so one hop finds the next live member.
        onward = take(links.ravel(), links + np.array([[0], [size]], np.int32))
        links = jnp.where(take(alive, links), links, onward)
        if by_area:
            area = (take(first, links[1]) - first) * (take(second, links[0]) - second)
            return links, jnp.sqrt(jnp.maximum(area, 0)), links
        before, after = take(along, links)
        return links, after - before, links

    return measure, beside


def mark_corners(points: Columns, members: RowMask, distance: PerMember) -> PerMember:
    """Make the members nearest to each axis the extremes, by giving them infinite distances.

    Among many objectives, the worst member in one is nearly always far from the front.
    """
    aside = functools.reduce(jnp.add, points**2)[None] - (1 - _ALONG) * points**2
    corners = lax.argmin(jnp.where(members[None], aside, np.inf), 1, np.int32)
    corner = (corners[:, None] == lax.iota(np.int32, len(members))[None]).any(0)
    return jnp.where(members, jnp.where(corner, np.inf, jnp.minimum(distance, 1)), distance)


def make_neighbour_estimator(
    points: Columns, pairs: Pairs, shifted: bool
) -> tuple[DensityEstimator, None]:
    """Make a density estimate that is the geometric mean of the distances to the two nearest
    members.

    A `shifted` distance (Li, Yang and Liu, 2014) counts only the objectives in which the neighbour
    is worse. A member far from the front then seems crowded, where it would have seemed lonely.
    """
    dtype, points = points.dtype, points.astype(np.float32)
    search = (nearest.make_sweep_search if pairs is pairs_sorted else nearest.make_direct_search)(
        points, shifted
    )

    def measure(_: Links, alive: RowMask) -> tuple[Links, Array, Array]:
        """Return no links, each member's distance to its live neighbours, and those neighbours."""
        squares, neighbours = search(alive)
        first, second = jnp.sqrt(squares).astype(dtype)
        return None, jnp.sqrt(first * second), neighbours

    return measure, None


def make_volume_estimator(points: Columns) -> tuple[DensityEstimator, None]:
    """Make a density estimate for three objectives: the cube root of the hypervolume contribution.

    That is a box, less a bar for each rival that is better along one axis. Only the widest bar
    along each axis is taken off. There is seldom another, and counting all gives no better fronts.
    """
    dtype, points = points.dtype, points.astype(np.float32)
    along_axes = nearest.make_axis_search(points)

    def measure(_: Links, alive: RowMask) -> tuple[Links, Array, Array]:
        """Return no links, each member's contribution among the live ones, and its neighbours."""
        lengths, limits = along_axes(alive)
        sides = jnp.minimum(lengths, _REFERENCE - points)
        cuts = nearest.find_widest_cuts(points, sides, alive)
        gaps = take(points.T, cuts).transpose(0, 2, 1) - points[None]  # (bars, axes, members)
        is_bar = jnp.stack([gaps[k, k] <= 0 for k in range(3)])[:, None]
        a, b, c = jnp.where(is_bar, jnp.clip(sides[None] - gaps, 0, sides[None]), 0)
        ab, bc, ac = jnp.minimum(a, b), jnp.minimum(b, c), jnp.minimum(a, c)
        boxes = (x * y * z for x, y, z in (sides, a, b, c, ab, bc, ac, jnp.minimum(ab, c)))
        signs = (1, -1, -1, -1, 1, 1, 1, -1)
        volume = functools.reduce(jnp.add, (s * box for s, box in zip(signs, boxes, strict=True)))
        own = lax.iota(np.int32, len(alive))[None]
        limits = jnp.where((lengths <= 1) & (limits != own), limits, cuts)
        crowding = jnp.cbrt(jnp.maximum(volume, 0)).astype(dtype)
        return None, crowding, jnp.concatenate([limits, cuts])

    return measure, None
