"""Steps whose size and direction come from the population, so that they follow coupled
variables."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import Key, Numbers, Points, Scalar, draws, stored, take, xla

_NEIGHBOURS, _RIVALS = 2, 12


def neighbours(key: Key, x: Points, population: Points, span: Numbers) -> Array:
    """(2, rows, n): for each row of `x`, the nearest other member in each of two random
    groups."""
    rivals = min(_RIVALS, len(population) // 8 + 1)
    groups = stored(draws.below(draws.words(key, _NEIGHBOURS * rivals), len(population)))
    own, others = stored(((x / span[None]).T, take(population, groups) / span[None]))

    def add(total: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        return total + (pair[1][:, None] - pair[0][None]) ** 2, None

    def in_turn(own: Array, others: Array) -> Array:
        nothing = jnp.zeros((len(groups), len(x)), x.dtype)
        return lax.scan(add, nothing, (own, others.T), unroll=6)[0]

    squares = xla.by_device(
        in_turn, lambda a, b: ((b[:, :, None] - a[None]) ** 2).sum(1), own, others
    )
    squares = stored(jnp.where(squares > 0, squares, np.inf)).reshape(rivals, _NEIGHBOURS, -1)
    rows = groups.reshape(rivals, _NEIGHBOURS, 1)
    least, nearest = squares[0], jnp.broadcast_to(rows[0], squares[0].shape)
    for square, row in zip(squares[1:], rows[1:], strict=True):
        least, nearest = jnp.minimum(least, square), jnp.where(square < least, row, nearest)
    return stored(take(population, stored(nearest)))


def some_variables(key: Key, shape: tuple[int, ...], rate: Scalar) -> Array:
    """A mask with one variable of each row, and each other with chance `rate`."""
    bits = draws.words(key, shape[0] * (shape[1] + 1)).reshape(shape[0], -1)
    certain = draws.below(bits[:, :1], shape[1]) == np.arange(shape[1], dtype=np.int32)[None]
    return certain | (draws.unit(bits[:, 1:], np.float32) < rate)


def redraw(x: Points, lb: Numbers, ub: Numbers, span: Numbers, which: Array, to: Array) -> Points:
    """A step that takes one variable of each row anywhere in its range, or without a range up to
    half of its `span` away. `which` and `to` are uniform in (0, 1)."""
    n = x.shape[1]
    chosen = jnp.minimum(which * n, n - 1).astype(np.int32) == np.arange(n, dtype=np.int32)[None]
    start = jnp.where(jnp.isfinite(ub - lb)[None], lb[None] - x, -span[None] / 2)
    return jnp.where(chosen, start + to * span[None], 0)


def short_of_bounds(x: Points, moved: Points, lb: Array, ub: Array, luck: Array) -> Points:
    """`moved`, except that a step from `x` past a bound ends just short of it, since functions
    often divide by a variable whose bound is 0. `luck` is uniform in (0, 1)."""
    inside = jnp.clip(moved, lb[None], ub[None])
    return inside + jnp.where(inside == moved, 0, (x - inside) * luck**4)
