"""A Gaussian process for one column of values (Rasmussen and Williams, 2006).

The kernel is Matern 5/2 with a length for each variable. Values may span decades, so they are
warped first, by a logarithm whose strength is fitted too (Snelson et al., 2003). The gradients are
written out, and empty rows are skipped, which makes a fit over three times as fast as tinygp's.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import Array0d, Pairwise, PerMember, RowMask, Vector

_STEPS = 12  # of the search for the hyperparameters
_LEAST_NUGGET = {4: 2e-6, 8: 1e-9}  # by a number's bytes; below it, rounding spoils the factor


class Warp(NamedTuple):
    """A transformation of values that is linear near `centre`, and logarithmic from `scale`
    away."""

    centre: Array0d
    scale: Array0d
    both_sides: Array0d  # or it stays linear below the centre

    def apply(self, values: Array) -> Array:
        """Warp values of any shape."""
        z = (values - self.centre) / self.scale
        return jnp.where((z > 0) | self.both_sides, jnp.sign(z) * jnp.log1p(jnp.abs(z)), z)

    def invert(self, warped: Array) -> Array:
        """Turn warped values of any shape back into values."""
        z = jnp.sign(warped) * jnp.expm1(jnp.minimum(jnp.abs(warped), 40))
        return self.centre + self.scale * jnp.where((warped > 0) | self.both_sides, z, warped)


class Process(NamedTuple):
    """A Gaussian process fitted to some points.

    With a leading axis on each field, it is several.
    """

    warp: Warp
    weights: Array  # (n,) the inverse square of each length
    mean: Array0d
    variance: Array0d
    coefficients: Array  # (points,)
    whitener: Array  # (points, points) the inverse of the Cholesky factor


class _Sample(NamedTuple):
    """The data to which one process is fitted."""

    gaps: Array  # (points, points, n) the squared difference in each variable, whose range is 1
    values: PerMember
    used: RowMask
    warp: Warp  # whose scale is the unit of the one to fit


class _Search(NamedTuple):
    """The state of the search for the hyperparameters."""

    logs: Vector  # of the hyperparameters: each length, the nugget and the warp's scale
    step: Vector
    direction: Vector
    least_loss: Array0d
    best: Process


def _matmul(a: Array, b: Array) -> Array:
    """Multiply two arrays at full precision, also on an accelerator."""
    return jnp.matmul(a, b, precision="highest")


def _compute_matern(squares: Array) -> tuple[Array, Array]:
    """Return the Matern 5/2 correlation at squared distances of any shape, and its derivative."""
    r = jnp.sqrt(5 * squares)
    fall = jnp.exp(-r)
    return (1 + r + r * r / 3) * fall, -5 / 6 * (1 + r) * fall


def _invert_cholesky(covariance: Pairwise, used: RowMask) -> Pairwise:
    """Return the inverse of the Cholesky factor, by elimination up to the last row in use.

    At this size LAPACK is no faster, and its threads spin, which on busy cores is ten times slower.
    """
    place = np.arange(len(covariance), dtype=np.int32)

    def eliminate_column(j: Array0d, table: Array) -> Array:
        row, below = table[j], (place > j)[:, None]
        factors = jnp.where(below, (row / row[j])[:, None], 0)
        return jnp.where(below & (place == j)[None], -factors, table - factors * row[None])

    table = lax.fori_loop(
        np.int32(0), jnp.where(used, place, 0).max(), eliminate_column, covariance
    )
    unit = jnp.tril(table, -1) + jnp.eye(len(table), dtype=table.dtype)
    return unit * lax.rsqrt(jnp.diagonal(table))[:, None]


def _condition(sample: _Sample, logs: Vector) -> tuple[Process, Array0d, Vector]:
    """Condition a process on a sample, for these log hyperparameters and the best mean and
    variance.

    Also return the negative log likelihood and its gradient.
    """
    gaps, values, used, warp = sample
    mask, weights, nugget = used.astype(gaps.dtype), jnp.exp(-2 * logs[:-2]), jnp.exp(logs[-2])
    count, pairs = mask.sum(), mask[:, None] * mask[None]
    warp = warp._replace(scale=warp.scale * jnp.exp(logs[-1]))
    warped, (correlation, slope) = warp.apply(values), _compute_matern(_matmul(gaps, weights))
    whitener = _invert_cholesky(correlation * pairs + jnp.diag(jnp.where(used, nugget, 1)), used)
    ones, white = _matmul(whitener, mask), _matmul(whitener, warped)
    mean = _matmul(ones, white) / _matmul(ones, ones)
    white = white - mean * ones
    variance, coefficients = _matmul(white, white) / count + 1e-12, _matmul(white, whitener)
    # The last two terms are the warp's Jacobian.
    loss = count / 2 * jnp.log(variance) - jnp.log(jnp.diagonal(whitener)).sum()
    loss += count * logs[-1] + jnp.abs(warped).sum()

    by_entry = _matmul(whitener.T, whitener) - jnp.outer(coefficients, coefficients / variance)
    by_entry, bent = by_entry * pairs / 2, -jnp.expm1(-jnp.abs(warped))
    by_length = -2 * weights * _matmul((by_entry * slope).ravel(), gaps.reshape(-1, len(weights)))
    by_scale = count - bent.sum() - _matmul(coefficients, jnp.sign(warped) * bent) / variance
    gradient = jnp.concatenate([by_length, jnp.stack([nugget * jnp.trace(by_entry), by_scale])])
    return Process(warp, weights, mean, variance, coefficients, whitener * pairs), loss, gradient


def fit(
    gaps: Array, values: PerMember, used: RowMask, is_constraint: Array0d, noisy: bool
) -> Process:
    """Fit the most probable process to the `used` ones of `values`.

    `gaps` is (points, points, n) squared differences. A constraint is warped around 0, and an
    objective from its least value.
    """
    n, dtype = gaps.shape[2], gaps.dtype
    centre = jnp.where(is_constraint | ~used.any(), 0, jnp.where(used, values, np.inf).min())
    values = jnp.where(used, values, centre)
    away = jnp.abs(values - centre)
    ordered, apart = jnp.sort(jnp.where(away > 0, away, np.inf)), (away > 0).sum(dtype=np.int32)
    # The lower quartile, so that penalties do not set the unit.
    unit, widest = (jnp.where(apart > 0, size, 1) for size in (ordered[apart // 4], away.max()))
    sample = _Sample(gaps, values, used, Warp(centre, unit, is_constraint))

    def make_hyperparameters(length: float, nugget: float, scale: float) -> np.ndarray:
        return np.array([*[length] * n, nugget, scale], dtype)

    # A normal prior on the logarithms. Lengths grow with the root of n (Hvarfner et al., 2024).
    usual, breadth = (
        np.log(make_hyperparameters(n**0.5 / 2, 0.03 if noisy else 1e-5, 7)),
        make_hyperparameters(1.5, 3, 4),
    )
    low = np.log(make_hyperparameters(0.02, _LEAST_NUGGET[dtype.itemsize], 0.1))
    high = np.log(make_hyperparameters(200, 10 if noisy else 0.1, 20))
    high = high + make_hyperparameters(0, 0, 1) * (jnp.log(widest) - jnp.log(unit))

    def take_rprop_step(_: Array, search: _Search) -> _Search:
        """Take one step of Rprop (Riedmiller and Braun, 1993), which needs only the gradient's
        signs."""
        logs, step, before, least_loss, best = search
        process, loss, gradient = _condition(sample, logs)
        loss += (((logs - usual) / breadth) ** 2).sum() / 2
        gradient += (logs - usual) / breadth**2
        best = jax.tree.map(lambda new, old: jnp.where(loss < least_loss, new, old), process, best)
        direction = jnp.where(jnp.isfinite(gradient), -jnp.sign(gradient), 0)
        step = jnp.where(direction * before < 0, step / 2, jnp.minimum(step * 1.2, 1))
        # A factor that has failed needs a larger nugget.
        move = jnp.where(jnp.isfinite(loss), direction * step, make_hyperparameters(0, 2, 0))
        logs = jnp.clip(logs + move, low, high)
        return _Search(logs, step, direction, jnp.fmin(loss, least_loss), best)

    # Values that are all the same get this one, whose mean is that value.
    flat = Process._make(
        (sample.warp, np.ones(n, dtype), dtype.type(0), dtype.type(1), 0 * values, 0 * gaps[..., 0])
    )
    logs = jnp.minimum(usual + make_hyperparameters(0, 2, 0) * (not noisy), high)
    start = _Search._make(
        (
            logs,
            make_hyperparameters(0.4, 0.7, 0.7),
            make_hyperparameters(0, 0, 0),
            dtype.type(np.inf),
            flat,
        )
    )
    return lax.fori_loop(
        np.int32(0), jnp.where(apart > 0, np.int32(_STEPS), 0), take_rprop_step, start
    ).best


def predict(processes: Process, gaps: Array) -> tuple[Array, Array]:
    """Predict the (rows, processes) means and standard deviations of the warped values.

    `gaps` is (rows, points, n) squared differences from the fitted points.
    """
    squares = jnp.einsum("rpn,kn->krp", gaps, processes.weights, precision="highest")
    correlation = _compute_matern(squares)[0]
    mean = processes.mean[:, None] + (correlation * processes.coefficients[:, None]).sum(2)
    white = jnp.einsum("krp,kqp->krq", correlation, processes.whitener, precision="highest")
    left = jnp.maximum(1 - (white**2).sum(2), 1e-9)
    return mean.T, jnp.sqrt(processes.variance[:, None] * left).T
