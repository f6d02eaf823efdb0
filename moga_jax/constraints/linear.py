"""Linear constraints under jit: measuring them, and moving points onto them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.problem import Problem

# A row holds when it misses by at most this many roundings of its terms.
ROUNDINGS = 4
_NEWTON_STEPS = 60
# How much more cheaply an inequality's slack moves than the variables do.
_SLACK = 8.0


class Rows(NamedTuple):
    """All linear constraints: `matrix @ x <= limit`, or `==` where `equal`."""

    matrix: Array  # (k, n)
    limit: Array  # (k,)
    equal: np.ndarray  # (k,)
    span: Array  # (n,) the size of a typical move in each variable


def rows_of(problem: Problem, span: Array) -> Rows:
    """The problem's rows, each of length 1 in units of `span`, however the user scaled them."""
    pairs = [(problem.A, problem.b), (problem.A_eq, problem.b_eq)]
    matrix, limit = (
        jnp.concatenate([a for a in part if a is not None]) for part in zip(*pairs, strict=True)
    )
    equal = np.arange(len(limit)) >= (0 if problem.b is None else len(problem.b))
    for order in (np.inf, 2):  # the largest entry first, so that no square overflows
        length = jnp.linalg.norm(matrix * span[None], order, axis=1)
        length = jnp.where(length > 0, length, 1)
        matrix, limit = matrix / length[:, None], limit / length
    return Rows(matrix, limit, equal, span)


def product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")


def residual(rows: Rows, x: Array) -> Array:
    return product(x, rows.matrix.T) - rows.limit[None]


def tolerance(rows: Rows, x: Array) -> Array:
    terms = product(jnp.abs(x), jnp.abs(rows.matrix).T) + jnp.abs(rows.limit)[None]
    return ROUNDINGS * float(jnp.finfo(x.dtype).eps) * (terms + 1e-6)


def excess(rows: Rows, x: Array, margin: float = 1.0) -> Array:
    """(points, k): by how much each row misses, or 0 within `margin` times its tolerance."""
    miss = residual(rows, x)
    miss = jnp.where(rows.equal[None], jnp.abs(miss), miss)
    return jnp.where(miss <= margin * tolerance(rows, x), 0, miss)


def holds(rows: Rows, x: Array) -> Array:
    return (excess(rows, x) == 0).all(1)


def project(rows: Rows, x: Array, lb: Array, ub: Array) -> Array:
    """Nearby points that meet the rows and the bounds, which broadcast against `x`.

    With a slack for each inequality, this projects onto equalities within a box. Newton's method
    on the dual ends in a few steps, exactly on the faces and corners that were crossed. A point
    that is feasible already does not move. Check the answer with `holds`.

    Each variable gives way in proportion to its room. In the plain Euclidean metric, every repair
    would lift all the variables that had found their bound off it again.
    """
    scaled = rows.matrix * rows.span[None]
    weight = np.where(rows.equal, 0, _SLACK).astype(x.dtype)[None]
    damping = 1e-5 if x.dtype == np.float32 else 1e-11

    def unmet(free_x: Array) -> Array:
        return (excess(rows, jnp.clip(free_x, lb, ub), 0.5) > 0).any(1)

    def newton(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        # The points and the slacks before clipping, which stand for the multipliers.
        free_x, free_slack, active, steps = carry
        x, slack = jnp.clip(free_x, lb, ub), jnp.maximum(free_slack, 0)
        miss = residual(rows, x) + weight * slack
        inside = jnp.where((lb <= free_x) & (free_x <= ub) & (lb < ub), mobility, 0)
        curvature = product(scaled[None] * inside[:, None], scaled.T[None])
        diagonal = jnp.where(free_slack > 0, weight**2, 0) + damping
        curvature += diagonal[:, None] * np.eye(len(scaled), dtype=x.dtype)[None]
        direction = _solve(curvature, miss)
        pull, slack_pull = product(direction, scaled), direction * weight

        def slope(t: Array) -> Array:
            moved = (x - jnp.clip(free_x - t * pull * stride, lb, ub)) / rows.span[None]
            slack_moved = slack - jnp.maximum(free_slack - t * slack_pull, 0)
            total = (direction * miss - slack_pull * slack_moved).sum(1) - (pull * moved).sum(1)
            return total[:, None]

        t = _step_length(slope, x[:, :1])
        go = active[:, None] & jnp.isfinite(t * direction).all(1, keepdims=True)
        free_x = jnp.where(go, free_x - t * pull * stride, free_x)
        free_slack = jnp.where(go, free_slack - t * slack_pull, free_slack)
        return free_x, free_slack, go[:, 0] & unmet(free_x), steps + 1

    x = jnp.clip(x, lb, ub)
    room = jnp.minimum(jnp.minimum(x - lb, ub - x) / rows.span[None], 0.5) + 1e-20
    mobility = jnp.maximum(room / room.max(1, keepdims=True), 1e-3)
    stride = mobility * rows.span[None]
    slack = jnp.where(rows.equal[None], 0, -residual(rows, x) / _SLACK)
    start = (x, jnp.maximum(slack, 0), unmet(x), jnp.int32(0))
    free_x = lax.while_loop(lambda c: c[2].any() & (c[3] < _NEWTON_STEPS), newton, start)[0]
    return jnp.clip(free_x, lb, ub)


def _solve(matrices: Array, vectors: Array) -> Array:
    if matrices.shape[-1] == 1:
        return vectors / matrices[:, 0]
    factors = jnp.linalg.cholesky(matrices, symmetrize_input=False)
    return jax.scipy.linalg.cho_solve((factors, True), vectors[..., None])[..., 0]


def _step_length(slope: Any, like: Array) -> Array:
    """Where a falling, piecewise linear `slope` crosses 0, or 1 if it has not by then."""
    least = 1e-7 if like.dtype == np.float32 else 1e-13

    def halve(_: Any, bracket: tuple[Array, ...]) -> tuple[Array, ...]:
        # The first pass tries the whole step. A singular system needs one many decades shorter.
        low, high, at_low, at_high, t = bracket
        value = slope(t)
        short = value > 0
        low, at_low = jnp.where(short, t, low), jnp.where(short, value, at_low)
        high, at_high = jnp.where(short, high, t), jnp.where(short, at_high, value)
        return low, high, at_low, at_high, jnp.sqrt(low * high)

    one = jnp.ones_like(like)
    low, high, at_low, at_high, _ = lax.fori_loop(
        0, 9, halve, (least * one, one, 0 * one, -one, one)
    )
    return low + (high - low) * jnp.where(at_low > 0, at_low / (at_low - at_high), 0)
