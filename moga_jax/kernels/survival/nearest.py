"""Finding each point's two nearest neighbours. A third costs a quarter more, for no better front.

`points` is (dimensions, members) in float32, within the unit cube. A squared distance and an index
are packed into one uint32, so that a plain minimum finds both: positive floats are in the order of
their bits.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import Array0d, Columns, RowMask, Vector, sum_vector, take
from moga_jax.kernels.survival import pairs_sorted

# From the mask of the members that are left to (2, members) squared distances and indices.
Search = Callable[[Array], tuple[Array, Array]]
_BLOCK, _MOST_UNROLLED = 128, 64
_FAR = 0x7F000000  # the bits of a huge float
_TINY = 1e-30
_NONE = np.uint32(2**32 - 1)


def make_direct_search(points: Columns, shifted: bool = False) -> Search:
    """Make a neighbour search that computes all distances anew in each call.

    An accelerator computes a distance faster than it could read it.
    """

    def search(alive: RowMask) -> tuple[Array, Array]:
        """Return the squared distances and indices of each point's two nearest live neighbours."""
        return _find_two_smallest(
            _pack_with_index(
                _compute_squared_distances(_mask_removed(points, alive), points, shifted), True
            ),
            alive,
        )

    return search


def _mask_removed(points: Columns, alive: RowMask) -> Columns:
    """Zero the points of removed members.

    XLA would otherwise compute all distances once and store them.
    """
    return jnp.where(alive[None], points, 0)


def make_axis_search(points: Array) -> Search:
    """Make a search for how far each member can move along each axis before another dominates it.

    It returns (axes, members) lengths, and the indices of those other members.
    """

    def search(alive: RowMask) -> tuple[Array, Array]:
        """Find how far each point's box reaches along each axis, and which live point limits it."""
        gaps, found = [_mask_removed(row[None], alive).T - row[None] for row in points], []
        for k, gap in enumerate(gaps):
            aside = functools.reduce(jnp.maximum, [*gaps[:k], *gaps[k + 1 :]])
            packed = _pack_with_index(jnp.where(aside <= 0, jnp.abs(gap), 2), True)
            found.append([part[0] for part in _find_two_smallest(packed, alive)])
        lengths, index = map(jnp.stack, zip(*found, strict=True))
        return lengths, index

    return search


def find_widest_cuts(points: Array, sides: Array, alive: RowMask) -> Array:
    """Find the neighbours that cover the most of each member's hypervolume box, whose `sides` are
    given.

    The result is (3, members): one neighbour among those that are no worse along each axis.
    """
    gaps, mask = (
        [_mask_removed(row[None], alive).T - row[None] for row in points],
        _make_index_mask(len(alive)),
    )
    inside = [
        jnp.clip(side[None] - gap, 0, side[None]) for side, gap in zip(sides, gaps, strict=True)
    ]
    found = []
    for k, gap in enumerate(gaps):
        area = jnp.where(gap <= 0, inside[k - 1] * inside[k - 2], 0)
        packed = _pack_with_index(jnp.maximum(area, _TINY), True)
        found.append(jnp.where(alive[:, None] & (packed < _NONE), packed, 0).max(0) & mask)
    return jnp.stack(found).astype(np.int32)


def make_sweep_search(points: Columns, shifted: bool = False) -> Search:
    """Make an exact neighbour search for many members, which sweeps along the widest axis.

    Each block of sorted points looks at the blocks on either side of it, until the next is farther
    away than its members' neighbours.
    """
    size = points.shape[1]
    padding = -size % _BLOCK

    def search(alive: RowMask) -> tuple[Array, Array]:
        """Return the squared distances and indices of each point's two nearest live neighbours."""
        count = sum_vector(alive)
        axis = points[jnp.argmax(jnp.var(points, 1, where=alive[None]))]
        axis = jnp.where(alive, axis, np.inf)
        order = pairs_sorted.argsort(axis)
        along = jnp.pad(take(axis, order), (0, padding), constant_values=np.inf)
        sorted_points = jnp.pad(take(points.T, order).T, ((0, 0), (0, padding)))
        squares, index = _sweep(sorted_points, along, count, shifted)
        place = pairs_sorted.invert_permutation(order)
        index = take(order, jnp.minimum(take(index.T, place).T, size - 1))
        return take(squares.T, place).T, index

    return search


def _sweep(points: Array, along: Vector, count: Array0d, shifted: bool) -> tuple[Array, Array]:
    """Find the (2, members) squared distances and indices of the nearest of points sorted `along`
    an axis."""
    blocks = (count + _BLOCK - 1) // _BLOCK

    def slice_block(array: Array, number: Array0d) -> Array:
        return lax.dynamic_slice_in_dim(array, number * _BLOCK, _BLOCK, array.ndim - 1)

    def search_from_block(number: Array0d, found: tuple[Array, Array]) -> tuple[Array, Array]:
        """Find the two nearest neighbours of the points in one block of the sorted order."""
        own, mine = slice_block(points, number), slice_block(along, number)

        def scan_next_block(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            """Compare with one more block, and choose the next one that could hold a nearer
            point."""
            squares, index, other, low, high = carry
            packed = _pack_with_index(
                _compute_squared_distances(slice_block(points, other), own, shifted),
                other == number,
            )
            new, where = _find_two_smallest(packed, slice_block(along, other) < np.inf)
            squares, index = _merge_nearest(squares, index, new, where + other * _BLOCK)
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

        start = (*(slice_block(array, number) for array in found), number, number, number)
        best = lax.while_loop(lambda carry: carry[2] >= 0, scan_next_block, start)[:2]
        update = functools.partial(lax.dynamic_update_slice_in_dim, start_index=number * _BLOCK)
        return update(found[0], best[0], axis=1), update(found[1], best[1], axis=1)

    shape = (2, len(along))
    blank = jnp.full_like(along, np.inf, shape=shape), jnp.zeros_like(count, shape=shape)
    return lax.fori_loop(jnp.zeros_like(blocks), blocks, search_from_block, blank)


def _merge_nearest(a: Array, i: Array, b: Array, j: Array) -> tuple[Array, Array]:
    """Merge two (2, members) sorted distances with their indices, and keep the two smallest."""
    swap = (b[0] < a[0])[None]
    a, i, b, j = (jnp.where(swap, *pair) for pair in ((b, a), (j, i), (a, b), (i, j)))
    other = (b[0] < a[1])[None] & np.array([[False], [True]])
    return jnp.where(other, b[:1], a), jnp.where(other, j[:1], i)


def _make_index_mask(rivals: int) -> np.uint32:
    """Return the mask of the low bits that hold an index below `rivals`."""
    return np.uint32(2 ** (rivals - 1).bit_length() - 1)


def _compute_squared_distances(rivals: Array, own: Array, shifted: bool) -> Array:
    """Return (rivals, own) squared distances.

    `shifted` counts only axes where the rival is worse.
    """

    def square(rivals: Array, own: Array) -> Array:
        """Square the gaps between all pairs, counting only positive ones if `shifted`."""
        gaps = rivals[..., :, None] - own[..., None, :]
        return (jnp.maximum(gaps, 0) if shifted else gaps) ** 2

    if len(own) > _MOST_UNROLLED:
        return square(rivals, own).sum(0)
    return functools.reduce(jnp.add, map(square, rivals, own))


def _pack_with_index(squared: Array, same: Array | bool) -> Array:
    """Pack (rivals, own) squared distances with the rival's index.

    If both sets are the `same` points, none is its own neighbour.
    """
    row, column = (lax.broadcasted_iota(np.uint32, squared.shape, axis) for axis in (0, 1))
    bits = lax.bitcast_convert_type(squared, np.uint32) & ~_make_index_mask(len(squared)) | row
    return jnp.where(same & (row == column), _NONE, bits)


def _find_two_smallest(packed: Array, alive: RowMask) -> tuple[Array, Array]:
    """Unpack the two smallest entries of each column, among the `alive` rows, as (2, own) distances
    and indices."""

    def merge_pairs(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return lax.min(a[0], b[0]), lax.min(lax.max(a[0], b[0]), lax.min(a[1], b[1]))

    mask, packed = _make_index_mask(len(packed)), jnp.where(alive[:, None], packed, _NONE)
    found = jnp.stack(
        lax.reduce((packed, jnp.full_like(packed, _NONE)), (_NONE, _NONE), merge_pairs, (0,))
    )
    found = jnp.minimum(found, np.uint32(_FAR))
    return lax.bitcast_convert_type(found & ~mask, np.float32), (found & mask).astype(np.int32)
