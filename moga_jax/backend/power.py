"""Powers, the costliest arithmetic in SBX and polynomial mutation."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend.aliases import Scalar

# Least-squares fits at Chebyshev points, lowest degree first: log2(1 + z) / z for 1 + z in
# [1/sqrt(2), sqrt(2)], and (2^z - 1) / z for z in [-1/2, 1/2]. Both hold to float32's precision.
_LOG2 = (
    *(1.44269496, -0.721352761, 0.480924054, -0.360241863),
    *(0.287075032, -0.248822884, 0.234215372, -0.146207052),
)
_EXP2 = (0.693147188, 0.240226509, 0.0555035709, 0.00961805665, 0.00133908769, 0.000154614557)
_BITS_OF_SQRT_HALF = 0x3F3504F3


@jax.jit
def power(base: Array, exponent: Scalar) -> Array:
    """`base ** exponent` for a base in [0, inf]. XLA's own pow is not vectorised on the CPU.

    In float32, 0 counts as 2^-127 and inf as 2^128, and the result saturates in that range.
    Leaving out those special cases makes it twice as fast as exp(log(base) * exponent).
    """
    if base.dtype != np.float32:
        return jnp.exp(jnp.log(base) * exponent)
    bits = lax.bitcast_convert_type(base, np.int32)
    octave = (bits - _BITS_OF_SQRT_HALF) >> 23
    z = lax.bitcast_convert_type(bits - (octave << 23), np.float32) - 1
    y = jnp.clip((octave.astype(np.float32) + z * _polynomial(_LOG2, z)) * exponent, -125, 127)
    whole = lax.round(y, lax.RoundingMethod.TO_NEAREST_EVEN)
    scale = lax.bitcast_convert_type((whole.astype(np.int32) + 127) << 23, np.float32)
    return scale * (1 + (y - whole) * _polynomial(_EXP2, y - whole))


def _polynomial(coefficients: Sequence[float], z: Array) -> Array:
    """Estrin's scheme. The loop waits on its chain of operations, which this keeps short."""
    terms: list[Any] = list(coefficients)
    while len(terms) > 1:
        pairs = [terms[i] + terms[i + 1] * z for i in range(0, len(terms) - 1, 2)]
        terms, z = pairs + terms[2 * len(pairs) :], z * z
    return terms[0]
