"""Operators that change children at random."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import Numbers, Scalar, draws, put, stored, take, xla
from moga_jax.backend.power import power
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
    integers: Numbers | None = None,
) -> Array:
    """Bounded polynomial mutation (Deb and Goyal, 1996) of a (rows, n) array.

    Each variable moves with chance `mutation_rate`, up or down with equal chance. With eta the
    index, a step of d times the variable's range has density proportional to (1 - d)^eta, cut
    off at the bound. Where a bound is infinite the range is `high - low`, the initial range.
    A variable flagged in `integers` moves by at least 1.
    """
    x = jnp.asarray(x)
    lb, ub = (jnp.broadcast_to(jnp.asarray(side, x.dtype), x.shape[1:]) for side in (lb, ub))
    if low is None or high is None:
        low, high = bounds.finite_range(lb, ub)
    columns = [lb, ub, jnp.where(jnp.isfinite(ub - lb), ub - lb, high - low)]
    limits = jnp.stack(columns if integers is None else [*columns, integers.astype(x.dtype)], 1)
    exponent = jnp.asarray(mutation_index + 1, x.dtype)

    def change(value: Array, column: Array, bits: Array) -> Array:
        value, (lb, ub, span, *whole) = stored((value, take(limits, column).T))
        down, u = bits & 1 == 1, draws.unit(bits, x.dtype)
        room = jnp.minimum(jnp.where(down, value - lb, ub - value) / span, 1)
        step = 1 - power(u + (1 - u) * power(1 - room, exponent), 1 / exponent)
        # Very near a bound 1 - room rounds to 1, and the variable could never get any nearer.
        series = (1 - u) * room * (1 - u * room * (exponent - 1) / 2)
        step = jnp.where(room * exponent < 0.01, series, step)
        # At last it arrives. Endless tiny gains at an end of the front keep poor points alive.
        step = jnp.where(room < np.finfo(x.dtype).eps, 1, step)
        moved = jnp.clip(value + jnp.where(down, -step, step) * span, lb, ub)
        if whole:
            start, length = jnp.round(value), jnp.maximum(jnp.round(step * span), 1)
            down = jnp.where(down, start - 1 >= lb, start + 1 > ub)  # turn back at a bound
            jumped = jnp.clip(start + jnp.where(down, -length, length), jnp.ceil(lb), jnp.floor(ub))
            moved = jnp.where(whole[0] > 0, jumped, moved)
        return jnp.where(span > 0, moved, value)

    rate = default_rate(x.shape[1]) if mutation_rate is None else mutation_rate
    return mutate_sparsely(key, x, rate, change)


def finite_limits(lb: Array, ub: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The bounds, with the initial range where one is infinite."""
    return jnp.where(jnp.isfinite(lb), lb, low), jnp.where(jnp.isfinite(ub), ub, high)


def default_rate(n_var: int) -> float:
    """One variable a child, but at most half: at 1, no child would keep a parent's value."""
    return min(1 / n_var, 0.5)


def mutate_sparsely(
    key: Array, x: Array, rate: Scalar, change: Callable[[Array, Array, Array], Array]
) -> Array:
    """Apply `change(values, columns, random words)` to each entry of `x` with chance `rate`.

    An accelerator changes every entry and keeps some, which needs no loop.
    """

    def densely(x: Array) -> Array:
        chance, bits = draws.words(key, 2 * x.size).reshape(2, -1)
        changed = change(x.ravel(), lax.rem(lax.iota(np.int32, x.size), np.int32(x.shape[1])), bits)
        return jnp.where(draws.unit(chance, x.dtype) < rate, changed, x.ravel()).reshape(x.shape)

    return xla.by_device(lambda x: _by_skipping(key, x, rate, change), densely, jnp.asarray(x))


def _by_skipping(
    key: Array, x: Array, rate: Scalar, change: Callable[[Array, Array, Array], Array]
) -> Array:
    """The gaps between chosen entries are geometric, so only those entries cost anything. One round
    nearly always covers the default rate, and higher rates take more rounds."""
    rows, n = x.shape
    slots = 16 * math.ceil((rows + 2.5 * math.sqrt(rows)) / 16)
    # The sum of a round's gaps must fit int32. A gap that is cut short chooses no entry, and the
    # next one goes on from there, which is exact because the distribution has no memory.
    longest = min(x.size + 1, 2**29 // slots)
    log_miss = jnp.minimum(jnp.log1p(-jnp.asarray(rate, x.dtype)), -1e-30)

    def mutate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        flat, last, drawn = carry
        bits = draws.words(key, 2 * slots, drawn)
        misses = jnp.log(draws.unit(bits[:slots], x.dtype)) / log_miss
        gaps = jnp.minimum(misses, longest).astype(np.int32)
        place = stored(last + jnp.cumsum(jnp.minimum(gaps + 1, longest), dtype=np.int32))
        inside = jnp.minimum(place, x.size - 1)
        changed = stored(change(take(flat, inside), lax.rem(inside, np.int32(n)), bits[slots:]))
        flat = put(flat, jnp.where(gaps < longest, place, x.size), changed)
        return flat, place[-1], drawn + 2 * slots

    start = (x.ravel(), jnp.int32(-1), jnp.uint32(0))
    return lax.while_loop(lambda c: c[1] < x.size - 1, mutate, start)[0].reshape(rows, n)
