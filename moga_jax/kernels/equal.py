"""Finding rows that are equal."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import PerMember, Points, put, take
from moga_jax.kernels.native import Shape, kernel


def _digest(bits: Array, odd: int) -> PerMember:
    salt = lax.iota(np.uint32, bits.shape[1])[None] * np.uint32(odd)
    for factor in (odd, 0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * np.uint32(factor) + salt
    return (bits ^ (bits >> 16)).sum(1, dtype=np.uint32)


def _digits(x: Points) -> Array:
    """Words that tell float64 numbers apart, by arithmetic, since a TPU cannot show their bits."""
    exponent = jnp.clip(jnp.floor(jnp.log2(jnp.abs(x))), -990, 1023)
    shifted = x * jnp.full_like(x, 2) ** (28 - exponent)
    high = jnp.floor(shifted)
    words = jnp.concatenate([exponent, high, (shifted - high) * 2.0**28], 1)
    return words.astype(np.int32).astype(np.uint32)


def first_equal(x: Points) -> PerMember:
    """For each row, the first one that equals it."""
    return _first_equal(lax.stop_gradient(x))


@kernel(lambda x: Shape((len(x),), np.int32))
def _first_equal(x: Points) -> PerMember:
    """Rows are compared by a hash of 64 bits."""
    x = jnp.where(x == 0, 0, x)
    bits = lax.bitcast_convert_type(x, np.uint32) if x.dtype == np.float32 else _digits(x)
    rows = lax.iota(np.int32, len(bits))
    a, b, order = lax.sort((_digest(bits, 0x9E3779B1), _digest(bits, 0x7FEB352D), rows), num_keys=2)
    opens = jnp.pad((a[1:] != a[:-1]) | (b[1:] != b[:-1]), (1, 0))
    return put(jnp.zeros_like(rows), order, take(order, lax.cummax(jnp.where(opens, rows, 0))))


@jax.jit
def places_in(known: Points, x: Points) -> PerMember:
    """Where each row of `x` first stands in `known`, or past its end."""
    return first_equal(jnp.concatenate([known, x]))[len(known) :]
