"""The mutations that `gamultiobj` offers. Each changes a (rows, n) array."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import AnyArray, Scalar, take
from moga_jax.kernels import prng
from moga_jax.model import Options, State
from moga_jax.operators.mutation import finite_limits


@jax.jit
def gaussian_mutation(
    key: Array,
    x: Array,
    low: Array,
    high: Array,
    generation: Scalar,
    options: Options,
    *,
    scale: Scalar = 1.0,
    shrink: Scalar = 1.0,
) -> Array:
    """Add normal noise to every variable. Its deviation starts at `scale` times the initial range,
    and falls linearly to (1 - shrink) of that at the generation limit."""
    done = jnp.asarray(generation, x.dtype) / jnp.maximum(options.max_generations, 1).astype(
        x.dtype
    )
    deviation = scale * jnp.maximum(1 - shrink * done, 0) * (high - low)
    return x + deviation[None] * prng.draw_normal(key, x.shape, x.dtype)


@jax.jit
def uniform_mutation(
    key: Array,
    x: Array,
    lb: Array,
    ub: Array,
    low: Array,
    high: Array,
    integers: AnyArray | None = None,
    mutation_rate: Scalar = 0.01,
) -> Array:
    """Redraw each variable over its range with chance `mutation_rate`. A 0/1 variable flips."""
    start, stop = (side[None] for side in finite_limits(lb, ub, low, high))
    chance, where = prng.draw_uniform(key, (2, *x.shape), x.dtype)
    new = start + where * (stop - start)
    if integers is not None:
        # The limits of an integer lie half a unit outside its values.
        whole = jnp.where(stop - start == 2, start + stop - x, jnp.round(new))
        new = jnp.where(jnp.asarray(integers, bool)[None], whole, new)
    return jnp.where(chance < mutation_rate, new, x)


@jax.jit
def power_mutation(
    key: Array,
    x: Array,
    lb: Array,
    ub: Array,
    low: Array,
    high: Array,
    integers: AnyArray | None = None,
    *,
    exponent: Scalar = 10.0,
    integer_exponent: Scalar = 4.0,
) -> Array:
    """Move every variable u^exponent of the way to a bound (Deep and Thakur, 2007).

    The farther bound is the likelier one, so that a variable can leave a bound that it is on.
    """
    start, stop = (side[None] for side in finite_limits(lb, ub, low, high))
    start, stop = jnp.minimum(start, x), jnp.maximum(stop, x)
    if integers is not None:
        exponent = jnp.where(integers[None], integer_exponent, exponent)
    size, side = prng.draw_uniform(key, (2, *x.shape), x.dtype)
    target = jnp.where(side * (stop - start) < x - start, start, stop)
    return x + size ** jnp.asarray(exponent, x.dtype) * (target - x)


FIRST_STEP = 0.05
_MATES = 16


def adapted_step(step: Array, improved: Array) -> Array:
    """The next generation's `step`. Its floor keeps a stalled run exploring."""
    return jnp.clip(step * jnp.where(improved, 1.5, 0.8), 0.01, 0.1)


@jax.jit
def adaptive_mutation(
    key: Array,
    x: Array,
    lb: Array,
    ub: Array,
    low: Array,
    high: Array,
    step: Array,
    state: State,
    zoom: Scalar = 1,
) -> Array:
    """A move in a random direction, which repair then keeps feasible.

    Six in ten moves have a length that is log-uniform from `step` to 1. `step` grows after a
    generation that improved an end of the front, and shrinks otherwise. Most of those scale each
    variable by its distance to its bounds, which suits optima in corners; the rest use the whole
    range, a third of them for a variable or two. The other four in ten lead away from a nearby
    member, by 0.8 to 8 times its distance: they follow ridges, and shrink with the population.
    """
    start, stop = finite_limits(lb, ub, low, high)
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
    room = jnp.minimum(jnp.minimum(x - lb[None], ub[None] - x), span / 4) + span / 100
    aimless = jnp.where(kind < 0.18, direction * span, 4 * n**-0.5 * normal * room)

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
    key: Array,
    x: Array,
    lb: Array,
    ub: Array,
    low: Array,
    high: Array,
    step: Array,
    zoom: Scalar = 1,
) -> Array:
    """A move along one vector of a random orthogonal basis, or its negative. Its length, as a
    share of the range, is log-uniform from `step` to 1."""
    start, stop = finite_limits(lb, ub, low, high)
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
