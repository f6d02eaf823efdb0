"""Operators that make two children from each pair of parents."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moga_jax.backend import AnyArray, Key, PerVariable, Points, Scalar
from moga_jax.kernels import breeding, prng


@jax.jit
def sbx(
    key: Key,
    first: Points,
    second: Points,
    lb: PerVariable,
    ub: PerVariable,
    crossover_rate: Scalar = 0.9,
    crossover_index: Scalar = 20.0,
    *,
    exchange: Array | bool = True,
) -> tuple[Points, Points]:
    """Cross pairs of parents by bounded simulated binary crossover (Deb and Agrawal, 1995).

    A pair is crossed with chance `crossover_rate`, and then each variable with chance 1/2. The
    children lie at (first + second) / 2 +- beta |first - second| / 2. With eta the index, beta
    has density proportional to beta^eta below 1 and to beta^-(eta + 2) above, cut off at each
    child's bound. With `exchange` a coin decides which child takes which side; without, each
    stays on its own parent's side.
    """
    first = jnp.asarray(first)
    second, lb, ub, rate, index = (
        jnp.asarray(a, first.dtype) for a in (second, lb, ub, crossover_rate, crossover_index)
    )
    lb, ub = (jnp.broadcast_to(side, side.shape or first.shape[1:]) for side in (lb, ub))
    rates, exchange = breeding.Rates(rate, index), jnp.asarray(exchange, bool)
    fits = lb.shape == ub.shape == first.shape[1:] and second.shape == first.shape
    cross = breeding.sbx.choose_form(fits and not (rate.ndim or index.ndim or exchange.ndim))
    return cross(prng.get_key_data(key), first, second, lb, ub, rates, exchange)


Children = tuple[Points, Points]


def _exchange(swapped: AnyArray, first: Points, second: Points) -> Children:
    """Return two children, which swap their parents' values wherever the mask `swapped` is true."""
    return jnp.where(swapped, second, first), jnp.where(swapped, first, second)


def _blend(share: Array, first: Points, second: Points) -> Children:
    """Return two children, each moved a `share` of the way from one parent to the other."""
    return first + share * (second - first), second + share * (first - second)


@jax.jit
def intermediate_crossover(
    key: Key, first: Points, second: Points, *, ratio: Scalar = 1.0
) -> Children:
    """Blend two parents as first + u ratio (second - first), with a uniform u for each variable."""
    ratio = jnp.asarray(ratio, first.dtype).reshape(1, -1)
    return _blend(prng.draw_uniform(key, first.shape, first.dtype) * ratio, first, second)


@jax.jit
def arithmetic_crossover(
    key: Key, first: Points, second: Points, *, ratio: Scalar = 1.0
) -> Children:
    """Blend two parents along their line, as first + u ratio (second - first) with one uniform
    u."""
    ratio = jnp.asarray(ratio, first.dtype).reshape(1, -1)
    return _blend(prng.draw_uniform(key, (len(first), 1), first.dtype) * ratio, first, second)


@jax.jit
def heuristic_crossover(
    key: Key, first: Points, second: Points, parents: Array, *, ratio: Scalar = 1.2
) -> Children:
    """Step from the worse parent past the better, to worse + ratio (better - worse).

    It uses no random number, so the sibling goes half as far past. `parents` is (pairs, 2) indices.
    """
    # The population is sorted best first.
    better, worse = _exchange(parents[:, 1:] < parents[:, :1], first, second)
    beyond = (jnp.asarray(ratio, first.dtype) - 1) * (better - worse)
    return better + beyond, better + beyond / 2


@jax.jit
def scattered_crossover(key: Key, first: Points, second: Points) -> Children:
    """Take each variable from either parent with equal probability."""
    return _exchange(prng.draw_uniform(key, first.shape, first.dtype) < 0.5, first, second)


@jax.jit
def single_point_crossover(key: Key, first: Points, second: Points) -> Children:
    """Swap the parents' variables after one random cut."""
    pairs, n = first.shape
    cut = prng.to_integers(prng.generate_bits(key, pairs), max(n - 1, 1))
    return _exchange(np.arange(n, dtype=np.int32)[None] > cut[:, None], first, second)


@jax.jit
def two_point_crossover(key: Key, first: Points, second: Points) -> Children:
    """Swap the parents' variables between two different random cuts."""
    return _exchange(prng.draw_segments(key, *first.shape)[0], first, second)


def laplace_crossover(
    key: Key,
    first: Points,
    second: Points,
    integers: np.ndarray | None = None,
    *,
    scale: Scalar = 0.15,
    integer_scale: Scalar = 0.35,
) -> Children:
    """Move both parents by beta |first - second|, with a Laplace beta (Deep and Thakur, 2007)."""
    bits = prng.generate_bits(key, first.size).reshape(first.shape)
    size = -jnp.log(prng.to_uniform(bits, first.dtype)) * jnp.abs(first - second)
    size *= scale if integers is None else jnp.where(integers[None], integer_scale, scale)
    move = jnp.where(bits & 1 == 1, size, -size)
    return first + move, second + move
