"""A price for the constraints, in place of a ban, as in a Lagrangian relaxation.

It settles where half of the second population breaks them, and slack earns nearly as much as a miss
costs. So one item may enter a full knapsack before another has left. At first, and again at growing
intervals, the price is 0 until the front stops moving, which leads across infeasible ground (after
Fan et al., 2019).
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from moga_jax.algorithms.adaptive.memory import Relaxed
from moga_jax.backend import Objectives, PerMember
from moga_jax.kernels import scale, stop
from moga_jax.model import State

_FOR_SLACK = 0.9  # of the price
_LEAST = 1e-3  # for the widest miss or slack, in ranges of the objectives
_STEP = 0.2  # of its logarithm, in a generation
_SETTLED = 0.003  # the advance in a generation, as a share of the range
_LONGEST_FREE, _SHORTEST_PRICED = 150, 50  # generations


def charges(
    state: State, relaxed: Relaxed, violation: PerMember, ineq: Array
) -> tuple[Objectives, Array]:
    """What each member of a pool pays in each objective, and the price."""
    miss = jnp.where(violation < np.inf, violation, 0)
    if ineq.size:
        miss += _FOR_SLACK * jnp.nan_to_num(jnp.minimum(ineq.max(1), 0), neginf=0)
    least = jnp.nan_to_num(_LEAST / jnp.abs(miss).max(), posinf=0)
    price = jnp.maximum(jnp.nan_to_num(relaxed.price, posinf=0), least)
    price = jnp.where(_is_free(state, relaxed), 0, price)
    width = scale.compute_robust_ranges(state.f).compute_width()
    return (price * miss)[:, None] * jnp.where(width > 0, width, 0)[None], price


def _is_free(state: State, relaxed: Relaxed) -> Array:
    """`start` is when the present or the next free spell begins."""
    return (state.generation + 1).astype(relaxed.start.dtype) >= relaxed.start


def adjusted(
    state: State, relaxed: Relaxed, before: Objectives, after: Objectives, violation: PerMember
) -> Relaxed:
    """For a second population that has these objectives before and after a generation."""
    now, is_free = (state.generation + 1).astype(after.dtype), _is_free(state, relaxed)
    pace = 0.9 * relaxed.pace + 0.1 * jnp.fmin(stop.measure_advance(before, after), 1)
    ends = is_free & ((pace < _SETTLED) | (now - relaxed.start > _LONGEST_FREE))
    return relaxed._replace(
        price=relaxed.price * jnp.exp(_STEP * (2 * (violation > 0).mean(dtype=after.dtype) - 1)),
        start=jnp.where(ends, 2 * now + _SHORTEST_PRICED, relaxed.start),
        pace=jnp.where(is_free, pace, 1),
    )
