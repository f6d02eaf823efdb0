"""Steps whose size and direction come from the population, so that they follow coupled
variables."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from moga_jax.backend import Key, Numbers, PerMember, Points, take
from moga_jax.kernels import draws
from moga_jax.kernels.native import Shape, kernel, like

_NEIGHBOURS, _RIVALS = 2, 12
_SPARSE_RATE = 0.1


@kernel(lambda key, x, *_: (like(x), Shape((len(x), 1), x.dtype)))
def stepped(
    key: Array,
    x: Points,
    kinds: PerMember,
    population: Points,
    others: Array,
    lb: Array,
    ub: Array,
) -> tuple[Points, Array]:
    """Each row of `x` after its kind of step, and a column of uniform numbers.

    The kinds are: 0, no step; 1, a difference of neighbours; 2, the difference of the row's two
    `others`; 3, the same in a few variables; and 4, a redraw.
    """
    span = jnp.where(jnp.isfinite(ub - lb), ub - lb, 4 * jnp.abs(population).mean(0))
    span = jnp.where(span > 0, span, 1)
    near_key, factor_key, sparse_key = draws.streams(key, 3)
    near = neighbours(near_key, x, population, span)
    u, v = draws.uniform(factor_key, (2, len(x), 1), x.dtype)
    factor, difference = 0.2 + 0.8 * u, take(population, others[0]) - take(population, others[1])
    steps = (
        factor * (near[0] - near[1]),
        factor * difference,
        # A whole difference leads from one local optimum of a variable to another.
        jnp.where(_few(sparse_key, x.shape), jnp.where(v < 0.5, 1, factor) * difference, 0),
        redraw(x, lb, ub, span, u, v),
    )
    moved = x
    for kind, step in enumerate(steps, 1):
        moved = jnp.where(kinds[:, None] == kind, x + step, moved)
    return moved, v


def neighbours(key: Key, x: Points, population: Points, span: Numbers) -> Array:
    """(2, rows, n): for each row of `x`, the nearest other member in each of two random
    groups."""
    rivals = min(_RIVALS, len(population) // 8 + 1)
    groups = draws.below(draws.words(key, _NEIGHBOURS * rivals), len(population))
    own, others = (x / span[None]).T, take(population, groups) / span[None]
    squares = ((others[:, :, None] - own[None]) ** 2).sum(1)
    squares = jnp.where(squares > 0, squares, np.inf).reshape(rivals, _NEIGHBOURS, -1)
    rows = groups.reshape(rivals, _NEIGHBOURS, 1)
    least, nearest = squares[0], jnp.broadcast_to(rows[0], squares[0].shape)
    for square, row in zip(squares[1:], rows[1:], strict=True):
        least, nearest = jnp.minimum(least, square), jnp.where(square < least, row, nearest)
    return take(population, nearest)


def _few(key: Key, shape: tuple[int, ...]) -> Array:
    """A mask with one variable of each row, and a few others by chance."""
    bits = draws.words(key, shape[0] * (shape[1] + 1)).reshape(shape[0], -1)
    certain = draws.below(bits[:, :1], shape[1]) == np.arange(shape[1], dtype=np.int32)[None]
    return certain | (draws.unit(bits[:, 1:], np.float32) < _SPARSE_RATE)


def redraw(x: Points, lb: Numbers, ub: Numbers, span: Numbers, which: Array, to: Array) -> Points:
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
