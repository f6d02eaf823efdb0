"""Iterative thinning (Kukkonen and Deb, 2006): drop the most crowded member, update its
neighbours, and repeat.

Dropping a member only ever makes others less crowded. So a member that is more crowded than its
own neighbours, and among the `excess` most crowded, would be dropped in its turn anyway, and one
round drops all such members at once. A few rounds then do the work of `excess` steps.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.xla import put, stored, take, total

# For the members still there: (what it keeps between rounds, each one's room, its neighbours).
Measure = Callable[[Any, Array], tuple[Any, Array, Array]]
_BLOCK = 1024  # members whose distances to all others are held at once
_NEAREST = 2  # a third neighbour costs a quarter more time and gives no better front


def thin(
    pairs: Any, measure: Measure, memory: Any, members: Array, excess: Array, distance: Array
) -> Array:
    """`distance` with -1 for the `excess` of `members` that go, and updated for those that stay.

    Members whose distance is infinite are extremes, which never go.
    """
    movable = distance < np.inf

    def one_round(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        memory, alive, excess, _ = carry
        memory, room, neighbours = measure(memory, alive)
        room = stored(jnp.where(alive & movable, room, np.inf))
        order = pairs.compare(room[None])
        place = pairs.place(order, order)[0]
        tightest = (place[None] < take(place, neighbours)).all(0)
        drop = stored(tightest & (place < excess) & (room < np.inf))
        dropped = total(drop)
        return memory, alive & ~drop, jnp.where(dropped > 0, excess - dropped, 0), room

    _, alive, _, room = lax.while_loop(
        lambda c: c[2] > 0, one_round, (memory, members, excess, distance)
    )
    return jnp.where(alive, room, jnp.where(members, -1, distance))


@jax.jit
def _scaled(values: Array, members: Array) -> Array:
    """(keys, members) values as shares of the members' finite range. Infinities go to its ends."""
    finite = jnp.where(members[None] & jnp.isfinite(values), values / 2, np.nan)
    nothing = (np.full((), np.nan, values.dtype),) * 2
    low, high = lax.reduce(
        (finite, finite), nothing, lambda a, b: (jnp.fmin(a[0], b[0]), jnp.fmax(a[1], b[1])), (1,)
    )
    shares = (values / 2 - low[:, None]) / (high - low)[:, None]
    return stored(jnp.fmin(jnp.fmax(shares, 0), 1))


def along_curve(values: Array, members: Array, place: Array) -> tuple[Measure, Any]:
    """The crowding distance on a two-objective front. `place` orders it by the first objective."""
    size = len(place)
    first, second = _scaled(values, members)
    order = put(jnp.zeros_like(place), place, lax.iota(np.int32, size))
    beside = take(order, jnp.clip(place[None] + np.array([[-1], [1]], np.int32), 0, size - 1))
    # One objective rises where the other falls, so the two gaps add up along a single line.
    position = stored(first - second)

    def measure(links: Array, alive: Array) -> tuple[Array, Array, Array]:
        # Neighbours never go in the same round, so one hop finds the next live member.
        onward = take(links.ravel(), links + np.array([[0], [size]], np.int32))
        links = stored(jnp.where(take(alive, links), links, onward))
        before, after = take(position, links)
        return links, after - before, links

    return measure, beside


def by_nearest(values: Array, members: Array) -> tuple[Measure, Any]:
    """The geometric mean of the distances to the nearest members, in any number of dimensions."""
    size, count = len(members), _NEAREST
    points = stored(jnp.pad(_scaled(values, members).astype(np.float32), ((0, 0), (0, -size % 32))))
    padded = points.shape[1]
    # A distance and an index share one word, so that a plain minimum finds both.
    bits = (padded - 1).bit_length()
    # The root is the costliest step, and only many members need its finer scale near 0.
    rooted = padded > 512
    unit = len(points) ** (0.5 if rooted else 1) / (2 ** (31 - bits) - 2)

    def words(own: Array) -> Array:
        squares = (points[:, :, None] - stored(take(points.T, own).T)[:, None, :]) ** 2
        squared = functools.reduce(jnp.add, squares) if len(points) <= 8 else squares.sum(0)
        rival = lax.iota(np.int32, padded)[:, None]
        packed = ((jnp.sqrt(squared) if rooted else squared) * (1 / unit)).astype(
            np.int32
        ) << bits | rival
        return stored(jnp.where(rival == own[None], -1, packed).astype(np.uint32))

    everyone = lax.iota(np.int32, padded)
    held = words(everyone) if padded <= _BLOCK else None

    def measure(_: None, alive: Array) -> tuple[None, Array, Array]:
        gone = stored(jnp.where(jnp.pad(alive, (0, padded - size)), 0, -1).astype(np.uint32))
        if held is not None:
            found = _smallest(held, gone, count)
        else:
            blocks = jnp.resize(everyone, (-(-padded // 256), 256))
            found = lax.map(lambda own: _smallest(words(own), gone, count), blocks)
            found = found.transpose(1, 0, 2).reshape(count, -1)
        found = found[:, :size]
        gaps = ((found >> bits).astype(values.dtype) + 0.5) * unit
        neighbours = jnp.minimum(found & np.uint32(2**bits - 1), size - 1).astype(np.int32)
        return (
            None,
            jnp.sqrt(gaps[0] * gaps[1] if rooted else jnp.sqrt(gaps[0] * gaps[1])),
            neighbours,
        )

    return measure, None


@functools.partial(jax.jit, static_argnums=2)
def _smallest(words: Array, gone: Array, count: int) -> Array:
    """The `count` smallest words of each column, passing over the rows where `gone` is all ones."""
    words, gone = words.reshape(-1, 32, words.shape[1]), gone.reshape(-1, 32, 1)

    def next_smallest(floor: Array, _: None) -> tuple[Array, Array]:
        # What was found before wraps around to the top. Unrolled, so that XLA vectorises it.
        rows = ((words[:, i] - floor[None]) | gone[:, i] for i in range(32))
        parts = stored(functools.reduce(jnp.minimum, rows))
        least = functools.reduce(jnp.minimum, parts) if len(parts) <= 16 else parts.min(0)
        found = jnp.where(least >> 31 == 0, least + floor, np.uint32(2**31 - 1))
        return found + 1, found

    return lax.scan(next_smallest, jnp.zeros(words.shape[2], np.uint32), length=count)[1]
