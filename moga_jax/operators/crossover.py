"""Operators that make two children from each pair of parents."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import Scalar, draws, stored
from moga_jax.backend.power import power


@jax.jit
def sbx(
    key: Array,
    first: Array,
    second: Array,
    lb: Array,
    ub: Array,
    crossover_rate: Scalar = 0.9,
    crossover_index: Scalar = 20.0,
    *,
    exchange: Array | bool = True,
) -> tuple[Array, Array]:
    """Bounded simulated binary crossover (Deb and Agrawal, 1995) of two (pairs, n) arrays.

    A pair is crossed with chance `crossover_rate`, and then each variable with chance 1/2. The
    children lie at (first + second) / 2 +- beta |first - second| / 2. With eta the index, beta
    has density proportional to beta^eta below 1 and to beta^-(eta + 2) above, cut off at each
    child's bound. With `exchange` a coin decides which child takes which side; without, each
    stays on its own parent's side.
    """
    first, second = jnp.asarray(first), jnp.asarray(second)
    shape, size, dtype = first.shape, first.size, first.dtype
    bits = draws.words(key, size + shape[0])
    mated = draws.unit(bits[size:], dtype) < crossover_rate
    bits = jnp.where(mated[:, None], bits[:size].reshape(shape), 0)
    # Flat arrays fill every vector lane, whatever the number of variables.
    tiled = (jnp.broadcast_to(jnp.asarray(a, dtype), shape) for a in (first, second, lb, ub))
    bits, a, b, lb, ub = (stored(array).ravel() for array in (bits, *tiled))
    # Both children in one array, so that the arithmetic is compiled once.
    sibling = lax.broadcasted_iota(np.int32, (2, size), 0) == 1
    bits, a, b, lb, ub = (array[None] for array in (bits, a, b, lb, ub))
    upper = jnp.where(exchange, bits & 2 == 2, a > b) ^ sibling
    width, exponent = jnp.abs(a - b), jnp.asarray(crossover_index + 1, dtype)

    room = jnp.where(upper, ub - jnp.maximum(a, b), jnp.minimum(a, b) - lb)
    t = draws.unit(bits, dtype) * (2 - power(1 + 2 * room / width, -exponent))
    beta = power(jnp.minimum(t, 2 - t), jnp.where(t <= 1, 1 / exponent, -1 / exponent))
    moved = jnp.clip(0.5 * (a + b + jnp.where(upper, beta, -beta) * width), lb, ub)
    crossed = (bits & 1 == 1) & (width > 0)
    children = stored(jnp.where(crossed, moved, jnp.where(sibling, b, a))).reshape(-1, shape[1])
    return children[: shape[0]], children[shape[0] :]
