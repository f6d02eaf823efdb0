"""Each point's two nearest neighbours. A third costs a quarter more and gives no better front.

`points` is (dimensions, members) in float32, within the unit cube. A squared distance and an index
share one word, so that a plain minimum finds both: positive floats are in the order of their bits.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import sum_vector, take
from moga_jax.kernels.ranking import ordered

# For the members that are still there: (2, members) squared distances, and indices.
Search = Callable[[Array], tuple[Array, Array]]
_BLOCK, _MOST_UNROLLED = 128, 64
_FAR = 0x7F000000  # the bits of a huge float
_TINY = 1e-30
_NONE = np.uint32(2**32 - 1)


def afresh(points: Array, shifted: bool = False) -> Search:
    """An accelerator works a distance out faster than it could read it."""

    def search(alive: Array) -> tuple[Array, Array]:
        return _two_smallest(
            _indexed(_squares(_rivals(points, alive), points, shifted), True), alive
        )

    return search


def _rivals(points: Array, alive: Array) -> Array:
    """They differ in each round, or XLA would work all distances out once and store them."""
    return jnp.where(alive[None], points, 0)


def along_axes(points: Array) -> Search:
    """How far each member can move along each axis before another dominates it, and which that
    is."""

    def search(alive: Array) -> tuple[Array, Array]:
        gaps, found = [_rivals(row[None], alive).T - row[None] for row in points], []
        for k, gap in enumerate(gaps):
            aside = functools.reduce(jnp.maximum, [*gaps[:k], *gaps[k + 1 :]])
            words = _indexed(jnp.where(aside <= 0, jnp.abs(gap), 2), True)
            found.append([part[0] for part in _two_smallest(words, alive)])
        lengths, index = map(jnp.stack, zip(*found, strict=True))
        return lengths, index

    return search


def widest_cuts(points: Array, sides: Array, alive: Array) -> Array:
    """(3, members): of the rivals that are no worse along each axis, the one that covers the most
    of each member's box, which has these `sides`."""
    gaps, mask = (
        [_rivals(row[None], alive).T - row[None] for row in points],
        _index_mask(len(alive)),
    )
    inside = [
        jnp.clip(side[None] - gap, 0, side[None]) for side, gap in zip(sides, gaps, strict=True)
    ]
    found = []
    for k, gap in enumerate(gaps):
        area = jnp.where(gap <= 0, inside[k - 1] * inside[k - 2], 0)
        words = _indexed(jnp.maximum(area, _TINY), True)
        found.append(jnp.where(alive[:, None] & (words < _NONE), words, 0).max(0) & mask)
    return jnp.stack(found).astype(np.int32)


def in_strips(points: Array, shifted: bool = False) -> Search:
    """For many members. Sorted along the widest axis, each block looks at the blocks on either side
    of it until the next is farther away than its members' neighbours. The answer is exact."""
    size = points.shape[1]
    padding = -size % _BLOCK

    def search(alive: Array) -> tuple[Array, Array]:
        count = sum_vector(alive)
        axis = points[jnp.argmax(jnp.var(points, 1, where=alive[None]))]
        axis = jnp.where(alive, axis, np.inf)
        order = ordered.argsort(axis)
        along = jnp.pad(take(axis, order), (0, padding), constant_values=np.inf)
        sorted_points = jnp.pad(take(points.T, order).T, ((0, 0), (0, padding)))
        squares, index = _sweep(sorted_points, along, count, shifted)
        place = ordered.inverse(order)
        index = take(order, jnp.minimum(take(index.T, place).T, size - 1))
        return take(squares.T, place).T, index

    return search


def _sweep(points: Array, along: Array, count: Array, shifted: bool) -> tuple[Array, Array]:
    blocks = (count + _BLOCK - 1) // _BLOCK

    def part(array: Array, number: Array) -> Array:
        return lax.dynamic_slice_in_dim(array, number * _BLOCK, _BLOCK, array.ndim - 1)

    def one_block(number: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        own, mine = part(points, number), part(along, number)

        def look(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            squares, index, other, low, high = carry
            words = _indexed(_squares(part(points, other), own, shifted), other == number)
            new, where = _two_smallest(words, part(along, other) < np.inf)
            squares, index = _merged(squares, index, new, where + other * _BLOCK)
            low, high = jnp.minimum(low, other), jnp.maximum(high, other)
            edges = jnp.clip(jnp.stack([low * _BLOCK - 1, (high + 1) * _BLOCK]), 0, len(along) - 1)
            reach = (take(along, edges)[:, None] - mine[None]) ** 2 < squares[1][None]
            # However far to the left a rival is, it may be near once it is shifted.
            left, right = (reach.any(1) | np.array([shifted, False])) & jnp.stack(
                [low > 0, high + 1 < blocks]
            )
            # The side with fewer blocks seen goes first, since it holds the nearer points.
            left &= ~right | (number - low <= high - number)
            return (
                squares,
                index,
                jnp.where(left, low - 1, jnp.where(right, high + 1, -1)),
                low,
                high,
            )

        start = (*(part(array, number) for array in found), number, number, number)
        best = lax.while_loop(lambda carry: carry[2] >= 0, look, start)[:2]
        update = functools.partial(lax.dynamic_update_slice_in_dim, start_index=number * _BLOCK)
        return update(found[0], best[0], axis=1), update(found[1], best[1], axis=1)

    shape = (2, len(along))
    blank = jnp.full_like(along, np.inf, shape=shape), jnp.zeros_like(count, shape=shape)
    return lax.fori_loop(jnp.zeros_like(blocks), blocks, one_block, blank)


def _merged(a: Array, i: Array, b: Array, j: Array) -> tuple[Array, Array]:
    """The two smallest of two sorted pairs, with their indices."""
    swap = (b[0] < a[0])[None]
    a, i, b, j = (jnp.where(swap, *pair) for pair in ((b, a), (j, i), (a, b), (i, j)))
    other = (b[0] < a[1])[None] & np.array([[False], [True]])
    return jnp.where(other, b[:1], a), jnp.where(other, j[:1], i)


def _index_mask(rivals: int) -> np.uint32:
    return np.uint32(2 ** (rivals - 1).bit_length() - 1)


def _squares(rivals: Array, own: Array, shifted: bool) -> Array:
    def square(rivals: Array, own: Array) -> Array:
        gaps = rivals[..., :, None] - own[..., None, :]
        return (jnp.maximum(gaps, 0) if shifted else gaps) ** 2

    if len(own) > _MOST_UNROLLED:
        return square(rivals, own).sum(0)
    return functools.reduce(jnp.add, map(square, rivals, own))


def _indexed(squared: Array, same: Array | bool) -> Array:
    """(rivals, own). Where both are the `same` points, none is its own neighbour."""
    row, column = (lax.broadcasted_iota(np.uint32, squared.shape, axis) for axis in (0, 1))
    bits = lax.bitcast_convert_type(squared, np.uint32) & ~_index_mask(len(squared)) | row
    return jnp.where(same & (row == column), _NONE, bits)


def _two_smallest(words: Array, alive: Array) -> tuple[Array, Array]:
    """The squared distances and indices of each column's smallest words, among `alive` rows."""

    def merged(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return lax.min(a[0], b[0]), lax.min(lax.max(a[0], b[0]), lax.min(a[1], b[1]))

    mask, words = _index_mask(len(words)), jnp.where(alive[:, None], words, _NONE)
    found = jnp.stack(
        lax.reduce((words, jnp.full_like(words, _NONE)), (_NONE, _NONE), merged, (0,))
    )
    found = jnp.minimum(found, np.uint32(_FAR))
    return lax.bitcast_convert_type(found & ~mask, np.float32), (found & mask).astype(np.int32)
