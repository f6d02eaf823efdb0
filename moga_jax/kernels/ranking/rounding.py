"""A gain at the level of rounding noise is no trade-off.

In float32, r cos(pi / 2) is -4e-8 r, so a point on that bound gains in one objective by getting
worse in another. Before ranking, each objective is therefore charged a few roundings for every
range that the point loses in the others (Ikeda, Kita and Kobayashi, 2001). Whatever dominated still
does.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import Objectives, PerMember

_ROUNDINGS = 16
_FARTHEST = 100.0  # ranges from the front, beyond which the charge grows no more


@jax.jit
def extent(f: Objectives, among: PerMember) -> tuple[Array, Array]:
    """The least and the greatest finite value of each objective `among` some rows, or NaN."""
    known = jnp.where(among[:, None] & jnp.isfinite(f), f, np.nan)
    nothing = (np.full((), np.nan, f.dtype),) * 2
    return lax.reduce(
        (known, known), nothing, lambda a, b: (jnp.fmin(a[0], b[0]), jnp.fmax(a[1], b[1])), (0,)
    )


def discounted(f: Objectives, front: PerMember) -> Objectives:
    """`f` with that charge. The rows in `front` set the scale."""
    low, high = extent(f, front)
    span = jnp.where(high > low, high / 2 - low / 2, 0)
    noise = _ROUNDINGS * float(jnp.finfo(f.dtype).eps)
    # An objective that falls toward 0 over decades, such as an error rate, is exact in all of them.
    decades = (low < 1e-4 * high) & ~(f < 0).any(0)
    share = jnp.where(decades, min(noise, 1e-13) * (f.shape[1] > 2), noise)
    price = share * jnp.fmin(jnp.fmax(-low, high), 200 * span)
    loss = jnp.clip((f / 2 - low[None] / 2) / span[None], -_FARTHEST, _FARTHEST)
    loss = jnp.where(span[None] > 0, loss, 0)
    return f + (price)[None] * functools.reduce(jnp.add, loss.T)[:, None]
