"""What a few fresh draws say of each point of a noisy front."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import Objectives, PerMember

_LEAST_FREEDOM = 6  # a variance from fewer draws is too often far too small
_CLEAR = 3  # standard errors, by which a point is better beyond luck


def standard_errors(squares: Objectives, freedom: PerMember, draws: PerMember) -> Objectives:
    """Of the means of `draws`, from each point's summed `squares` and their degrees of `freedom`.

    Each variance moves toward that of the other points, as far as they seem to share one (after
    Smyth, 2004). The error then grows by what is still unknown, as that of Student's t does.
    """
    freedom, draws = freedom[:, None], draws[:, None]
    known = (freedom > 0) & (squares > 0) & jnp.isfinite(squares)
    half, count = jnp.maximum(freedom, 1) / 2, known.sum(0, keepdims=True).astype(squares.dtype)

    def mean(values: Array) -> Array:
        return jnp.where(known, values, 0).sum(0, keepdims=True) / jnp.maximum(count, 1)

    logs = jnp.log(jnp.where(known, squares, 1) / 2) - _digamma(half)
    scatter = mean((logs - mean(logs)) ** 2) * count / jnp.maximum(count - 1, 1)
    excess = jnp.maximum(scatter - mean(_trigamma(half)), 1e-6)
    others = jnp.maximum(mean(freedom) * count - freedom, 0)
    lent = jnp.minimum(jnp.maximum(2 / excess + 1, _LEAST_FREEDOM - freedom), others)
    # Where the variances differ, their mean would be that of the few largest.
    typical = jnp.exp(mean(logs) + _digamma(1 / excess + 0.5) - jnp.log(1 / excess + 0.5))
    pooled = mean(squares) / jnp.maximum(mean(freedom), 1)
    shared = jnp.where((excess > 0.5) & (freedom >= _LEAST_FREEDOM / 2), typical, pooled)
    total = freedom + lent
    return jnp.sqrt((squares + lent * shared) / jnp.maximum(total - 2, total / 6) / draws)


def _digamma(x: Array) -> Array:
    return jnp.log(x + 1.5 + 1 / (24 * (x + 1.5))) - 1 / x - 1 / (x + 1)


def _trigamma(x: Array) -> Array:
    return 1 / (x + 1.5) + 1 / x**2 + 1 / (x + 1) ** 2


def compatible(f: Objectives, error: Objectives, among: PerMember) -> PerMember:
    """Those of `among` to keep, so that none dominates another. The rows are best first by
    earlier draws.

    To drop whichever is dominated would keep the lucky, and flatter the front. So where the gap
    may be luck, the later row goes, even if it is the better.
    """

    def meet(i: Array, kept: PerMember) -> PerMember:
        gap, unit = f - f[i][None], jnp.sqrt(error**2 + error[i][None] ** 2)
        worse = (gap >= 0).all(1) & (gap > 0).any(1)
        better = (gap <= 0).all(1) & (gap < 0).any(1)
        clear = (jnp.abs(gap) > _CLEAR * unit).any(1)
        stays = among[i] & ~(kept & (better | (worse & ~clear))).any()
        return jnp.where(lax.iota(np.int32, len(f)) == i, stays, kept & ~(stays & worse))

    last = jnp.where(among, lax.iota(np.int32, len(f)) + 1, 0).max()
    return lax.fori_loop(np.int32(0), last, meet, jnp.zeros_like(among))
