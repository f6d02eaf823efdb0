"""Finding duplicate rows."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import PerMember, Points, put, take
from moga_jax.kernels.native import Shape, kernel


def _hash_rows(bits: Array, odd: int) -> PerMember:
    """Hash each row of (rows, k) uint32 to one uint32. Each `odd` constant gives another hash."""
    salt = lax.iota(np.uint32, bits.shape[1])[None] * np.uint32(odd)
    for factor in (odd, 0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * np.uint32(factor) + salt
    return (bits ^ (bits >> 16)).sum(1, dtype=np.uint32)


def _split_float64(x: Points) -> Array:
    """Split float64 points into (rows, 3 n) uint32 by arithmetic, since a TPU cannot bitcast
    them."""
    exponent = jnp.clip(jnp.floor(jnp.log2(jnp.abs(x))), -990, 1023)
    shifted = x * jnp.full_like(x, 2) ** (28 - exponent)
    high = jnp.floor(shifted)
    words = jnp.concatenate([exponent, high, (shifted - high) * 2.0**28], 1)
    return words.astype(np.int32).astype(np.uint32)


def find_first_equal(x: Points) -> PerMember:
    """Return for each row the index of the first row that equals it."""
    return _find_first_equal(lax.stop_gradient(x))


@kernel(lambda x: Shape((len(x),), np.int32))
def _find_first_equal(x: Points) -> PerMember:
    """Return for each row the index of the first row with the same 64-bit hash."""
    x = jnp.where(x == 0, 0, x)
    bits = lax.bitcast_convert_type(x, np.uint32) if x.dtype == np.float32 else _split_float64(x)
    rows = lax.iota(np.int32, len(bits))
    a, b, order = lax.sort(
        (_hash_rows(bits, 0x9E3779B1), _hash_rows(bits, 0x7FEB352D), rows), num_keys=2
    )
    opens = jnp.pad((a[1:] != a[:-1]) | (b[1:] != b[:-1]), (1, 0))
    return put(jnp.zeros_like(rows), order, take(order, lax.cummax(jnp.where(opens, rows, 0))))


@jax.jit
def find_rows(known: Points, x: Points) -> PerMember:
    """Return the index in `known` of each row of `x`, or one past its end if the row is new."""
    return find_first_equal(jnp.concatenate([known, x]))[len(known) :]
