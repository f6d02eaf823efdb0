"""Keeping rounding noise from counting as a trade-off, by a mild alpha-dominance.

No penalty here grows with the front's largest values, which may be a user's penalty or a pole.
"""

import functools

import jax.numpy as jnp
import numpy as np

from moga_jax.backend import AnyArray, Objectives, RowMask
from moga_jax.kernels import scale

_ROUNDINGS, _ROUNDINGS_OF_THE_RANGE = 4, 16
_FAINT = 1e-13  # of the robust range
_FARTHEST = 100.0  # ranges from the front, beyond which the penalty grows no more
_TINY = 1e-4  # of an objective's greatest value


def discount_rounding(f: Objectives, front: RowMask, goes_negative: AnyArray) -> Objectives:
    """Adjust objectives so that rounding noise is no gain. No point comes to dominate its
    dominator.

    In float32, r cos(pi / 2) is -4e-8 r, so a point on that bound gains in one objective by getting
    worse in another. Tiny negative values therefore count as 0, unless that objective
    `goes_negative` inside the bounds too.

    Each value is then raised by a few units in its last place for every range of the `front` that
    its point loses (Ikeda, Kita and Kobayashi, 2001). Where there was such noise, it is raised by
    roundings of the robust range too. With three objectives or more it is always raised by a faint
    share of that range, since points far from the front would else survive on gains such as 1e-20.
    """
    full, number = scale.find_full_ranges(f), jnp.finfo(f.dtype)
    is_noisy = (full.low < 0) & (goes_negative == 0) & (-full.low <= _TINY * full.high)
    f = jnp.where(is_noisy[None] & (f < 0) & (f > -np.inf), 0, f)
    on_front = jnp.where(front[:, None], f, np.nan)
    ranges, robust = scale.find_full_ranges(on_front), scale.find_robust_ranges(on_front)
    low, span = ranges.least[None], (ranges.greatest - ranges.least)[None]
    loss = jnp.where(span > 0, jnp.clip((f / 2 - low) / span, -_FARTHEST, _FARTHEST), 0)
    faint = _FAINT * (f.shape[1] > 2)
    share = jnp.where(is_noisy, _ROUNDINGS_OF_THE_RANGE * float(number.eps), faint).astype(f.dtype)
    penalty = 2 * share * jnp.fmax(robust.high - robust.low, 0)
    own = _ROUNDINGS * float(number.eps) * jnp.minimum(jnp.abs(f), float(number.max))
    return f + (own + penalty[None]) * functools.reduce(jnp.add, loss.T)[:, None]
