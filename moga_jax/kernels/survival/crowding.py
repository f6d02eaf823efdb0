"""The crowding distance (Deb et al., 2002) within each rank."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import Objectives, PerMember, put, take
from moga_jax.kernels.native import Shape, kernel
from moga_jax.kernels.survival.fronts import choose_pairs


@jax.jit
def sum_neighbour_gaps(
    values: Array, position: Array, start: PerMember, end: PerMember
) -> PerMember:
    """Return each member's crowding distance: the sum of the gaps between its two neighbours.

    Args:
        values: (keys, members), without NaN.
        place: (keys, members), each member's position in the order by rank, then by that key.
        start: (members,), the first position of each member's rank.
        end: (members,), one past its last position.
    """
    keys, size = values.shape
    rows = np.arange(keys, dtype=np.int32)[:, None] * size
    halves = values / 2  # so that no difference overflows
    ordered = put(jnp.zeros(keys * size, values.dtype), rows + position, halves)
    first, last = start[None], end[None] - 1
    below, above = jnp.maximum(position - 1, first), jnp.minimum(position + 1, last)
    gap = take(ordered, rows + above) - take(ordered, rows + below)
    flat = take(ordered, rows + first) == take(ordered, rows + last)

    # Each gap is a share of the rank's finite range.
    signed = jnp.concatenate([halves, -halves]).T
    ends = jnp.full(signed.shape, -np.inf, values.dtype)
    ends = put(ends, start, jnp.where(jnp.isfinite(signed), signed, -np.inf), lax.scatter_max)
    span = take(ends[:, :keys] + ends[:, keys:], start).T
    share = jnp.where(gap > 0, gap / jnp.abs(jnp.maximum(span, 0)), 0)

    extreme = (position == first) | (position == last)
    shares = jnp.where(flat, 0, jnp.where(extreme, np.inf, share))
    return jnp.where(end - start == 1, np.inf, shares.sum(0))


@kernel(lambda f, rank: Shape((len(f),), f.dtype))
def compute_crowding(f: Objectives, rank: PerMember | None) -> PerMember:
    """Return the crowding distance of each row within its `rank`, a float.

    A row with a NaN gets 0.
    """
    pairs, failed = choose_pairs(len(f)), jnp.isnan(f).any(1)
    groups = jnp.where(failed, np.inf, 0 if rank is None else rank).astype(f.dtype)
    values = jnp.where(failed[None], 0, f.T)
    groups = pairs.prepare_keys(groups[None])
    position = pairs.find_positions(groups, pairs.prepare_keys(values))
    return jnp.where(
        failed, 0, sum_neighbour_gaps(values, position, *pairs.find_group_bounds(groups))
    )
