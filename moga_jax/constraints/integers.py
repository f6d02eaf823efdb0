"""Rounding to integers, and the local search that makes rounded points feasible again."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import Key, PerVariable, Points, RowMask
from moga_jax.constraints import linear
from moga_jax.kernels import prng

_WALK_STEPS = 40


def round_at_random(key: Key, x: Points, integers: np.ndarray) -> Points:
    """Round the `integers` up with a probability equal to their fraction, so that small steps
    survive."""
    down = jnp.floor(x)
    up = prng.draw_uniform(key, x.shape, x.dtype) < x - down
    return jnp.where(integers[None], jnp.where(up, down + 1, down), x)


def search_feasible_integers(
    key: Key,
    rows: linear.LinearSystem,
    x: Points,
    lb: PerVariable,
    ub: PerVariable,
    integers: np.ndarray,
) -> Points:
    """Change one integer at a time by 1, greedily, until the linear constraints can be met.

    A row counts as met if the continuous variables could make up the difference. The search must
    move even when no move helps, and may not undo its last one, which gets it out of dead ends.
    """
    columns = np.flatnonzero(integers)
    values, low, high = x[:, columns], lb[None, columns], ub[None, columns]
    matrix, others = rows.matrix[:, columns], rows.matrix[:, ~integers]
    ends = [jnp.where(others == 0, 0, others * side[None, ~integers]) for side in (lb, ub)]
    least, most = jnp.minimum(*ends).sum(1), jnp.maximum(*ends).sum(1)
    top = (rows.limit - least)[None] + linear.compute_tolerances(rows, x)
    bottom = jnp.where(rows.equal, rows.limit - most, -np.inf)[None] - linear.compute_tolerances(
        rows, x
    )
    count = len(columns)
    effects = jnp.concatenate([matrix.T, -matrix.T])  # (moves, k): each up, then each down
    moves = np.arange(2 * count, dtype=np.int32)[None]

    def sum_violations(sums: Array) -> Array:
        """Turn the rows' sums, (points, candidates, k), into (points, candidates) violations."""
        return jnp.maximum(jnp.maximum(sums - top[:, None], bottom[:, None] - sums), 0).sum(2)

    def is_violated(values: Array) -> RowMask:
        return sum_violations(linear.matmul(values, matrix.T)[:, None])[:, 0] > 0

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Change one integer of each infeasible point by 1, where that leaves least violation."""
        values, undo, steps = carry
        cost = sum_violations(linear.matmul(values, matrix.T)[:, None] + effects[None])
        noise = prng.draw_uniform(prng.fold_in(key, steps), cost.shape, x.dtype)
        allowed = jnp.concatenate([values < high, values > low], 1) & (moves != undo[:, None])
        cost = jnp.where(allowed, (cost + 1e-12) * (1 + noise), np.inf)
        best = lax.argmin(cost, 1, np.int32)
        chosen = ((moves == best[:, None]) & allowed & is_violated(values)[:, None]).astype(x.dtype)
        return (
            values + chosen[:, :count] - chosen[:, count:],
            (best + count) % (2 * count),
            steps + 1,
        )

    start = (values, jnp.full(len(x), -1, np.int32), jnp.int32(0))
    values = lax.while_loop(lambda c: is_violated(c[0]).any() & (c[2] < _WALK_STEPS), step, start)[
        0
    ]
    return x.at[:, columns].set(values)
