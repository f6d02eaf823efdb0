"""Adaptive operator selection for `adaptive`: credit for each kind of step, and its share of
children.

A kind of step is one variation operator. `success` and `least` have an entry for each kind.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from moga_jax.backend import (
    Array0d,
    Objectives,
    PerMember,
    RowIndices,
    Vector,
    put,
    sum_vector,
    take,
)
from moga_jax.kernels import scale
from moga_jax.kernels.native import Shape, kernel, shape_like

_MEMORY = 0.85  # the weight of earlier generations
_MOST_COMPARED = 256  # members of the front


class Parents(NamedTuple):
    """The population before a generation, with objectives to be minimised."""

    f: Objectives
    rank: PerMember
    violation: PerMember
    generation: Array0d


def measure_leads(front: Objectives, f: Objectives) -> tuple[PerMember, PerMember]:
    """Measure how far each row of `f` is ahead of a front, whose NaN rows do not count.

    The first value is how much worse the row could get in every objective before the front covers
    it (the additive epsilon indicator). The second is how much before it no longer dominates any
    point of the front.
    """
    gaps = [rival[:, None] - own[None] for rival, own in zip(front.T, f.T, strict=True)]
    most, least = functools.reduce(jnp.maximum, gaps), functools.reduce(jnp.minimum, gaps)
    return jnp.where(most < np.inf, most, np.inf).min(0), jnp.where(least > 0, least, 0).max(0)


def compute_gains(state: Parents, children: Objectives, rows: RowIndices) -> PerMember:
    """Reward each surviving child by the square root of how far it reaches past the parents' front.

    `rows` are the survivors. Survival alone would favour tiny steps, which nearly always survive.
    """
    size = len(children)
    width = scale.find_robust_ranges(
        jnp.where(state.violation[:, None] == 0, state.f, np.nan)
    ).compute_width()
    unit = jnp.where(width > 0, 1 / width, 1)[None]
    front = (state.rank == 1) & (state.violation == 0)
    # A large front is sampled, so that the cost stays linear.
    count = min(size, _MOST_COMPARED)
    sample = lax.iota(np.int32, count) * jnp.maximum(sum_vector(front), count) // count
    old = take(jnp.where(front[:, None], state.f * unit, np.nan), sample)
    beyond, ahead = measure_leads(old, children * unit)
    reach = jnp.sqrt(jnp.clip(jnp.where(beyond < np.inf, jnp.maximum(beyond, 0), 0) + ahead, 0, 1))
    kept = put(jnp.zeros(size, bool), rows, jnp.ones(len(rows), bool)) & (state.generation >= 0)
    return jnp.where(kept, jnp.where(front[0], reach, 1), 0)


@kernel(lambda success, *_: (shape_like(success), shape_like(success)))
def update_credit(
    success: Vector, state: Parents, children: Objectives, kinds: PerMember, rows: RowIndices
) -> tuple[Vector, Vector]:
    """Update each kind's moving average of its share of the reward for a child.

    Also return each kind's total reward in this generation. Kinds past the last count as the first.
    """
    gain = compute_gains(state, children, rows)
    mine = kinds[None] == np.arange(len(success), dtype=np.int32)[:, None]
    gained = jnp.where(mine, gain[None], 0).sum(1)
    mean = gained / jnp.maximum(mine.sum(1, dtype=gain.dtype), 1)
    return _MEMORY * success + (1 - _MEMORY) * mean / (mean.sum() + 1e-30), gained


@kernel(lambda *_, size: Shape((size,), np.int32))
def assign_step_kinds(
    success: Vector, least: Vector, generation: Array0d, *, size: int
) -> PerMember:
    """Choose a kind of step for each of `size` children, by probability matching.

    Each kind gets its `least` share, and the rest goes by the square of its `success`. No random
    number is used, so `tell` knows what `ask` did.
    """
    weights = (success / jnp.maximum(success.max(), 1e-30) + 1e-6) ** 2
    earned = weights / weights.sum()
    shares = least + (1 - least.sum()) * earned
    # The golden ratio spreads each kind evenly over the rows, and over the generations.
    golden = (5**0.5 - 1) / 2
    shift = (generation % 64).astype(success.dtype) * (1 - golden)
    marks = (shift + (np.arange(size) * golden % 1).astype(success.dtype)) % 1
    return (marks[None] >= jnp.cumsum(shares)[:-1, None]).sum(0, dtype=np.int32)
