"""Operators that make two children from each pair of parents."""

import jax
import jax.numpy as jnp
from jax import Array

from moga_jax.backend import Scalar
from moga_jax.kernels import breeding, prng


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
    first = jnp.asarray(first)
    second, lb, ub, rate, index = (
        jnp.asarray(a, first.dtype) for a in (second, lb, ub, crossover_rate, crossover_index)
    )
    lb, ub = (jnp.broadcast_to(side, side.shape or first.shape[1:]) for side in (lb, ub))
    rates, exchange = breeding.Rates(rate, index), jnp.asarray(exchange, bool)
    fits = lb.shape == ub.shape == first.shape[1:] and second.shape == first.shape
    cross = breeding.sbx.choose_form(fits and not (rate.ndim or index.ndim or exchange.ndim))
    return cross(prng.get_key_data(key), first, second, lb, ub, rates, exchange)
