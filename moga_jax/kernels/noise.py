"""The statistics of resampled noisy evaluations. As JAX code they take over a second to compile.

`values` and `base` are (rows, columns): objectives and constraints side by side. A row with a NaN
is a failed evaluation. `cpp/noise.h` is the C++ form.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import (
    Array0d,
    Objectives,
    PerMember,
    Points,
    RowIndices,
    RowMask,
    ScoreTable,
    sum_vector,
    take,
)
from moga_jax.backend.xla import sum_by_group
from moga_jax.kernels.equal import find_first_equal
from moga_jax.kernels.native import Shape, kernel, shape_like
from moga_jax.kernels.survival.fronts import compute_ranks

_LEAST_FREEDOM = 6  # a variance from fewer samples is too often far too small
_CLEAR = 3  # standard errors, by which a point is better beyond luck


def _int_vector_like(rows: Array) -> Shape:
    """Return the shape of an int32 vector with an entry for each row."""
    return Shape((len(rows),), np.int32)


@kernel(lambda x, values, samples: (shape_like(values), _int_vector_like(x), _int_vector_like(x)))
def average_copies(
    x: Points, values: ScoreTable, samples: PerMember
) -> tuple[Array, PerMember, PerMember]:
    """Average the values of rows that hold the same point.

    The last rows are old, and each is already the mean of so many `samples`. Every other row is one
    new evaluation, which is left out if it failed. Return for each row its point's mean values, its
    number of samples, and the number of old rows that hold it.
    """
    group, told = find_first_equal(x), len(x) - len(samples)

    def sum_over_copies(rows: Array) -> Array:
        return take(sum_by_group(rows, group, len(group)), group)

    counts = ~jnp.isnan(values).any(1, keepdims=True)
    is_old = np.arange(len(x))[:, None] >= told
    copies = sum_over_copies((counts & is_old).astype(values.dtype))
    shares = jnp.pad(samples, (told, 0)).astype(values.dtype)[:, None] / jnp.maximum(copies, 1)
    weight = jnp.where(counts, jnp.where(is_old, shares, 1), 0)
    # Relative to one sample, so that rounding cannot change a mean that has no new samples.
    base, count = jnp.nan_to_num(take(values, group), posinf=0, neginf=0), sum_over_copies(weight)
    mean = base + sum_over_copies(jnp.where(weight > 0, weight * (values - base), 0)) / jnp.maximum(
        count, 1
    )
    whole = (jnp.round(number[:, 0]).astype(np.int32) for number in (count, copies))
    return jnp.where(count > 0, mean, values), next(whole), next(whole)


class Tally(NamedTuple):
    """Running sums over the samples of each point, as deviations from an earlier mean."""

    table: Array  # (points, 1 + 2 * values): the sample count, the sums, and the sums of squares
    failures: Array0d

    @classmethod
    def make_empty(cls, base: ScoreTable, failures: Array0d) -> "Tally":
        """Make a tally without samples, for points whose earlier means are `base`."""
        return cls(jnp.zeros((len(base), 1 + 2 * base.shape[1]), base.dtype), failures)


def split_tally(table: Array) -> list[Array]:
    """Split a tally into (points, 1) sample counts, and (points, values) sums and sums of
    squares."""
    return jnp.split(table, [1, 1 + table.shape[1] // 2], 1)


@kernel(lambda tally, *_, objectives: Tally._make(map(shape_like, tally)), updates=range(2))
def add_samples(
    tally: Tally, rows: RowIndices, base: ScoreTable, values: ScoreTable, *, objectives: int
) -> Tally:
    """Add new `values` to the tally of the points in `rows`, whose earlier means are in `base`."""
    counts = ~jnp.isnan(values).any(1, keepdims=True)
    away = jnp.where(counts, values - take(base, rows), 0)
    new = jnp.concatenate([counts.astype(away.dtype), away, away**2], 1)
    failures = tally.failures + sum_vector(jnp.isnan(values[:, :objectives]).any(1))
    return Tally(tally.table + sum_by_group(new, rows, len(base)), failures)


@kernel(lambda f, *_: (shape_like(f), _int_vector_like(f), _int_vector_like(f)))
def rank_resampled(
    f: Objectives,
    violation: PerMember | None,
    old_rank: PerMember,
    count: Array0d,
    tables: tuple[Array, Array],
) -> tuple[Objectives, PerMember, PerMember]:
    """Rank a resampled front. Return the members' standard errors, their ranks and their order.

    The first `count` members have the means of the first of two tallies' `tables`, and the second
    adds to what is known of their variance. The other members are ranked behind them.
    """
    scored, (fresh, earlier) = lax.iota(np.int32, len(f)) < count, map(split_tally, tables)

    def sum_squared_deviations(samples: Array, sums: Array, squares: Array) -> Array:
        return jnp.maximum(squares - sums**2 / jnp.maximum(samples, 1), 0)[:, : f.shape[1]]

    freedom = (jnp.maximum(fresh[0] - 1, 0) + jnp.maximum(earlier[0] - 1, 0))[:, 0]
    squares = sum_squared_deviations(*fresh) + sum_squared_deviations(*earlier)
    error = _estimate_errors(squares, jnp.where(scored, freedom, 0), fresh[0][:, 0])
    error = jnp.where(scored[:, None], error, np.nan)
    usable = scored & ~jnp.isnan(f).any(1) & (True if violation is None else violation == 0)
    dropped = usable & ~_keep_nondominated(f, error, usable, count)
    rank = compute_ranks(jnp.where((scored & ~dropped)[:, None], f, np.nan), violation)
    rank = jnp.where(dropped, 2, jnp.where(dropped.any() & (rank > 1), rank + 1, rank))
    rank = jnp.where(scored, rank, old_rank + jnp.where(scored, rank, 0).max())
    return error, rank, lax.sort((rank, lax.iota(np.int32, len(f))), num_keys=1)[1]


def _estimate_errors(squares: Objectives, freedom: PerMember, samples: PerMember) -> Objectives:
    """Estimate the standard error of each point's mean, from its number of `samples`, its sum of
    `squares` and their degrees of `freedom`.

    Each variance moves toward that of the other points, as far as they seem to share one (after
    Smyth, 2004). The error then grows by what is still unknown, as that of Student's t does.
    """
    freedom, samples = jnp.broadcast_to(freedom[:, None], squares.shape), samples[:, None]
    known, half = (freedom > 0) & (squares > 0) & (squares < np.inf), jnp.maximum(freedom, 1) / 2
    logs = jnp.log(squares / 2) - _digamma(half)
    # In one sum, which compiles sooner than six.
    parts = jnp.stack([jnp.ones_like(logs), logs, logs**2, _trigamma(half), freedom, squares])
    count, *sums = jnp.where(known[None], parts, 0).sum(1, keepdims=True)
    level, second, chance = (total / jnp.maximum(count, 1) for total in sums[:3])
    scatter = (second - level**2) * count / jnp.maximum(count - 1, 1)
    excess, others = jnp.maximum(scatter - chance, 1e-6), jnp.maximum(sums[3] - freedom, 0)
    lent = jnp.minimum(jnp.maximum(2 / excess + 1, _LEAST_FREEDOM - freedom), others)
    # Where the variances differ, their mean would be that of the few largest.
    typical = jnp.exp(level + _digamma(1 / excess + 0.5)) / (1 / excess + 0.5)
    pooled = sums[4] / jnp.maximum(sums[3], 1)
    shared = jnp.where((excess > 0.5) & (freedom >= _LEAST_FREEDOM / 2), typical, pooled)
    total = freedom + lent
    return jnp.sqrt((squares + lent * shared) / jnp.maximum(total - 2, total / 6) / samples)


def _digamma(x: Array) -> Array:
    """Approximate the digamma function elementwise, in few operations."""
    return jnp.log(x + 1.5 + 1 / (24 * (x + 1.5))) - 1 / x - 1 / (x + 1)


def _trigamma(x: Array) -> Array:
    """Approximate the trigamma function elementwise, in few operations."""
    return 1 / (x + 1.5) + 1 / x**2 + 1 / (x + 1) ** 2


def _keep_nondominated(f: Objectives, error: Objectives, among: RowMask, count: Array0d) -> RowMask:
    """Select rows of `among` so that none dominates another.

    They lie in the first `count` rows, which are sorted best first by earlier samples.

    To drop whichever is dominated would keep the lucky, and flatter the front. So where the gap
    may be luck, the later row goes, even if it is the better.
    """

    def admit_row(i: Array0d, kept: RowMask) -> RowMask:
        """Decide whether row `i` stays on the front, given the rows that are kept so far."""
        gap, unit = f - f[i][None], jnp.sqrt(error**2 + error[i][None] ** 2)
        signs = jnp.stack([gap > 0, gap < 0, jnp.abs(gap) > _CLEAR * unit])
        above, below, clear = signs.any(2)
        worse, better = above & ~below, below & ~above
        stays = among[i] & ~(kept & (better | (worse & ~clear))).any()
        return jnp.where(lax.iota(np.int32, len(f)) == i, stays, kept & ~(stays & worse))

    return lax.fori_loop(np.int32(0), count, admit_row, jnp.zeros_like(among))
