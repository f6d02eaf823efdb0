"""Each point's two nearest neighbours. A third costs a quarter more and gives no better front.

`points` is (dimensions, members) in float32, within the unit cube. A squared distance and an index
share one word, so that a plain minimum finds both: positive floats are in the order of their bits.
"""

import functools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import Objectives, PerMember, stored, take, total, xla
from moga_jax.ranking import sorting

# For the members that are still there: (2, members) squared distances, and indices.
Search = Callable[[Array], tuple[Array, Array]]
_BLOCK = 128
_FAR = 0x7F000000  # the bits of a huge float
_NONE = np.uint32(2**32 - 1)


def among_all(points: Array, shifted: bool = False) -> Search:
    """For a few hundred members: every distance is worked out once and held."""
    size = points.shape[1]
    points = stored(jnp.pad(points, ((0, 0), (0, -size % 32))))
    words = _words(points, points, True, shifted)

    def search(alive: Array) -> tuple[Array, Array]:
        squares, index = _smallest(words, jnp.pad(alive, (0, -size % 32)))
        return squares[:, :size], jnp.minimum(index[:, :size], size - 1)

    return search


def afresh(points: Array, shifted: bool = False) -> Search:
    """For an accelerator, which works a distance out faster than it could read it."""

    def search(alive: Array) -> tuple[Array, Array]:
        return _two_smallest(
            _indexed(_squares(_rivals(points, alive), points, shifted), True), alive
        )

    return search


def _rivals(points: Array, alive: Array) -> Array:
    """They differ in each round, or XLA would work all distances out once and store them."""
    return jnp.where(alive[None], points, 0)


def along_axes(points: Array, held: bool = True) -> Search:
    """How far each member can move along each axis before another dominates it, and which that
    is. Unless the answers for all pairs are `held`, each search works them out afresh."""
    size = points.shape[1]
    points = stored(jnp.pad(points, ((0, 0), (0, -size % 32))))

    def sides(rivals: Array) -> Iterator[Array]:
        gaps = rivals[:, :, None] - points[:, None, :]
        for k, gap in enumerate(gaps):
            aside = functools.reduce(jnp.maximum, [*gaps[:k], *gaps[k + 1 :]])
            yield stored(_indexed(jnp.where(aside <= 0, jnp.abs(gap), 2), True))

    words = list(sides(points)) if held else None

    def search(alive: Array) -> tuple[Array, Array]:
        alive = jnp.pad(alive, (0, -size % 32))
        if words:
            found = [_smallest(part, alive, 1) for part in words]
        else:
            found = [_two_smallest(part, alive) for part in sides(_rivals(points, alive))]
        lengths, index = (
            jnp.stack([a[0, :size] for a in parts]) for parts in zip(*found, strict=True)
        )
        return lengths, jnp.minimum(index, size - 1)

    return search


def in_strips(points: Array, shifted: bool = False) -> Search:
    """For many members. Sorted along the widest axis, each block looks at the blocks on either side
    of it until the next is farther away than its members' neighbours. The answer is exact."""
    size = points.shape[1]
    padding = -size % _BLOCK

    def search(alive: Array) -> tuple[Array, Array]:
        count = total(alive)
        axis = points[jnp.argmax(jnp.var(points, 1, where=alive[None]))]
        axis = jnp.where(alive, axis, np.inf)
        order = sorting.argsort(axis)
        along = stored(jnp.pad(take(axis, order), (0, padding), constant_values=np.inf))
        sorted_points = stored(jnp.pad(take(points.T, order).T, ((0, 0), (0, padding))))
        squares, index = _sweep(sorted_points, along, count, shifted)
        place = sorting.inverse(order)
        index = take(order, jnp.minimum(take(index.T, place).T, size - 1))
        return take(squares.T, place).T, index

    return search


def _sweep(points: Array, along: Array, count: Array, shifted: bool) -> tuple[Array, Array]:
    blocks = (count + _BLOCK - 1) // _BLOCK

    def part(array: Array, number: Array) -> Array:
        return stored(lax.dynamic_slice_in_dim(array, number * _BLOCK, _BLOCK, array.ndim - 1))

    def one_block(number: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        own, mine = part(points, number), part(along, number)

        def look(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            squares, index, other, low, high = carry
            words = _words(part(points, other), own, other == number, shifted)
            new, where = _smallest(words, part(along, other) < np.inf)
            squares, index = stored(_merged(squares, index, new, where + other * _BLOCK))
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


def _words(rivals: Array, own: Array, same: Array | bool, shifted: bool) -> Array:
    """(rivals, own). Where both are the `same` points, none is its own neighbour."""
    return stored(_indexed(_squares(rivals, own, shifted, 8), same))


def _squares(rivals: Array, own: Array, shifted: bool, most_unrolled: int = 64) -> Array:
    def square(rivals: Array, own: Array) -> Array:
        gaps = rivals[..., :, None] - own[..., None, :]
        return (jnp.maximum(gaps, 0) if shifted else gaps) ** 2

    if len(own) > most_unrolled:
        return square(rivals, own).sum(0)
    return functools.reduce(jnp.add, map(square, rivals, own))


def _indexed(squared: Array, same: Array | bool) -> Array:
    row, column = (lax.broadcasted_iota(np.uint32, squared.shape, axis) for axis in (0, 1))
    bits = lax.bitcast_convert_type(squared, np.uint32) & ~_index_mask(len(squared)) | row
    return jnp.where(same & (row == column), _NONE, bits)


def _two_smallest(words: Array, alive: Array) -> tuple[Array, Array]:
    """`_smallest` in one pass over all the words."""

    def merged(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return lax.min(a[0], b[0]), lax.min(lax.max(a[0], b[0]), lax.min(a[1], b[1]))

    mask, words = _index_mask(len(words)), jnp.where(alive[:, None], words, _NONE)
    found = jnp.stack(
        lax.reduce((words, jnp.full_like(words, _NONE)), (_NONE, _NONE), merged, (0,))
    )
    found = jnp.minimum(found, np.uint32(_FAR))
    return lax.bitcast_convert_type(found & ~mask, np.float32), (found & mask).astype(np.int32)


@functools.partial(jax.jit, static_argnums=2)
def _smallest(words: Array, alive: Array, count: int = 2) -> tuple[Array, Array]:
    """The squared distances and indices of each column's smallest words, among `alive` rows."""
    mask = _index_mask(len(words))
    gone = stored(jnp.where(alive, 0, -1).astype(np.uint32)).reshape(-1, 32, 1)
    words = words.reshape(-1, 32, words.shape[1])

    def next_smallest(floor: Array, _: None) -> tuple[Array, Array]:
        # What was found before wraps around to the top. Unrolled, so that XLA vectorises it.
        rows = ((words[:, i] - floor[None]) | gone[:, i] for i in range(32))
        parts = stored(functools.reduce(jnp.minimum, rows))
        least = functools.reduce(jnp.minimum, parts) if len(parts) <= 16 else parts.min(0)
        found = jnp.where(least >> 31 == 0, least + floor, np.uint32(_FAR))
        return found + 1, found

    found = lax.scan(next_smallest, jnp.zeros_like(words[0, 0]), length=count)[1]
    return lax.bitcast_convert_type(found & ~mask, np.float32), (found & mask).astype(np.int32)


def leads(front: Objectives, f: Objectives) -> tuple[PerMember, PerMember]:
    """For each row of `f`: how much worse it could get in every objective before the front covers
    it, and before it no longer dominates any of the front. The front's NaN rows do not count."""
    return xla.by_device(_leads_in_turn, _leads_at_once, front, f)


def _leads_at_once(front: Objectives, f: Objectives) -> tuple[PerMember, PerMember]:
    gaps = [rival[:, None] - own[None] for rival, own in zip(front.T, f.T, strict=True)]
    most, least = functools.reduce(jnp.maximum, gaps), functools.reduce(jnp.minimum, gaps)
    return jnp.where(most < np.inf, most, np.inf).min(0), jnp.where(least > 0, least, 0).max(0)


def _leads_in_turn(front: Objectives, f: Objectives) -> tuple[PerMember, PerMember]:
    front, own = stored(
        (jnp.pad(front, ((0, -len(front) % 4), (0, 0)), constant_values=np.nan), f.T)
    )

    def meet(found: tuple[Array, Array], rivals: Array) -> tuple[tuple[Array, Array], None]:
        beyond, ahead = found
        for rival in rivals:  # unrolled, so that XLA vectorises it
            gaps = rival[:, None] - own
            most, least = functools.reduce(jnp.maximum, gaps), functools.reduce(jnp.minimum, gaps)
            beyond, ahead = (
                jnp.where(most < beyond, most, beyond),
                jnp.where(least > ahead, least, ahead),
            )
        return (beyond, ahead), None

    start = jnp.full_like(own[0], np.inf), jnp.zeros_like(own[0])
    return lax.scan(meet, start, front.reshape(-1, 4, front.shape[1]))[0]
