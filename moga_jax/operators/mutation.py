"""Operators that change children at random."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from moga_jax.backend import AnyArray, Array0d, Key, PerVariable, Points, Scalar, take
from moga_jax.kernels import breeding, prng
from moga_jax.model import Options, State, bounds


@jax.jit
def polynomial_mutation(
    key: Key,
    x: Points,
    lb: PerVariable,
    ub: PerVariable,
    mutation_rate: Scalar | None = None,
    mutation_index: Scalar = 20.0,
    low: PerVariable | None = None,
    high: PerVariable | None = None,
    integers: AnyArray | None = None,
    zoom: Scalar = 1,
) -> Points:
    """Mutate points by bounded polynomial mutation (Deb and Goyal, 1996).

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
    rate = choose_mutation_rate(x.shape[1]) if mutation_rate is None else mutation_rate
    rates = breeding.Rates(jnp.asarray(rate, x.dtype), jnp.asarray(mutation_index, x.dtype))
    flags = None if integers is None else jnp.asarray(integers, bool)
    mutate = breeding.polynomial_mutation.choose_form(not (rates.rate.ndim or rates.eta.ndim))
    return mutate(prng.get_key_data(key), x, lb, ub, span, flags, rates)


def choose_finite_limits(
    lb: PerVariable, ub: PerVariable, low: PerVariable, high: PerVariable
) -> tuple[PerVariable, PerVariable]:
    """Return the bounds, with the initial range in place of any that is infinite."""
    return jnp.where(jnp.isfinite(lb), lb, low), jnp.where(jnp.isfinite(ub), ub, high)


def choose_mutation_rate(n_var: int) -> float:
    """Return the default rate, 1 / n_var but at most 1/2.

    At 1, no child would keep a parent's value.
    """
    return min(1 / n_var, 0.5)


@jax.jit
def gaussian_mutation(
    key: Key,
    x: Points,
    low: PerVariable,
    high: PerVariable,
    generation: Scalar,
    options: Options,
    *,
    scale: Scalar = 1.0,
    shrink: Scalar = 1.0,
) -> Points:
    """Add normal noise to every variable.

    Its deviation starts at `scale` times the initial range, and falls linearly to (1 - shrink) of
    that at the generation limit.
    """
    done = jnp.asarray(generation, x.dtype) / jnp.maximum(options.max_generations, 1).astype(
        x.dtype
    )
    deviation = scale * jnp.maximum(1 - shrink * done, 0) * (high - low)
    return x + deviation[None] * prng.draw_normal(key, x.shape, x.dtype)


@jax.jit
def uniform_mutation(
    key: Key,
    x: Points,
    lb: PerVariable,
    ub: PerVariable,
    low: PerVariable,
    high: PerVariable,
    integers: AnyArray | None = None,
    mutation_rate: Scalar = 0.01,
) -> Points:
    """Redraw each variable over its range with probability `mutation_rate`.

    A 0/1 variable flips.
    """
    start, stop = (side[None] for side in choose_finite_limits(lb, ub, low, high))
    chance, where = prng.draw_uniform(key, (2, *x.shape), x.dtype)
    new = start + where * (stop - start)
    if integers is not None:
        # The limits of an integer lie half a unit outside its values.
        rounded = jnp.where(stop - start == 2, start + stop - x, jnp.round(new))
        new = jnp.where(jnp.asarray(integers, bool)[None], rounded, new)
    return jnp.where(chance < mutation_rate, new, x)


@jax.jit
def power_mutation(
    key: Key,
    x: Points,
    lb: PerVariable,
    ub: PerVariable,
    low: PerVariable,
    high: PerVariable,
    integers: AnyArray | None = None,
    *,
    exponent: Scalar = 10.0,
    integer_exponent: Scalar = 4.0,
) -> Points:
    """Move every variable u^exponent of the way to a bound (Deep and Thakur, 2007).

    The farther bound is the likelier one, so that a variable can leave a bound that it is on.
    """
    start, stop = (side[None] for side in choose_finite_limits(lb, ub, low, high))
    start, stop = jnp.minimum(start, x), jnp.maximum(stop, x)
    if integers is not None:
        exponent = jnp.where(integers[None], integer_exponent, exponent)
    size, side = prng.draw_uniform(key, (2, *x.shape), x.dtype)
    target = jnp.where(side * (stop - start) < x - start, start, stop)
    return x + size ** jnp.asarray(exponent, x.dtype) * (target - x)


FIRST_STEP = 0.05
_MATES = 16


def adapt_step_length(step: Array0d, improved: Array0d) -> Array0d:
    """Lengthen the adaptive mutations' step after an improvement, and else shorten it.

    Its floor keeps a stalled run exploring.
    """
    return jnp.clip(step * jnp.where(improved, 1.5, 0.8), 0.01, 0.1)


@jax.jit
def adaptive_mutation(
    key: Key,
    x: Points,
    lb: PerVariable,
    ub: PerVariable,
    low: PerVariable,
    high: PerVariable,
    step: Array0d,
    state: State,
    zoom: Scalar = 1,
) -> Points:
    """Move each point in a random direction, by a step whose length adapts to the run's progress.

    Six in ten moves have a length that is log-uniform from `step` to 1. `step` grows after a
    generation that improved an end of the front, and shrinks otherwise. Most of those scale each
    variable by its distance to its bounds, which suits optima in corners; the rest use the whole
    range, a third of them for a variable or two. The other four in ten lead away from a nearby
    member, by 0.8 to 8 times its distance: they follow ridges, and shrink with the population.
    """
    start, stop = choose_finite_limits(lb, ub, low, high)
    span, (rows, n) = ((stop - start) * zoom)[None], x.shape
    normal_key, unit_key, mask_key, mate_key = prng.derive_streams(key, 4)
    u, kind = prng.draw_uniform(unit_key, (2, rows, 1), x.dtype)

    normal, variate = (
        prng.draw_normal(normal_key, x.shape, x.dtype),
        prng.draw_uniform(mask_key, x.shape, x.dtype),
    )
    direction = jnp.where(
        (kind >= 0.06) | (variate <= variate.min(1, keepdims=True) + 1 / n), normal, 0
    )
    direction /= jnp.linalg.norm(direction, axis=1, keepdims=True)
    to_bound = jnp.minimum(jnp.minimum(x - lb[None], ub[None] - x), span / 4) + span / 100
    aimless = jnp.where(kind < 0.18, direction * span, 4 * n**-0.5 * normal * to_bound)

    mates = take(
        state.x, prng.to_integers(prng.generate_bits(mate_key, rows * _MATES), len(state.x))
    )
    away = x[:, None] - mates.reshape(rows, _MATES, n)
    gaps = ((away / jnp.where(span > 0, span, 1)[None]) ** 2).sum(2)
    nearest = lax.argmin(jnp.where(gaps > 0, gaps, np.inf), 1, np.int32)
    away = jnp.take_along_axis(away, nearest[:, None, None], 1)[:, 0]
    return x + jnp.where(kind > 0.6, 8 * 0.1**u * away, step**u * aimless)


@jax.jit
def basis_mutation(
    key: Key,
    x: Points,
    lb: PerVariable,
    ub: PerVariable,
    low: PerVariable,
    high: PerVariable,
    step: Array0d,
    zoom: Scalar = 1,
) -> Points:
    """Move each point along one vector of a random orthogonal basis, or its negative.

    The length of the move, as a share of the range, is log-uniform from `step` to 1.
    """
    start, stop = choose_finite_limits(lb, ub, low, high)
    normal_key, pick_key, unit_key = prng.derive_streams(key, 3)
    # The basis is a reflection of the axes, which costs O(n) a child and no factorisation.
    mirror = prng.draw_normal(normal_key, (1, x.shape[1]), x.dtype)
    mirror /= jnp.linalg.norm(mirror)
    bits = prng.generate_bits(pick_key, len(x))[:, None]
    axis = (
        prng.to_integers(bits, x.shape[1]) == np.arange(x.shape[1], dtype=np.int32)[None]
    ).astype(x.dtype)
    direction = axis - 2 * (axis * mirror).sum(1, keepdims=True) * mirror
    length = step ** prng.draw_uniform(unit_key, (len(x), 1), x.dtype)
    return x + jnp.where(bits & 1 == 1, length, -length) * direction * ((stop - start) * zoom)[None]
