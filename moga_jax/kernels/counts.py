"""A run's counts and history. They cost little to run, but as JAX code much to compile."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import Numbers, Objectives, PerMember, total
from moga_jax.kernels.native import kernel, like


@kernel(lambda evaluations, failures, f: (like(evaluations), like(failures)))
def counted(evaluations: Array, failures: Array, f: Objectives) -> tuple[Array, Array]:
    """Both counts after the rows of `f`."""
    return evaluations + len(f), failures + total(jnp.isnan(f).any(1))


class Entry(NamedTuple):
    """What a generation's row of the history is made from."""

    generation: Array
    evaluations: Array
    rank: PerMember
    violation: PerMember
    spread: Array
    extremes: Objectives
    signs: Numbers | None  # None where all are minimised


def figures(entry: Entry) -> Array:
    """The front's size, the spread, the least violation, and each objective's best value."""
    front = (entry.rank == 1) & (entry.violation == 0)
    best = jnp.diagonal(entry.extremes) * (1 if entry.signs is None else entry.signs)
    scalars = jnp.stack([total(front.astype(best.dtype)), entry.spread, entry.violation[0]])
    return jnp.concatenate([scalars, jnp.where(front[0], best, np.nan)])


def in_ring(ring: Array, place: Array, row: Array) -> Array:
    place = lax.rem(place, np.int32(len(ring)))
    return lax.dynamic_update_index_in_dim(ring, row, place, 0, allow_negative_indices=False)


@kernel(lambda counts, rows, entry: (like(counts), like(rows)), updates=range(2))
def logged(counts: Array, rows: Array, entry: Entry) -> tuple[Array, Array]:
    """The rings of evaluations and of `figures`, with one more generation."""
    place = entry.generation
    return in_ring(counts, place, entry.evaluations), in_ring(rows, place, figures(entry))
