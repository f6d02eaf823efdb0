"""Operators that change children at random."""

import jax
import jax.numpy as jnp
from jax import Array

from moga_jax.backend import AnyArray, Scalar
from moga_jax.kernels import breeding, prng
from moga_jax.model import bounds


@jax.jit
def polynomial_mutation(
    key: Array,
    x: Array,
    lb: Array,
    ub: Array,
    mutation_rate: Scalar | None = None,
    mutation_index: Scalar = 20.0,
    low: Array | None = None,
    high: Array | None = None,
    integers: AnyArray | None = None,
    zoom: Scalar = 1,
) -> Array:
    """Bounded polynomial mutation (Deb and Goyal, 1996) of a (rows, n) array.

    Each variable moves with chance `mutation_rate`, up or down with equal chance. With eta the
    index, a step of d times the variable's range has density proportional to (1 - d)^eta, cut
    off at the bound. Where a bound is infinite the range is `high - low`, the initial range.
    `zoom` multiplies each range. A variable flagged in `integers` moves by at least 1.
    """
    x = jnp.asarray(x)
    lb, ub = (jnp.broadcast_to(jnp.asarray(side, x.dtype), x.shape[1:]) for side in (lb, ub))
    if low is None or high is None:
        low, high = bounds.choose_initial_range(lb, ub)
    span = (breeding.MutationRange(lb, ub, low, high).compute_widths() * zoom).astype(x.dtype)
    rate = default_rate(x.shape[1]) if mutation_rate is None else mutation_rate
    rates = breeding.Rates(jnp.asarray(rate, x.dtype), jnp.asarray(mutation_index, x.dtype))
    flags = None if integers is None else jnp.asarray(integers, bool)
    mutate = breeding.polynomial_mutation.choose_form(not (rates.rate.ndim or rates.eta.ndim))
    return mutate(prng.get_key_data(key), x, lb, ub, span, flags, rates)


def finite_limits(lb: Array, ub: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The bounds, with the initial range where one is infinite."""
    return jnp.where(jnp.isfinite(lb), lb, low), jnp.where(jnp.isfinite(ub), ub, high)


def default_rate(n_var: int) -> float:
    """One variable a child, but at most half: at 1, no child would keep a parent's value."""
    return min(1 / n_var, 0.5)
