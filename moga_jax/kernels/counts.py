"""A run's counts and history. They cost little to run, but as JAX code much to compile."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import AnyArray, Objectives, PerMember, sum_vector
from moga_jax.kernels.cuda.source import MOST_MEMBERS, Plan
from moga_jax.kernels.native import kernel, like


def _plan_counting(evaluations: Array, failures: Array, f: Objectives) -> Plan | None:
    return Plan("counts.cuh", len(f)) if 0 < len(f) <= MOST_MEMBERS else None


@kernel(
    lambda evaluations, failures, f: (like(evaluations), like(failures)), range(2), _plan_counting
)
def counted(evaluations: Array, failures: Array, f: Objectives) -> tuple[Array, Array]:
    """Both counts after the rows of `f`."""
    return evaluations + len(f), failures + sum_vector(jnp.isnan(f).any(1))


class Entry(NamedTuple):
    """What a generation's row of the history is made from."""

    generation: Array
    evaluations: Array
    rank: PerMember
    violation: PerMember
    spread: Array
    extremes: Objectives
    signs: AnyArray | None  # None where all are minimised


def figures(entry: Entry) -> Array:
    """The front's size, the spread, the least violation, and each objective's best value."""
    front = (entry.rank == 1) & (entry.violation == 0)
    best = jnp.diagonal(entry.extremes) * (1 if entry.signs is None else entry.signs)
    scalars = jnp.stack([sum_vector(front.astype(best.dtype)), entry.spread, entry.violation[0]])
    return jnp.concatenate([scalars, jnp.where(front[0], best, np.nan)])


def in_ring(ring: Array, place: Array, row: Array) -> Array:
    place = lax.rem(place, np.int32(len(ring)))
    return lax.dynamic_update_index_in_dim(ring, row, place, 0, allow_negative_indices=False)


def _plan_logging(counts: Array, rows: Array, entry: Entry) -> Plan | None:
    members = len(entry.rank)
    return Plan("counts.cuh", members, in_place=True) if members <= MOST_MEMBERS else None


@kernel(lambda counts, rows, entry: (like(counts), like(rows)), range(2), _plan_logging)
def logged(counts: Array, rows: Array, entry: Entry) -> tuple[Array, Array]:
    """The rings of evaluations and of `figures`, with one more generation."""
    place = entry.generation
    return in_ring(counts, place, entry.evaluations), in_ring(rows, place, figures(entry))
