"""Learning which kind of step pays: what each child gained, and how many each kind makes next."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import Objectives, PerMember, put, sum_vector, take
from moga_jax.kernels.native import Shape, kernel, like
from moga_jax.kernels.ranking import scale

_MEMORY = 0.85  # the weight of earlier generations
_MOST_COMPARED = 256  # members of the front


class Parents(NamedTuple):
    """The population before a generation, with objectives to be minimised."""

    f: Objectives
    rank: PerMember
    violation: PerMember
    generation: Array


def leads(front: Objectives, f: Objectives) -> tuple[PerMember, PerMember]:
    """For each row of `f`: how much worse it could get in every objective before the front covers
    it, and before it no longer dominates any of the front. The front's NaN rows do not count."""
    gaps = [rival[:, None] - own[None] for rival, own in zip(front.T, f.T, strict=True)]
    most, least = functools.reduce(jnp.maximum, gaps), functools.reduce(jnp.minimum, gaps)
    return jnp.where(most < np.inf, most, np.inf).min(0), jnp.where(least > 0, least, 0).max(0)


def gains(state: Parents, children: Objectives, rows: PerMember) -> PerMember:
    """For each child, the root of how far it reaches past the front, if it is among the `rows` that
    survive. Survival alone would favour tiny steps, which nearly always survive."""
    size = len(children)
    width = scale.find_ranges(jnp.where(state.violation[:, None] == 0, state.f, np.nan)).width()
    unit = jnp.where(width > 0, 1 / width, 1)[None]
    front = (state.rank == 1) & (state.violation == 0)
    # A large front is sampled, so that the cost stays linear.
    count = min(size, _MOST_COMPARED)
    sample = lax.iota(np.int32, count) * jnp.maximum(sum_vector(front), count) // count
    old = take(jnp.where(front[:, None], state.f * unit, np.nan), sample)
    beyond, ahead = leads(old, children * unit)
    reach = jnp.sqrt(jnp.clip(jnp.where(beyond < np.inf, jnp.maximum(beyond, 0), 0) + ahead, 0, 1))
    kept = put(jnp.zeros(size, bool), rows, jnp.ones(len(rows), bool)) & (state.generation >= 0)
    return jnp.where(kept, jnp.where(front[0], reach, 1), 0)


@kernel(lambda success, *_: (like(success), like(success)))
def learned(
    success: Array, state: Parents, children: Objectives, kinds: PerMember, rows: PerMember
) -> tuple[Array, Array]:
    """Each kind's running share of the gain for a child, and its whole gain in this generation.
    Kinds past the last count as the first."""
    gain = gains(state, children, rows)
    mine = kinds[None] == np.arange(len(success), dtype=np.int32)[:, None]
    gained = jnp.where(mine, gain[None], 0).sum(1)
    mean = gained / jnp.maximum(mine.sum(1, dtype=gain.dtype), 1)
    return _MEMORY * success + (1 - _MEMORY) * mean / (mean.sum() + 1e-30), gained


@kernel(lambda *_, size: Shape((size,), np.int32))
def step_kinds(success: Array, least: Array, generation: Array, *, size: int) -> PerMember:
    """A kind for each of `size` children: each kind's `least` share, and the rest by the square of
    its success. It draws nothing, so `tell` knows what `ask` did."""
    weights = (success / jnp.maximum(success.max(), 1e-30) + 1e-6) ** 2
    earned = weights / weights.sum()
    shares = least + (1 - least.sum()) * earned
    # The golden ratio spreads each kind evenly over the rows, and over the generations.
    golden = (5**0.5 - 1) / 2
    shift = (generation % 64).astype(success.dtype) * (1 - golden)
    marks = (shift + (np.arange(size) * golden % 1).astype(success.dtype)) % 1
    return (marks[None] >= jnp.cumsum(shares)[:-1, None]).sum(0, dtype=np.int32)
