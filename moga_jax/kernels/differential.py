"""Steps whose size and direction come from the population, so that they follow coupled
variables."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import AnyArray, Key, Objectives, PerMember, Points, take
from moga_jax.kernels import draws
from moga_jax.kernels.native import Shape, kernel
from moga_jax.kernels.ranking import scale

_NEIGHBOURS, _RIVALS = 8, 12
_SCATTER = 1.1  # times the neighbours' own, so that the pull to their mean does not shrink them
_SPARSE_RATE = 0.1


def _shapes(
    key: Array, x: Points, f: Objectives, parents: PerMember, *_: Array
) -> tuple[Shape, Shape]:
    return Shape((len(parents), x.shape[1]), x.dtype), Shape((len(parents), 1), x.dtype)


@kernel(_shapes)
def stepped(
    key: Array,
    population: Points,
    f: Objectives,
    parents: PerMember,
    kinds: PerMember,
    others: Array,
    lb: Array,
    ub: Array,
) -> tuple[Points, Array]:
    """Each of the `parents` after its kind of step, and a column of uniform numbers.

    The kinds are: 0, no step; 1, a step like the differences among its neighbours; 2, the
    difference of its two `others`; 3, the same in a few variables; and 4, a redraw.
    """
    x = take(population, parents)
    span = jnp.where(jnp.isfinite(ub - lb), ub - lb, 4 * jnp.abs(population).mean(0))
    span = jnp.where(span > 0, span, 1)
    near_key, factor_key, sparse_key = draws.streams(key, 3)
    words = draws.words(factor_key, 2 * len(x)).reshape(2, len(x), 1)
    u, v = draws.unit(words, x.dtype)
    factor, difference = 0.2 + 0.8 * u, take(population, others[0]) - take(population, others[1])
    near = take(population, neighbours(near_key, f, parents)) - x[None]
    steps = (
        _among(near, u, words[0]),
        factor * difference,
        # A whole difference leads from one local optimum of a variable to another.
        jnp.where(_few(sparse_key, x.shape), jnp.where(v < 0.5, 1, factor) * difference, 0),
        redraw(x, lb, ub, span, u, v),
    )
    moved = x
    for kind, step in enumerate(steps, 1):
        moved = jnp.where(kinds[:, None] == kind, x + step, moved)
    return moved, v


def neighbours(key: Key, f: Objectives, rows: PerMember) -> Array:
    """(groups, rows): the other member with the nearest objectives, in each of some groups."""
    size = len(f)
    rivals = min(_RIVALS, -(-size // _NEIGHBOURS))
    steps = np.arange(rivals * _NEIGHBOURS, dtype=np.int32) * max(size // (rivals * _NEIGHBOURS), 1)
    groups = (draws.below(draws.words(key, 1), size) + steps) % size
    width = scale.find_ranges(f).width()
    z = f * jnp.where(width > 0, 1 / width, 0)[None]
    squares = functools.reduce(
        jnp.add, ((take(one, groups)[:, None] - take(one, rows)[None]) ** 2 for one in z.T)
    )
    squares = jnp.where(squares > 0, squares, np.inf).reshape(rivals, _NEIGHBOURS, -1)
    column = np.arange(_NEIGHBOURS, dtype=np.int32)[:, None]
    return take(groups, lax.argmin(squares, 0, np.int32) * _NEIGHBOURS + column)


def _among(near: Array, pull: Array, coins: Array) -> Points:
    """A step toward the mean of the (neighbours, rows, n) steps `near`, plus one with their
    covariance. Along a front the mean cancels the errors of single members."""
    places = np.arange(_NEIGHBOURS, dtype=np.uint32)[:, None, None]
    signs = jnp.where(coins[None] >> places & 1 == 1, 1, -1).astype(near.dtype)
    weights = _SCATTER / _NEIGHBOURS**0.5 * (signs - signs.mean(0)[None]) + pull[None] / _NEIGHBOURS
    return (weights * near).sum(0)


def _few(key: Key, shape: tuple[int, ...]) -> Array:
    """A mask with one variable of each row, and a few others by chance."""
    bits = draws.words(key, shape[0] * (shape[1] + 1)).reshape(shape[0], -1)
    certain = draws.below(bits[:, :1], shape[1]) == np.arange(shape[1], dtype=np.int32)[None]
    return certain | (draws.unit(bits[:, 1:], np.float32) < _SPARSE_RATE)


def redraw(
    x: Points, lb: AnyArray, ub: AnyArray, span: AnyArray, which: Array, to: Array
) -> Points:
    """A step that takes one variable of each row anywhere in its range, or without a range up to
    half of its `span` away. `which` and `to` are uniform in (0, 1)."""
    n = x.shape[1]
    chosen = jnp.minimum(which * n, n - 1).astype(np.int32) == np.arange(n, dtype=np.int32)[None]
    start = jnp.where(jnp.isfinite(ub - lb)[None], lb[None] - x, -span[None] / 2)
    return jnp.where(chosen, start + to * span[None], 0)


def short_of_bounds(x: Points, moved: Points, lb: Array, ub: Array, variate: Array) -> Points:
    """`moved`, except that a step from `x` past a bound ends just short of it, since functions
    often divide by a variable whose bound is 0. `variate` is uniform in (0, 1)."""
    inside = jnp.clip(moved, lb[None], ub[None])
    return inside + jnp.where(inside == moved, 0, (x - inside) * variate**4)
