"""Iterative thinning (Kukkonen and Deb, 2006): drop the most crowded member, update its
neighbours, and repeat.

Dropping a member only ever makes others less crowded. So a member that is more crowded than its
own neighbours, and among the `excess` most crowded, would be dropped in its turn anyway, and one
round drops all such members at once. A few rounds then do the work of `excess` steps.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import PyTree, put, sum_vector, take, xla
from moga_jax.kernels.ranking import nearest, ordered, scale
from moga_jax.kernels.ranking.fronts import Pairs

# For the members still there: (what it keeps between rounds, each one's room, its neighbours).
Measure = Callable[[PyTree, Array], tuple[PyTree, Array, Array]]
# Room that grows steadily along a front frees one member a round. What is left then is cut once.
_MOST_ROUNDS = 100
_REFERENCE = 1.1  # in ranges from the ideal point
_ALONG = 1e-3  # what a step along an axis counts for, beside a step away from it


def thin(
    pairs: Pairs,
    measure: Measure,
    memory: PyTree,
    members: Array,
    excess: Array,
    distance: Array,
    look_ahead: bool,
) -> Array:
    """`distance` with -1 for the `excess` of `members` that go, and updated for those that stay.

    Members whose distance is infinite are extremes, which never go. With `look_ahead` a round
    goes a little past the `excess` most crowded, of whom only about half can go at once. With
    nearest neighbours, where a round is dear, that saves rounds at no measured cost in evenness.
    """
    movable, at_once = distance < np.inf, pairs.THINNINGS_AT_ONCE
    at_once -= at_once // 4 * look_ahead  # it needs fewer rounds

    def one_round(carry: PyTree) -> PyTree:
        memory, alive, excess, before, rounds = carry
        memory, room, neighbours = measure(memory, alive)
        room = jnp.where(alive & movable, room, np.inf)
        room = room if at_once == 1 else jnp.where(excess > 0, room, before)
        order = pairs.compare(room[None])
        place = pairs.place(order, order)[0]
        tightest = (place[None] < take(place, neighbours)).all(0)
        tightest = tightest & (room < np.inf)
        reach = excess
        if look_ahead:
            wide = excess + (3 * excess >> 2) + 1
            reach = jnp.where(sum_vector(tightest & (place < wide)) <= excess, wide, excess)
        drop = tightest & (place < reach)
        dropped = sum_vector(drop)
        excess = jnp.where(dropped > 0, excess - dropped, 0)
        if len(alive) > 2 * _MOST_ROUNDS:
            excess, rounds = jnp.where(rounds < _MOST_ROUNDS, excess, 0), rounds + 1
        return memory, alive & ~drop, excess, room, rounds

    start = (memory, members, excess, distance, np.int32(1))
    _, alive, _, room, _ = xla.run_unrolled_loop(lambda c: c[2] > 0, one_round, start, at_once)
    return jnp.where(alive, room, jnp.where(members, -1, distance))


@functools.partial(jax.jit, static_argnums=2)
def normalise(values: Array, members: Array, robust: bool) -> Array:
    """Map the (keys, members) values into the unit cube. Without `robust`, an outlier among the
    `members` sets the range too."""
    counted = jnp.where(members[None], values, np.nan).T
    return scale.normalise(
        values.T, (scale.find_ranges if robust else scale.whole_ranges)(counted)
    ).T


def along_curve(points: Array, place: Array, by_area: bool = False) -> tuple[Measure, Array | None]:
    """The crowding distance on a two-objective front, or the root of the area that each member
    alone dominates. `place` orders the front by the first objective."""
    size = len(place)
    first, second = points
    order = put(jnp.zeros_like(place), place, lax.iota(np.int32, size))
    beside = take(order, jnp.clip(place[None] + np.array([[-1], [1]], np.int32), 0, size - 1))
    # One objective rises where the other falls, so the two gaps add up along a single line.
    position = first - second

    def measure(links: Array, alive: Array) -> tuple[Array, Array, Array]:
        # Neighbours never go in the same round, so one hop finds the next live member.
        onward = take(links.ravel(), links + np.array([[0], [size]], np.int32))
        links = jnp.where(take(alive, links), links, onward)
        if by_area:
            area = (take(first, links[1]) - first) * (take(second, links[0]) - second)
            return links, jnp.sqrt(jnp.maximum(area, 0)), links
        before, after = take(position, links)
        return links, after - before, links

    return measure, beside


def with_corners(points: Array, members: Array, distance: Array) -> Array:
    """`distance` with other extremes. Among many objectives the worst in one is nearly always far
    from the front. So the extremes are the members nearest to each axis, from the ideal point."""
    aside = functools.reduce(jnp.add, points**2)[None] - (1 - _ALONG) * points**2
    corners = lax.argmin(jnp.where(members[None], aside, np.inf), 1, np.int32)
    corner = (corners[:, None] == lax.iota(np.int32, len(members))[None]).any(0)
    return jnp.where(members, jnp.where(corner, np.inf, jnp.minimum(distance, 1)), distance)


def by_nearest(points: Array, pairs: Pairs, shifted: bool) -> tuple[Measure, None]:
    """The geometric mean of the distances to the nearest members, in any number of dimensions.

    A `shifted` distance (Li, Yang and Liu, 2014) counts only the objectives in which the neighbour
    is worse. A member far from the front then seems crowded, where it would have seemed lonely.
    """
    dtype, points = points.dtype, points.astype(np.float32)
    search = (nearest.in_strips if pairs is ordered else nearest.afresh)(points, shifted)

    def measure(_: None, alive: Array) -> tuple[None, Array, Array]:
        squares, neighbours = search(alive)
        first, second = jnp.sqrt(squares).astype(dtype)
        return None, jnp.sqrt(first * second), neighbours

    return measure, None


def by_boxes(points: Array) -> tuple[Measure, None]:
    """The cube root of the volume that each member alone dominates.

    That is a box, less a bar for each rival that is better along one axis. Only the widest bar
    along each axis is taken off. There is seldom another, and counting all gives no better fronts.
    """
    dtype, points = points.dtype, points.astype(np.float32)
    along_axes = nearest.along_axes(points)

    def measure(_: None, alive: Array) -> tuple[None, Array, Array]:
        lengths, limits = along_axes(alive)
        sides = jnp.minimum(lengths, _REFERENCE - points)
        cuts = nearest.widest_cuts(points, sides, alive)
        gaps = take(points.T, cuts).transpose(0, 2, 1) - points[None]  # (bars, axes, members)
        is_bar = jnp.stack([gaps[k, k] <= 0 for k in range(3)])[:, None]
        a, b, c = jnp.where(is_bar, jnp.clip(sides[None] - gaps, 0, sides[None]), 0)
        ab, bc, ac = jnp.minimum(a, b), jnp.minimum(b, c), jnp.minimum(a, c)
        boxes = (x * y * z for x, y, z in (sides, a, b, c, ab, bc, ac, jnp.minimum(ab, c)))
        signs = (1, -1, -1, -1, 1, 1, 1, -1)
        volume = functools.reduce(jnp.add, (s * box for s, box in zip(signs, boxes, strict=True)))
        own = lax.iota(np.int32, len(alive))[None]
        limits = jnp.where((lengths <= 1) & (limits != own), limits, cuts)
        room = jnp.cbrt(jnp.maximum(volume, 0)).astype(dtype)
        return None, room, jnp.concatenate([limits, cuts])

    return measure, None
