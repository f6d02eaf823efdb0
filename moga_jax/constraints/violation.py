"""One number for how far a point is from feasible."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moga_jax.constraints import linear, repair
from moga_jax.model import Space
from moga_jax.model.settings import Tolerance

# Random search cannot hit an equality exactly, while an inequality needs no slack.
EQUALITY_TOLERANCE = 1e-3
_FEW_COLUMNS = 8


def misses(ineq: Array, eq: Array, tolerance: Tolerance) -> list[Array]:
    """Each constraint's excess, or 0 within the tolerance."""
    pairs = ((ineq, tolerance.ineq), (jnp.abs(eq), tolerance.eq))
    return [jnp.where(excess <= allowed, 0, excess) for excess, allowed in pairs]


@jax.jit
def total_violation(space: Space, x: Array, ineq: Array, eq: Array, tolerance: Tolerance) -> Array:
    """For each row, the sum of its misses. NaN is inf."""
    total = sum(map(_add_columns, misses(ineq, eq, tolerance)))
    if space.has_linear:
        # Repaired points always pass. This is for points told from outside, and for traced rows
        # that contradict each other.
        miss = linear.excess(repair.rows_of(space), x, margin=4)
        total += jnp.where(miss > 1e-9, miss, 0).sum(1)  # the anchors are only this exact
    return jnp.where(jnp.isnan(total), np.inf, total)


def _add_columns(table: Array) -> Array:
    """A GPU needs a kernel of its own for a reduction, but none for a few additions."""
    if not 0 < table.shape[1] <= _FEW_COLUMNS:
        return table.sum(1)
    return functools.reduce(jnp.add, table.T)
