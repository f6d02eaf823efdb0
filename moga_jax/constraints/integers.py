"""Rounding to whole numbers, and the search that makes rounded points feasible again."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.constraints import linear
from moga_jax.kernels import prng

_WALK_STEPS = 40


def round_at_random(key: Array, x: Array, integers: np.ndarray) -> Array:
    """Round up with a chance equal to the fraction, so that small steps are not all lost."""
    down = jnp.floor(x)
    up = prng.draw_uniform(key, x.shape, x.dtype) < x - down
    return jnp.where(integers[None], jnp.where(up, down + 1, down), x)


def walk(
    key: Array, rows: linear.Rows, x: Array, lb: Array, ub: Array, integers: np.ndarray
) -> Array:
    """Change one integer at a time by 1, greedily, until the rows can be met.

    A row counts as met if the continuous variables could make up the difference. The walk must
    move even when no move helps, and may not undo its last one, which gets it out of dead ends.
    """
    columns = np.flatnonzero(integers)
    whole, low, high = x[:, columns], lb[None, columns], ub[None, columns]
    matrix, others = rows.matrix[:, columns], rows.matrix[:, ~integers]
    ends = [jnp.where(others == 0, 0, others * side[None, ~integers]) for side in (lb, ub)]
    least, most = jnp.minimum(*ends).sum(1), jnp.maximum(*ends).sum(1)
    top = (rows.limit - least)[None] + linear.tolerance(rows, x)
    bottom = jnp.where(rows.equal, rows.limit - most, -np.inf)[None] - linear.tolerance(rows, x)
    count = len(columns)
    effects = jnp.concatenate([matrix.T, -matrix.T])  # (moves, k): each up, then each down
    moves = np.arange(2 * count, dtype=np.int32)[None]

    def miss(sums: Array) -> Array:
        """(points, candidates) from the rows' sums, (points, candidates, k)."""
        return jnp.maximum(jnp.maximum(sums - top[:, None], bottom[:, None] - sums), 0).sum(2)

    def unmet(whole: Array) -> Array:
        return miss(linear.product(whole, matrix.T)[:, None])[:, 0] > 0

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        whole, undo, steps = carry
        cost = miss(linear.product(whole, matrix.T)[:, None] + effects[None])
        noise = prng.draw_uniform(prng.fold_in(key, steps), cost.shape, x.dtype)
        allowed = jnp.concatenate([whole < high, whole > low], 1) & (moves != undo[:, None])
        cost = jnp.where(allowed, (cost + 1e-12) * (1 + noise), np.inf)
        best = lax.argmin(cost, 1, np.int32)
        chosen = ((moves == best[:, None]) & allowed & unmet(whole)[:, None]).astype(x.dtype)
        return (
            whole + chosen[:, :count] - chosen[:, count:],
            (best + count) % (2 * count),
            steps + 1,
        )

    start = (whole, jnp.full(len(x), -1, np.int32), jnp.int32(0))
    whole = lax.while_loop(lambda c: unmet(c[0]).any() & (c[2] < _WALK_STEPS), step, start)[0]
    return x.at[:, columns].set(whole)
