"""Finding rows that are equal."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import PerMember, Points, put, take
from moga_jax.backend.xla import by_device


def _digest(bits: Array, odd: int) -> PerMember:
    salt = lax.iota(np.uint32, bits.shape[1])[None] * np.uint32(odd)
    for factor in (odd, 0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * np.uint32(factor) + salt
    return (bits ^ (bits >> 16)).sum(1, dtype=np.uint32)


def _bits(x: Points) -> Array:
    return lax.bitcast_convert_type(x, np.uint32).reshape(len(x), -1)


def _digits(x: Points) -> Array:
    """`_bits` by arithmetic, since a TPU cannot show the bits of a float64."""
    exponent = jnp.clip(jnp.floor(jnp.log2(jnp.abs(x))), -990, 1023)
    shifted = x * jnp.full_like(x, 2) ** (28 - exponent)
    high = jnp.floor(shifted)
    words = jnp.concatenate([exponent, high, (shifted - high) * 2.0**28], 1)
    return words.astype(np.int32).astype(np.uint32)


@jax.jit
def first_equal(x: Points) -> PerMember:
    """For each row, the first one that equals it. Rows are compared by a hash of 64 bits."""
    x = lax.stop_gradient(jnp.where(x == 0, 0, x))
    if x.dtype == np.float32:
        return _first_alike(_bits(x))
    return by_device(lambda x: _first_alike(_bits(x)), lambda x: _first_alike(_digits(x)), x)


def _first_alike(bits: Array) -> PerMember:
    rows = lax.iota(np.int32, len(bits))
    a, b, order = lax.sort((_digest(bits, 0x9E3779B1), _digest(bits, 0x7FEB352D), rows), num_keys=2)
    opens = jnp.pad((a[1:] != a[:-1]) | (b[1:] != b[:-1]), (1, 0))
    return put(jnp.zeros_like(rows), order, take(order, lax.cummax(jnp.where(opens, rows, 0))))


@jax.jit
def places_in(known: Points, x: Points) -> PerMember:
    """Where each row of `x` first stands in `known`, or past its end."""
    return first_equal(jnp.concatenate([known, x]))[len(known) :]
