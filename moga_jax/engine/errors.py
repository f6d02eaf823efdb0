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
    freedom, draws = jnp.broadcast_to(freedom[:, None], squares.shape), draws[:, None]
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
    return jnp.sqrt((squares + lent * shared) / jnp.maximum(total - 2, total / 6) / draws)


def _digamma(x: Array) -> Array:
    return jnp.log(x + 1.5 + 1 / (24 * (x + 1.5))) - 1 / x - 1 / (x + 1)


def _trigamma(x: Array) -> Array:
    return 1 / (x + 1.5) + 1 / x**2 + 1 / (x + 1) ** 2


def compatible(f: Objectives, error: Objectives, among: PerMember, count: Array) -> PerMember:
    """Those of `among` to keep, so that none dominates another. They lie in the first `count` rows,
    which are best first by earlier draws.

    To drop whichever is dominated would keep the lucky, and flatter the front. So where the gap
    may be luck, the later row goes, even if it is the better.
    """

    def meet(i: Array, kept: PerMember) -> PerMember:
        gap, unit = f - f[i][None], jnp.sqrt(error**2 + error[i][None] ** 2)
        signs = jnp.stack([gap > 0, gap < 0, jnp.abs(gap) > _CLEAR * unit])
        above, below, clear = signs.any(2)
        worse, better = above & ~below, below & ~above
        stays = among[i] & ~(kept & (better | (worse & ~clear))).any()
        return jnp.where(lax.iota(np.int32, len(f)) == i, stays, kept & ~(stays & worse))

    return lax.fori_loop(np.int32(0), count, meet, jnp.zeros_like(among))
