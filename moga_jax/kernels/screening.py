"""Guessing which of several points will turn out best, from a cheap model of the known ones.

The model is a kernel regression: a quadratic without cross terms, plus a bump at each known point.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import Objectives, PerMember, Points
from moga_jax.kernels.credit import leads
from moga_jax.kernels.native import Shape, kernel

_RIDGE = 1e-3
# In lower quartiles of the distance from the least value, or from a constraint's 0.
_LINEAR_UP_TO, _FARTHEST = 6, 200
_MOST_LEAD = 10  # in ranges of the known points


@kernel(lambda *_, rows: Shape((rows,), np.int32))
def most_promising(
    x: Points, f: Objectives, ineq: Array, rank: PerMember, candidates: Points, *, rows: int
) -> PerMember:
    """For each of the `rows`, which block of `candidates` holds the one that promises the most.

    That one reaches furthest past the front of the known points `x`, and is expected to meet the
    constraints. `f` is to be minimised, and a row of it with a NaN does not count.
    """
    used, m = ~jnp.isnan(f).any(1), f.shape[1]
    f, ineq = _warped(f, used, False), _warped(ineq, used, True)
    span = f.max(0)[None]
    f = jnp.where(span > 0, f / span, 0)
    guess = _predicted(x, jnp.concatenate([f, ineq], 1), used, candidates)
    ahead = leads(jnp.where(((rank == 1) & used)[:, None], f, np.nan), guess[:, :m])[0]
    miss = jnp.maximum(guess[:, m:], 0).sum(1)
    merit = jnp.where(miss > 0, -_MOST_LEAD - miss, jnp.clip(ahead, -_MOST_LEAD, _MOST_LEAD))
    merit = jnp.where(jnp.isfinite(guess).all(1), merit, -np.inf)
    return lax.argmax(merit.reshape(-1, rows), 0, np.int32)


def _warped(values: Array, used: PerMember, is_constraint: bool) -> Array:
    """On a scale that turns logarithmic, since values may span decades."""
    known = used[:, None] & jnp.isfinite(values)
    low, high = jnp.where(known, values, np.inf).min(0), jnp.where(known, values, -np.inf).max(0)
    values = jnp.fmax(jnp.fmin(values, high[None]), low[None])
    away = jnp.where(
        used[:, None] & (low <= high)[None], values - (0 if is_constraint else low[None]), 0
    )
    apart = away != 0
    ordered, count = jnp.sort(jnp.where(apart, jnp.abs(away), np.inf), 0), apart.sum(0, np.int32)
    usual = jnp.take_along_axis(ordered, count[None] // 4, 0)
    # A constraint that is cut off at 0 would leave every feasible point in doubt.
    z = jnp.where(apart, away / usual, -1.0 * is_constraint)
    # A cliff would make the whole model ripple, so a penalty counts as the worst ordinary value.
    farthest = jnp.where(jnp.abs(z) <= _FARTHEST, jnp.abs(z), 1).max(0, keepdims=True)
    z = jnp.clip(z, -farthest, farthest) / _LINEAR_UP_TO
    return jnp.sign(z) * jnp.log2(1 + jnp.abs(z))


def _predicted(x: Points, values: Array, used: PerMember, at: Points) -> Array:
    mask = used.astype(x.dtype)[:, None]
    count, n = jnp.maximum(mask.sum(), 1), x.shape[1]
    first = x[lax.argmax(used, 0, np.int32)][None]  # so that a constant has no variance at all
    centre = first + jnp.where(used[:, None], x - first, 0).sum(0)[None] / count
    mean = (values * mask).sum(0)[None] / count
    variance = (jnp.where(used[:, None], x - centre, 0) ** 2).sum(0)[None] / count
    scale = jnp.where(variance > 0, lax.rsqrt(n * variance), 0)
    own = jnp.where(used[:, None], (x - centre) * scale, 0)
    gram = _likeness(own, own) * mask * mask.T + _RIDGE * jnp.eye(len(x), dtype=x.dtype)
    return mean + _product(
        _likeness((at - centre) * scale, own), _solved(gram, (values - mean) * mask)
    )


def _likeness(a: Points, b: Points) -> Array:
    dot = _product(a, b.T)
    squares = jnp.maximum((a * a).sum(1)[:, None] + (b * b).sum(1)[None] - 2 * dot, 0)
    return 1 + dot + a.shape[1] / 3 * _product(a * a, (b * b).T) + 2 / (2 + squares)


def _product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")


def _solved(matrix: Array, sides: Array) -> Array:
    """By Gauss-Jordan elimination, which for a positive definite matrix needs no pivoting."""
    place = np.arange(len(matrix), dtype=np.int32)[:, None]

    def eliminate(j: Array, table: Array) -> Array:
        row = table[j] / table[j, j]
        return jnp.where(place == j, row[None], table - table[:, j, None] * row[None])

    table = jnp.concatenate([matrix, sides], 1)
    return lax.fori_loop(np.int32(0), np.int32(len(matrix)), eliminate, table)[:, len(matrix) :]
