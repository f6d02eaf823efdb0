"""A Gaussian process for one column of values (Rasmussen and Williams, 2006).

The kernel is Matern 5/2 with a length for each variable. Values may span decades, so they are
warped first, by a logarithm whose strength is fitted too (Snelson et al., 2003). The slopes are
written out, and empty rows are skipped, which makes a fit over three times as fast as tinygp's.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_STEPS = 12  # of the search for the hyperparameters
_LEAST_NUGGET = {4: 2e-6, 8: 1e-9}  # by a number's bytes; below it, rounding spoils the factor


class Warp(NamedTuple):
    """Linear near `centre`, and logarithmic from `scale` away."""

    centre: Array
    scale: Array
    both_sides: Array  # or it stays linear below the centre

    def to(self, values: Array) -> Array:
        z = (values - self.centre) / self.scale
        return jnp.where((z > 0) | self.both_sides, jnp.sign(z) * jnp.log1p(jnp.abs(z)), z)

    def back(self, warped: Array) -> Array:
        z = jnp.sign(warped) * jnp.expm1(jnp.minimum(jnp.abs(warped), 40))
        return self.centre + self.scale * jnp.where((warped > 0) | self.both_sides, z, warped)


class Process(NamedTuple):
    """Fitted to some points. With a leading axis on each field, it is several."""

    warp: Warp
    weights: Array  # (n,) the inverse square of each length
    mean: Array
    variance: Array
    coefficients: Array  # (points,)
    whitener: Array  # (points, points) the inverse of the Cholesky factor


class _Sample(NamedTuple):
    gaps: Array  # (points, points, n) the squared difference in each variable, whose range is 1
    values: Array
    used: Array
    warp: Warp  # whose scale is the unit of the one to fit


class _Search(NamedTuple):
    logs: Array  # of the hyperparameters: each length, the nugget and the warp's scale
    step: Array
    direction: Array
    least_loss: Array
    best: Process


def _product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")


def _matern(squares: Array) -> tuple[Array, Array]:
    """The correlation at a squared distance, and its slope."""
    r = jnp.sqrt(5 * squares)
    fall = jnp.exp(-r)
    return (1 + r + r * r / 3) * fall, -5 / 6 * (1 + r) * fall


def _whitener(covariance: Array, used: Array) -> Array:
    """The inverse of the Cholesky factor, by elimination up to the last row in use.

    At this size LAPACK is no faster, and its threads spin, which on busy cores is ten times slower.
    """
    place = np.arange(len(covariance), dtype=np.int32)

    def eliminate(j: Array, table: Array) -> Array:
        row, below = table[j], (place > j)[:, None]
        factors = jnp.where(below, (row / row[j])[:, None], 0)
        return jnp.where(below & (place == j)[None], -factors, table - factors * row[None])

    table = lax.fori_loop(np.int32(0), jnp.where(used, place, 0).max(), eliminate, covariance)
    unit = jnp.tril(table, -1) + jnp.eye(len(table), dtype=table.dtype)
    return unit * lax.rsqrt(jnp.diagonal(table))[:, None]


def _conditioned(sample: _Sample, logs: Array) -> tuple[Process, Array, Array]:
    """The process with these hyperparameters and its best mean and variance; the negative log
    likelihood of the values; and the slopes of that."""
    gaps, values, used, warp = sample
    mask, weights, nugget = used.astype(gaps.dtype), jnp.exp(-2 * logs[:-2]), jnp.exp(logs[-2])
    count, pairs = mask.sum(), mask[:, None] * mask[None]
    warp = warp._replace(scale=warp.scale * jnp.exp(logs[-1]))
    warped, (correlation, slope) = warp.to(values), _matern(_product(gaps, weights))
    whitener = _whitener(correlation * pairs + jnp.diag(jnp.where(used, nugget, 1)), used)
    ones, white = _product(whitener, mask), _product(whitener, warped)
    mean = _product(ones, white) / _product(ones, ones)
    white = white - mean * ones
    variance, coefficients = _product(white, white) / count + 1e-12, _product(white, whitener)
    # The last two terms are the warp's Jacobian.
    loss = count / 2 * jnp.log(variance) - jnp.log(jnp.diagonal(whitener)).sum()
    loss += count * logs[-1] + jnp.abs(warped).sum()

    by_entry = _product(whitener.T, whitener) - jnp.outer(coefficients, coefficients / variance)
    by_entry, bent = by_entry * pairs / 2, -jnp.expm1(-jnp.abs(warped))
    by_length = -2 * weights * _product((by_entry * slope).ravel(), gaps.reshape(-1, len(weights)))
    by_scale = count - bent.sum() - _product(coefficients, jnp.sign(warped) * bent) / variance
    slopes = jnp.concatenate([by_length, jnp.stack([nugget * jnp.trace(by_entry), by_scale])])
    return Process(warp, weights, mean, variance, coefficients, whitener * pairs), loss, slopes


def fitted(gaps: Array, values: Array, used: Array, is_constraint: Array, noisy: bool) -> Process:
    """The most probable process for the `used` ones of `values`. A constraint is warped around 0,
    and an objective from its least value."""
    n, dtype = gaps.shape[2], gaps.dtype
    centre = jnp.where(is_constraint | ~used.any(), 0, jnp.where(used, values, np.inf).min())
    values = jnp.where(used, values, centre)
    away = jnp.abs(values - centre)
    ordered, apart = jnp.sort(jnp.where(away > 0, away, np.inf)), (away > 0).sum(dtype=np.int32)
    # The lower quartile, so that penalties do not set the unit.
    unit, widest = (jnp.where(apart > 0, size, 1) for size in (ordered[apart // 4], away.max()))
    sample = _Sample(gaps, values, used, Warp(centre, unit, is_constraint))

    def each(length: float, nugget: float, scale: float) -> np.ndarray:
        return np.array([*[length] * n, nugget, scale], dtype)

    # A normal prior on the logarithms. Lengths grow with the root of n (Hvarfner et al., 2024).
    usual, breadth = np.log(each(n**0.5 / 2, 0.03 if noisy else 1e-5, 7)), each(1.5, 3, 4)
    low = np.log(each(0.02, _LEAST_NUGGET[dtype.itemsize], 0.1))
    high = np.log(each(200, 10 if noisy else 0.1, 20))
    high = high + each(0, 0, 1) * (jnp.log(widest) - jnp.log(unit))

    def improve(_: Array, search: _Search) -> _Search:
        """Rprop (Riedmiller and Braun, 1993), which needs only the signs of the slopes."""
        logs, step, before, least_loss, best = search
        process, loss, slopes = _conditioned(sample, logs)
        loss += (((logs - usual) / breadth) ** 2).sum() / 2
        slopes += (logs - usual) / breadth**2
        best = jax.tree.map(lambda new, old: jnp.where(loss < least_loss, new, old), process, best)
        direction = jnp.where(jnp.isfinite(slopes), -jnp.sign(slopes), 0)
        step = jnp.where(direction * before < 0, step / 2, jnp.minimum(step * 1.2, 1))
        # A factor that has failed needs a larger nugget.
        move = jnp.where(jnp.isfinite(loss), direction * step, each(0, 2, 0))
        logs = jnp.clip(logs + move, low, high)
        return _Search(logs, step, direction, jnp.fmin(loss, least_loss), best)

    # Values that are all the same get this one, whose mean is that value.
    flat = Process._make(
        (sample.warp, np.ones(n, dtype), dtype.type(0), dtype.type(1), 0 * values, 0 * gaps[..., 0])
    )
    logs = jnp.minimum(usual + each(0, 2, 0) * (not noisy), high)
    start = _Search._make((logs, each(0.4, 0.7, 0.7), each(0, 0, 0), dtype.type(np.inf), flat))
    return lax.fori_loop(
        np.int32(0), jnp.where(apart > 0, np.int32(_STEPS), 0), improve, start
    ).best


def predicted(processes: Process, gaps: Array) -> tuple[Array, Array]:
    """The (rows, processes) means and deviations of the warped values, at rows that lie `gaps`
    from the points."""
    squares = jnp.einsum("rpn,kn->krp", gaps, processes.weights, precision="highest")
    correlation = _matern(squares)[0]
    mean = processes.mean[:, None] + (correlation * processes.coefficients[:, None]).sum(2)
    white = jnp.einsum("krp,kqp->krq", correlation, processes.whitener, precision="highest")
    left = jnp.maximum(1 - (white**2).sum(2), 1e-9)
    return mean.T, jnp.sqrt(processes.variance[:, None] * left).T
