"""The classic crossovers that `gamultiobj` offers beside SBX.

Each takes two (pairs, n) arrays of parents and returns two of children.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moga_jax.backend import AnyArray, Scalar
from moga_jax.kernels import prng

Children = tuple[Array, Array]


def _exchange(swapped: AnyArray, first: Array, second: Array) -> Children:
    return jnp.where(swapped, second, first), jnp.where(swapped, first, second)


def _blend(share: Array, first: Array, second: Array) -> Children:
    return first + share * (second - first), second + share * (first - second)


@jax.jit
def intermediate_crossover(
    key: Array, first: Array, second: Array, *, ratio: Scalar = 1.0
) -> Children:
    """first + u ratio (second - first), with a uniform u for each variable."""
    ratio = jnp.asarray(ratio, first.dtype).reshape(1, -1)
    return _blend(prng.draw_uniform(key, first.shape, first.dtype) * ratio, first, second)


@jax.jit
def arithmetic_crossover(
    key: Array, first: Array, second: Array, *, ratio: Scalar = 1.0
) -> Children:
    """first + u ratio (second - first), with one uniform u: a point on the line between them."""
    ratio = jnp.asarray(ratio, first.dtype).reshape(1, -1)
    return _blend(prng.draw_uniform(key, (len(first), 1), first.dtype) * ratio, first, second)


@jax.jit
def heuristic_crossover(
    key: Array, first: Array, second: Array, parents: Array, *, ratio: Scalar = 1.2
) -> Children:
    """worse + ratio (better - worse). It draws nothing, so the sibling goes half as far past."""
    # The population is sorted best first.
    better, worse = _exchange(parents[:, 1:] < parents[:, :1], first, second)
    beyond = (jnp.asarray(ratio, first.dtype) - 1) * (better - worse)
    return better + beyond, better + beyond / 2


@jax.jit
def scattered_crossover(key: Array, first: Array, second: Array) -> Children:
    """Each variable comes from either parent with equal chance."""
    return _exchange(prng.draw_uniform(key, first.shape, first.dtype) < 0.5, first, second)


@jax.jit
def single_point_crossover(key: Array, first: Array, second: Array) -> Children:
    """The parents swap everything after one cut."""
    pairs, n = first.shape
    cut = prng.to_integers(prng.generate_bits(key, pairs), max(n - 1, 1))
    return _exchange(np.arange(n, dtype=np.int32)[None] > cut[:, None], first, second)


@jax.jit
def two_point_crossover(key: Array, first: Array, second: Array) -> Children:
    """The parents swap everything between two different cuts."""
    return _exchange(prng.draw_segments(key, *first.shape)[0], first, second)


def laplace_crossover(
    key: Array,
    first: Array,
    second: Array,
    integers: np.ndarray | None = None,
    *,
    scale: Scalar = 0.15,
    integer_scale: Scalar = 0.35,
) -> Children:
    """Each parent + beta |first - second|, with beta Laplace (Deep and Thakur, 2007)."""
    bits = prng.generate_bits(key, first.size).reshape(first.shape)
    size = -jnp.log(prng.to_uniform(bits, first.dtype)) * jnp.abs(first - second)
    size *= scale if integers is None else jnp.where(integers[None], integer_scale, scale)
    move = jnp.where(bits & 1 == 1, size, -size)
    return first + move, second + move
