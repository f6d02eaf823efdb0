"""Counting a run's evaluations and recording its history, which as JAX code compiles slowly."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import AnyArray, Array0d, Objectives, PerMember, Vector, sum_vector
from moga_jax.kernels.cuda.source import MOST_MEMBERS, Plan
from moga_jax.kernels.native import kernel, shape_like


def _plan_cuda_counts(evaluations: Array0d, failures: Array0d, f: Objectives) -> Plan | None:
    """Choose the thread block for counting evaluations on a GPU, or return None if it does not
    fit."""
    return Plan("counts.cuh", len(f)) if 0 < len(f) <= MOST_MEMBERS else None


@kernel(
    lambda evaluations, failures, f: (shape_like(evaluations), shape_like(failures)),
    range(2),
    _plan_cuda_counts,
)
def count_evaluations(
    evaluations: Array0d, failures: Array0d, f: Objectives
) -> tuple[Array0d, Array0d]:
    """Add the rows of `f` to the count of evaluations, and those with a NaN to that of failures."""
    return evaluations + len(f), failures + sum_vector(jnp.isnan(f).any(1))


class Entry(NamedTuple):
    """The values from which one generation's row of the history is made."""

    generation: Array0d
    evaluations: Array0d
    rank: PerMember
    violation: PerMember
    spread: Array0d
    extremes: Objectives
    signs: AnyArray | None  # None where all are minimised


def make_history_row(entry: Entry) -> Vector:
    """Return the front's size, the spread, the least violation and each objective's best value."""
    front = (entry.rank == 1) & (entry.violation == 0)
    best = jnp.diagonal(entry.extremes) * (1 if entry.signs is None else entry.signs)
    scalars = jnp.stack([sum_vector(front.astype(best.dtype)), entry.spread, entry.violation[0]])
    return jnp.concatenate([scalars, jnp.where(front[0], best, np.nan)])


def write_to_ring(ring: Array, position: Array0d, row: Array) -> Array:
    """Write `row` into a ring buffer, (slots, ...), at `position` modulo its length."""
    position = lax.rem(position, np.int32(len(ring)))
    return lax.dynamic_update_index_in_dim(ring, row, position, 0, allow_negative_indices=False)


def _plan_cuda_history(counts: Vector, rows: Array, entry: Entry) -> Plan | None:
    """Choose the thread block for recording history on a GPU, or return None if it does not fit."""
    members = len(entry.rank)
    return Plan("counts.cuh", members, in_place=True) if members <= MOST_MEMBERS else None


@kernel(
    lambda counts, rows, entry: (shape_like(counts), shape_like(rows)), range(2), _plan_cuda_history
)
def record_history(counts: Vector, rows: Array, entry: Entry) -> tuple[Vector, Array]:
    """Add one generation to the ring buffers of evaluations, (slots,), and of rows, (slots, 3 +
    m)."""
    place = entry.generation
    return write_to_ring(counts, place, entry.evaluations), write_to_ring(
        rows, place, make_history_row(entry)
    )
