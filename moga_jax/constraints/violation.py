"""One number for how far a point is from feasible."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

# Random search cannot hit an equality exactly, while an inequality needs no slack.
EQUALITY_TOLERANCE = 1e-3


def total_violation(ineq: Array, eq: Array, tolerance: Any) -> Array:
    """For each row, the sum of the constraints that miss by more than the tolerance; NaN is inf.

    A negative tolerance stands for the defaults.
    """
    slack = jnp.maximum(tolerance, 0), jnp.where(tolerance < 0, EQUALITY_TOLERANCE, tolerance)
    total = sum(
        jnp.where(excess <= allowed, 0, excess).sum(1)
        for excess, allowed in zip((ineq, jnp.abs(eq)), slack, strict=True)
    )
    return jnp.where(jnp.isnan(total), np.inf, total)
