"""Pre-screening candidate points with a cheap regression model of the known ones.

The model is a kernel ridge regression: a quadratic without cross terms, plus a radial basis
function at each known point.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import Constraints, Objectives, Pairwise, PerMember, Points, RowMask
from moga_jax.kernels.credit import measure_leads
from moga_jax.kernels.native import Shape, kernel

_RIDGE = 1e-3
# In lower quartiles of the distance from the least value, or from a constraint's 0.
_LINEAR_UP_TO, _FARTHEST = 6, 200
_MOST_LEAD = 10  # in ranges of the known points


@kernel(lambda *_, rows: Shape((rows,), np.int32))
def screen_candidates(
    x: Points, f: Objectives, ineq: Constraints, rank: PerMember, candidates: Points, *, rows: int
) -> PerMember:
    """For each of `rows` children, return the index of the block of `candidates` with its best
    version.

    The best candidate is predicted to meet the constraints, and to reach furthest past the front of
    the known points `x`. `f` is to be minimised, and a row of it with a NaN does not count.
    """
    used, m = ~jnp.isnan(f).any(1), f.shape[1]
    f, ineq = _warp(f, used, False), _warp(ineq, used, True)
    span = f.max(0)[None]
    f = jnp.where(span > 0, f / span, 0)
    guess = _predict(x, jnp.concatenate([f, ineq], 1), used, candidates)
    ahead = measure_leads(jnp.where(((rank == 1) & used)[:, None], f, np.nan), guess[:, :m])[0]
    violation = jnp.maximum(guess[:, m:], 0).sum(1)
    merit = jnp.where(
        violation > 0, -_MOST_LEAD - violation, jnp.clip(ahead, -_MOST_LEAD, _MOST_LEAD)
    )
    merit = jnp.where(jnp.isfinite(guess).all(1), merit, -np.inf)
    return lax.argmax(merit.reshape(-1, rows), 0, np.int32)


def _warp(values: Array, used: RowMask, is_constraint: bool) -> Array:
    """Rescale each column of (rows, columns) so that it turns logarithmic, as values may span
    decades."""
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


def _predict(x: Points, values: Array, used: RowMask, at: Points) -> Array:
    """Fit the regression to the `used` rows of (rows, columns) `values`, and predict them `at`
    points."""
    mask = used.astype(x.dtype)[:, None]
    count, n = jnp.maximum(mask.sum(), 1), x.shape[1]
    first = x[lax.argmax(used, 0, np.int32)][None]  # so that a constant has no variance at all
    centre = first + jnp.where(used[:, None], x - first, 0).sum(0)[None] / count
    mean = (values * mask).sum(0)[None] / count
    variance = (jnp.where(used[:, None], x - centre, 0) ** 2).sum(0)[None] / count
    scale = jnp.where(variance > 0, lax.rsqrt(n * variance), 0)
    own = jnp.where(used[:, None], (x - centre) * scale, 0)
    gram = _compute_kernel_matrix(own, own) * mask * mask.T + _RIDGE * jnp.eye(
        len(x), dtype=x.dtype
    )
    return mean + _matmul(
        _compute_kernel_matrix((at - centre) * scale, own), _solve(gram, (values - mean) * mask)
    )


def _compute_kernel_matrix(a: Points, b: Points) -> Pairwise:
    """Return the regression's kernel between each row of `a` and each row of `b`."""
    dot = _matmul(a, b.T)
    squares = jnp.maximum((a * a).sum(1)[:, None] + (b * b).sum(1)[None] - 2 * dot, 0)
    return 1 + dot + a.shape[1] / 3 * _matmul(a * a, (b * b).T) + 2 / (2 + squares)


def _matmul(a: Array, b: Array) -> Array:
    """Multiply two matrices at full precision, also on an accelerator."""
    return jnp.matmul(a, b, precision="highest")


def _solve(matrix: Array, sides: Array) -> Array:
    """Solve a positive definite system for (rows, columns) `sides`, by Gauss-Jordan without
    pivoting."""
    place = np.arange(len(matrix), dtype=np.int32)[:, None]

    def eliminate_column(j: Array, table: Array) -> Array:
        row = table[j] / table[j, j]
        return jnp.where(place == j, row[None], table - table[:, j, None] * row[None])

    table = jnp.concatenate([matrix, sides], 1)
    return lax.fori_loop(np.int32(0), np.int32(len(matrix)), eliminate_column, table)[
        :, len(matrix) :
    ]
