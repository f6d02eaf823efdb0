"""An adaptive penalty for the constraints in the second population, as in a Lagrangian relaxation.

The penalty settles where half of that population is infeasible, and slack earns nearly as much as a
violation costs. So one item may enter a full knapsack before another has left. At first, and again
at growing intervals, there is a push phase (after Fan et al., 2019): the penalty is 0 until the
front stops moving, which leads across infeasible regions.
"""

import jax.numpy as jnp
import numpy as np

from moga_jax.algorithms.adaptive.memory import SecondPopulation
from moga_jax.backend import Array0d, Constraints, Objectives, PerMember
from moga_jax.kernels import scale, stop
from moga_jax.model import State

_FOR_SLACK = 0.9  # the reward for slack, as a share of the penalty
_LEAST = 1e-3  # the penalty for the largest violation or slack, in ranges of the objectives
_STEP = 0.2  # of the penalty's logarithm, in a generation
_SETTLED = 0.003  # the advance in a generation, as a share of the range
_LONGEST_PUSH, _SHORTEST_PULL = 150, 50  # generations


def compute_penalties(
    state: State, relaxed: SecondPopulation, violation: PerMember, ineq: Constraints
) -> tuple[Objectives, Array0d]:
    """Return the penalty that each member of a pool gets in each objective, and its coefficient."""
    excess = jnp.where(violation < np.inf, violation, 0)
    if ineq.size:
        excess += _FOR_SLACK * jnp.nan_to_num(jnp.minimum(ineq.max(1), 0), neginf=0)
    least = jnp.nan_to_num(_LEAST / jnp.abs(excess).max(), posinf=0)
    penalty = jnp.maximum(jnp.nan_to_num(relaxed.penalty, posinf=0), least)
    penalty = jnp.where(_is_pushing(state, relaxed), 0, penalty)
    width = scale.compute_robust_ranges(state.f).compute_width()
    return (penalty * excess)[:, None] * jnp.where(width > 0, width, 0)[None], penalty


def _is_pushing(state: State, relaxed: SecondPopulation) -> Array0d:
    """Tell whether the next generation lies in a push phase, which ignores the constraints."""
    return (state.generation + 1).astype(relaxed.start.dtype) >= relaxed.start


def adapt_penalty(
    state: State,
    relaxed: SecondPopulation,
    before: Objectives,
    after: Objectives,
    violation: PerMember,
) -> SecondPopulation:
    """Raise the penalty if most members are infeasible, lower it otherwise, and end a settled push.

    `before` and `after` are the second population's objectives around this generation.
    """
    now, is_pushing = (state.generation + 1).astype(after.dtype), _is_pushing(state, relaxed)
    progress = 0.9 * relaxed.progress + 0.1 * jnp.fmin(stop.measure_advance(before, after), 1)
    ends = is_pushing & ((progress < _SETTLED) | (now - relaxed.start > _LONGEST_PUSH))
    return relaxed._replace(
        penalty=relaxed.penalty
        * jnp.exp(_STEP * (2 * (violation > 0).mean(dtype=after.dtype) - 1)),
        start=jnp.where(ends, 2 * now + _SHORTEST_PULL, relaxed.start),
        progress=jnp.where(is_pushing, progress, 1),
    )
