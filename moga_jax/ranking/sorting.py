"""Stable sorts of long vectors.

XLA's CPU sort calls a comparator for every pair that it looks at. A loop over scalars, though, is
compiled to plain machine code, so a radix sort written that way is five to ten times as fast.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from moga_jax.backend import Numbers, put, stored, take
from moga_jax.backend.xla import by_device, read, write

_DIGIT = 11  # bits in one pass: its counts stay in the fastest cache


def inverse(order: Array) -> Array:
    """The permutation that undoes `order`."""
    return put(jnp.zeros_like(order), order, lax.iota(np.int32, len(order)))


@jax.jit
def argsort(values: Array) -> Array:
    """The indices that sort a vector of floats. Equal values, 0 and -0 too, keep their order."""
    values = lax.stop_gradient(jnp.where(values == 0, 0, values))
    return by_device(_by_radix, _by_comparing, values)


@jax.jit
def places(levels: Array) -> Array:
    """Where each entry goes in a stable sort of whole numbers that are below their own count."""
    by_counting = sequential_vmap(functools.partial(_by_counting, buckets=len(levels)))
    return by_device(by_counting, lambda levels: inverse(_by_comparing(levels)), levels)


def _by_comparing(values: Array) -> Array:
    return lax.sort((values, lax.iota(np.int32, len(values))), num_keys=1)[1]


@sequential_vmap
def _by_radix(values: Array) -> Array:
    width = 8 * values.dtype.itemsize
    bits = lax.bitcast_convert_type(values, f"int{width}")
    # As unsigned numbers, these are in the order of the floats.
    bits = stored(bits ^ ((bits >> (width - 1)) | np.iinfo(bits.dtype).min))

    def by_digit(order: Array, shift: Numbers) -> tuple[Array, None]:
        digits = lax.shift_right_logical(take(bits, order), shift) & (2**_DIGIT - 1)
        place = _by_counting(stored(digits.astype(np.int32)), 2**_DIGIT)
        return put(jnp.zeros_like(order), place, order), None

    shifts = np.arange(0, width, _DIGIT, dtype=bits.dtype)
    return lax.scan(by_digit, lax.iota(np.int32, len(values)), shifts)[0]


def _by_counting(digits: Array, buckets: int) -> Array:
    def hand_out(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        counts, before = carry
        digit = read(digits, i)
        before = write(before, i, read(counts, digit))
        # Reading the count back puts the two writes in order. Otherwise XLA would copy `counts`.
        return write(counts, digit, read(before, i) + 1), before

    def add_up(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        starts, total = carry
        return write(starts, i, total), total + read(counts, i)

    first, blank = np.int32(0), jnp.zeros_like(digits, shape=buckets)
    start = (blank, jnp.zeros_like(digits))
    counts, before = lax.fori_loop(first, np.int32(len(digits)), hand_out, start)
    starts, _ = lax.fori_loop(first, np.int32(buckets), add_up, (blank, blank[0]))
    return stored(take(starts, digits) + before)
