"""A gain at the level of rounding noise is no trade-off.

No charge grows with the front's largest values, which may be a penalty or a pole.
"""

import functools

import jax.numpy as jnp
import numpy as np

from moga_jax.backend import AnyArray, Objectives, PerMember
from moga_jax.kernels.ranking import scale

_ROUNDINGS, _ROUNDINGS_OF_THE_RANGE = 4, 16
_FAINT = 1e-13  # of the usual range
_FARTHEST = 100.0  # ranges from the front, beyond which the charge grows no more
_TINY = 1e-4  # of an objective's greatest value


def discounted(f: Objectives, front: PerMember, goes_negative: AnyArray) -> Objectives:
    """Take the rounding noise out of `f`. No point comes to dominate one that dominated it.

    In float32, r cos(pi / 2) is -4e-8 r, so a point on that bound gains in one objective by getting
    worse in another. Tiny negative values therefore count as 0, unless that objective
    `goes_negative` inside the bounds too.

    Each value is then charged a few of its own roundings for every range of the `front` that its
    point loses (Ikeda, Kita and Kobayashi, 2001). Where there was such noise, it is charged
    roundings of the usual range too. With three objectives or more it always pays a faint share of
    that range, since points far from the front would else live on gains such as 1e-20.
    """
    whole, number = scale.whole_ranges(f), jnp.finfo(f.dtype)
    is_noisy = (whole.low < 0) & (goes_negative == 0) & (-whole.low <= _TINY * whole.high)
    f = jnp.where(is_noisy[None] & (f < 0) & (f > -np.inf), 0, f)
    on_front = jnp.where(front[:, None], f, np.nan)
    ranges, usual = scale.whole_ranges(on_front), scale.find_ranges(on_front)
    low, span = ranges.least[None], (ranges.greatest - ranges.least)[None]
    loss = jnp.where(span > 0, jnp.clip((f / 2 - low) / span, -_FARTHEST, _FARTHEST), 0)
    faint = _FAINT * (f.shape[1] > 2)
    share = jnp.where(is_noisy, _ROUNDINGS_OF_THE_RANGE * float(number.eps), faint).astype(f.dtype)
    price = 2 * share * jnp.fmax(usual.high - usual.low, 0)
    own = _ROUNDINGS * float(number.eps) * jnp.minimum(jnp.abs(f), float(number.max))
    return f + (own + price[None]) * functools.reduce(jnp.add, loss.T)[:, None]
