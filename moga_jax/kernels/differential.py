"""Differential steps (after Storn and Price, 1997) for `adaptive`.

Their size and direction come from the population, so they can follow coupled variables.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import (
    AnyArray,
    Key,
    KeyData,
    Objectives,
    PerMember,
    PerVariable,
    Points,
    RowIndices,
    take,
)
from moga_jax.kernels import prng, scale
from moga_jax.kernels.native import Shape, kernel

_NEIGHBOURS, _RIVALS = 8, 12
_SCATTER = 1.1  # times the neighbours' own, so that the pull to their mean does not shrink them
_SPARSE_RATE = 0.1


def _infer_shapes(
    key: KeyData, x: Points, f: Objectives, parents: PerMember, *_: Array
) -> tuple[Shape, Shape]:
    """Return the shapes of the results of `take_differential_steps`."""
    return Shape((len(parents), x.shape[1]), x.dtype), Shape((len(parents), 1), x.dtype)


@kernel(_infer_shapes)
def take_differential_steps(
    key: KeyData,
    population: Points,
    f: Objectives,
    parents: RowIndices,
    kinds: PerMember,
    others: Array,
    lb: PerVariable,
    ub: PerVariable,
) -> tuple[Points, Array]:
    """Move each of the `parents` by its kind of step. Also return (rows, 1) uniform numbers.

    The kinds are: 0, no step; 1, a step like the differences among its neighbours; 2, the
    difference of the two members in `others`, (2, rows); 3, the same in a few variables; and 4, a
    uniform reset of one variable.
    """
    x = take(population, parents)
    span = jnp.where(jnp.isfinite(ub - lb), ub - lb, 4 * jnp.abs(population).mean(0))
    span = jnp.where(span > 0, span, 1)
    near_key, factor_key, sparse_key = prng.derive_streams(key, 3)
    bits = prng.generate_bits(factor_key, 2 * len(x)).reshape(2, len(x), 1)
    u, v = prng.to_uniform(bits, x.dtype)
    factor, difference = 0.2 + 0.8 * u, take(population, others[0]) - take(population, others[1])
    near = take(population, find_neighbours(near_key, f, parents)) - x[None]
    steps = (
        _combine_neighbour_steps(near, u, bits[0]),
        factor * difference,
        # A whole difference leads from one local optimum of a variable to another.
        jnp.where(
            _draw_sparse_mask(sparse_key, x.shape), jnp.where(v < 0.5, 1, factor) * difference, 0
        ),
        make_reset_step(x, lb, ub, span, u, v),
    )
    moved = x
    for kind, step in enumerate(steps, 1):
        moved = jnp.where(kinds[:, None] == kind, x + step, moved)
    return moved, v


def find_neighbours(key: Key, f: Objectives, rows: RowIndices) -> Array:
    """For each of `rows`, find the member with the nearest objectives in each of some random
    groups.

    The result is (groups, rows).
    """
    size = len(f)
    rivals = min(_RIVALS, -(-size // _NEIGHBOURS))
    steps = np.arange(rivals * _NEIGHBOURS, dtype=np.int32) * max(size // (rivals * _NEIGHBOURS), 1)
    groups = (prng.to_integers(prng.generate_bits(key, 1), size) + steps) % size
    width = scale.find_robust_ranges(f).compute_width()
    z = f * jnp.where(width > 0, 1 / width, 0)[None]
    squares = functools.reduce(
        jnp.add, ((take(one, groups)[:, None] - take(one, rows)[None]) ** 2 for one in z.T)
    )
    squares = jnp.where(squares > 0, squares, np.inf).reshape(rivals, _NEIGHBOURS, -1)
    column = np.arange(_NEIGHBOURS, dtype=np.int32)[:, None]
    return take(groups, lax.argmin(squares, 0, np.int32) * _NEIGHBOURS + column)


def _combine_neighbour_steps(near: Array, pull: Array, coins: Array) -> Points:
    """Combine the steps to the neighbours, (neighbours, rows, n), into one random step a row.

    It goes `pull` of the way to their mean, plus a step with their covariance whose signs are the
    bits of `coins`. Along a front, the mean cancels the errors of single members.
    """
    places = np.arange(_NEIGHBOURS, dtype=np.uint32)[:, None, None]
    signs = jnp.where(coins[None] >> places & 1 == 1, 1, -1).astype(near.dtype)
    weights = _SCATTER / _NEIGHBOURS**0.5 * (signs - signs.mean(0)[None]) + pull[None] / _NEIGHBOURS
    return (weights * near).sum(0)


def _draw_sparse_mask(key: Key, shape: tuple[int, ...]) -> Array:
    """Draw a (rows, n) mask that selects one variable of each row, and a few others by chance."""
    bits = prng.generate_bits(key, shape[0] * (shape[1] + 1)).reshape(shape[0], -1)
    certain = prng.to_integers(bits[:, :1], shape[1]) == np.arange(shape[1], dtype=np.int32)[None]
    return certain | (prng.to_uniform(bits[:, 1:], np.float32) < _SPARSE_RATE)


def make_reset_step(
    x: Points, lb: AnyArray, ub: AnyArray, span: AnyArray, which: Array, to: Array
) -> Points:
    """Return a step that resets one variable of each row uniformly within its bounds.

    An unbounded variable moves by up to half of its `span`. `which` and `to` are (rows, 1) uniform
    numbers.
    """
    n = x.shape[1]
    chosen = jnp.minimum(which * n, n - 1).astype(np.int32) == np.arange(n, dtype=np.int32)[None]
    start = jnp.where(jnp.isfinite(ub - lb)[None], lb[None] - x, -span[None] / 2)
    return jnp.where(chosen, start + to * span[None], 0)


def stop_short_of_bounds(
    x: Points, moved: Points, lb: PerVariable, ub: PerVariable, variate: Array
) -> Points:
    """Shorten each step from `x` to `moved` that crosses a bound, to end just inside it.

    Functions often divide by a variable whose bound is 0. `variate` is (rows, 1) uniform numbers.
    """
    inside = jnp.clip(moved, lb[None], ub[None])
    return inside + jnp.where(inside == moved, 0, (x - inside) * variate**4)
