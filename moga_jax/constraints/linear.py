"""Linear constraints under jit: measuring their violation, and projecting points onto them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import PerVariable, Points, RowMask

# A row holds when it is violated by at most this many roundings of its terms.
ROUNDINGS = 4
_NEWTON_STEPS = 60
_MOST_ELIMINATED = 16  # rows; beyond, LAPACK is quicker
# How much more cheaply an inequality's slack moves than the variables do.
_SLACK = 8.0


class LinearSystem(NamedTuple):
    """All linear constraints: `matrix @ x <= limit`, or `==` where `equal`."""

    matrix: Array  # (k, n)
    limit: Array  # (k,)
    equal: np.ndarray  # (k,)
    span: PerVariable  # (n,) the size of a typical move in each variable


def build_system(
    below: list[tuple[Array, Array]], equal: list[tuple[Array, Array]], span: PerVariable
) -> LinearSystem:
    """Stack blocks of (matrix, limit) into one system, whose rows have length 1 in units of
    `span`."""
    blocks = [block for block in (*below, *equal) if block[0] is not None]
    matrix, limit = map(jnp.concatenate, zip(*blocks, strict=True))
    equalities = np.arange(len(limit)) >= sum(len(b) for _, b in below if b is not None)
    for order in (np.inf, 2):  # the largest entry first, so that no square overflows
        length = jnp.linalg.norm(matrix * span[None], order, axis=1)
        length = jnp.where(length > 0, length, 1)
        matrix, limit = matrix / length[:, None], limit / length
    return LinearSystem(matrix, limit, equalities, span)


def matmul(a: Array, b: Array) -> Array:
    """Multiply two matrices at full precision, also on an accelerator."""
    return jnp.matmul(a, b, precision="highest")


def compute_residuals(rows: LinearSystem, x: Points) -> Array:
    """Return `matrix @ x - limit`, as (points, k)."""
    return matmul(x, rows.matrix.T) - rows.limit[None]


def compute_tolerances(rows: LinearSystem, x: Points) -> Array:
    """Return the (points, k) violation that rounding alone could cause in each row."""
    terms = matmul(jnp.abs(x), jnp.abs(rows.matrix).T) + jnp.abs(rows.limit)[None]
    return ROUNDINGS * float(jnp.finfo(x.dtype).eps) * (terms + 1e-6)


def measure_violations(rows: LinearSystem, x: Points, margin: float = 1.0) -> Array:
    """Return the (points, k) violation of each row, or 0 within `margin` times its tolerance."""
    violation = compute_residuals(rows, x)
    violation = jnp.where(rows.equal[None], jnp.abs(violation), violation)
    return jnp.where(violation <= margin * compute_tolerances(rows, x), 0, violation)


def is_feasible(rows: LinearSystem, x: Points) -> RowMask:
    """Tell for each point whether it meets all the linear constraints."""
    return (measure_violations(rows, x) == 0).all(1)


def project(
    rows: LinearSystem, x: Points, lb: Array, ub: Array, origin: Points | None = None
) -> Points:
    """Project points onto the linear constraints and the bounds, which broadcast against `x`.

    With a slack for each inequality, this projects onto equalities within a box. Newton's method
    on the dual ends in a few steps, exactly on the faces and corners that were crossed. A point
    that is feasible already does not move. Check the answer with `is_feasible`.

    Each variable gives way in proportion to its distance from its bounds. In the plain Euclidean
    metric, every repair would lift all the variables that had found their bound off it again. A
    step of descent needs that metric, though, and gets it by naming the feasible `origin` that it
    has left.
    """
    scaled = rows.matrix * rows.span[None]
    weight = jnp.where(rows.equal, 0, _SLACK).astype(x.dtype)[None]
    damping = 1e-5 if x.dtype == np.float32 else 1e-11
    solve = _solve
    if len(scaled) > max(2 * x.shape[1], _MOST_ELIMINATED):
        solve, damping = _solve_by_variables, damping * 10  # it divides by the damping

    def is_violated(free_x: Points) -> RowMask:
        return (measure_violations(rows, jnp.clip(free_x, lb, ub), 0.5) > 0).any(1)

    def take_newton_step(
        carry: tuple[Array, Array, Array, Array],
    ) -> tuple[Array, Array, Array, Array]:
        """Take one Newton step on the dual of the projection, with a line search."""
        # The points and the slacks before clipping, which stand for the multipliers.
        free_x, free_slack, active, steps = carry
        x, slack = jnp.clip(free_x, lb, ub), jnp.maximum(free_slack, 0)
        violation = compute_residuals(rows, x) + weight * slack
        inside = jnp.where((lb <= free_x) & (free_x <= ub) & (lb < ub), mobility, 0)
        diagonal = jnp.where(free_slack > 0, weight**2, 0) + damping
        direction = solve(scaled, inside, diagonal, violation)
        pull, slack_pull = matmul(direction, scaled), direction * weight

        def compute_dual_slope(t: Array) -> Array:
            """Return each point's slope of the dual function at step length `t`."""
            moved = (x - jnp.clip(free_x - t * pull * stride, lb, ub)) / rows.span[None]
            slack_moved = slack - jnp.maximum(free_slack - t * slack_pull, 0)
            total = (direction * violation - slack_pull * slack_moved).sum(1) - (pull * moved).sum(
                1
            )
            return total[:, None]

        t = _search_step_length(
            compute_dual_slope, (direction * violation).sum(1, keepdims=True), active[:, None]
        )
        go = active[:, None] & jnp.isfinite(t * direction).all(1, keepdims=True)
        free_x = jnp.where(go, free_x - t * pull * stride, free_x)
        free_slack = jnp.where(go, free_slack - t * slack_pull, free_slack)
        return free_x, free_slack, go[:, 0] & is_violated(free_x), steps + 1

    if origin is None:
        x = origin = jnp.clip(x, lb, ub)
        to_bound = jnp.minimum(jnp.minimum(x - lb, ub - x) / rows.span[None], 0.5) + 1e-20
        mobility = jnp.maximum(to_bound / to_bound.max(1, keepdims=True), 1e-3)
    else:
        mobility = jnp.ones_like(x)
    stride = mobility * rows.span[None]
    slack = jnp.where(rows.equal[None], 0, -compute_residuals(rows, origin) / _SLACK)
    start = (x, jnp.maximum(slack, 0), is_violated(x), jnp.int32(0))
    free_x = lax.while_loop(lambda c: c[2].any() & (c[3] < _NEWTON_STEPS), take_newton_step, start)[
        0
    ]
    return jnp.clip(free_x, lb, ub)


def _solve(rows: Array, weights: Array, diagonal: Array, vectors: Array) -> Array:
    """Solve (rows diag(weights) rows^T + diag(diagonal)) d = vector for each point.

    `rows` is (k, n), `weights` is (points, n), and the others are (points, k).
    """
    k, eye = len(rows), np.eye(len(rows), dtype=rows.dtype)
    if k > _MOST_ELIMINATED:
        matrices = (
            matmul(rows[None] * weights[:, None], rows.T[None]) + diagonal[:, None] * eye[None]
        )
        factors = jnp.linalg.cholesky(matrices, symmetrize_input=False)
        return jax.scipy.linalg.cho_solve((factors, True), vectors[..., None])[..., 0]

    # Gauss-Jordan with the points on the last axis, since a library call for each costs far more.
    matrices = matmul((rows[:, None] * rows[None]).reshape(k * k, -1), weights.T).reshape(k, k, -1)
    system = jnp.concatenate([matrices + diagonal.T[None] * eye[..., None], vectors.T[:, None]], 1)

    def eliminate_column(i: Array, system: Array) -> Array:
        pivot_row, column = (system[i] / system[i, i][None], system[:, i])
        here = (lax.iota(np.int32, k) == i)[:, None, None]
        return jnp.where(here, pivot_row[None], system - column[:, None] * pivot_row[None])

    return lax.fori_loop(jnp.int32(0), jnp.int32(k), eliminate_column, system)[:, k].T


def _solve_by_variables(rows: Array, weights: Array, diagonal: Array, vectors: Array) -> Array:
    """Solve the systems of `_solve` by Woodbury's identity, which suits more rows than
    variables."""
    n, root = rows.shape[1], jnp.sqrt(weights)
    outer = (rows[:, :, None] * rows[:, None]).reshape(len(rows), -1)
    matrices = matmul(1 / diagonal, outer).reshape(-1, n, n) * root[:, :, None] * root[:, None]
    factors = jnp.linalg.cholesky(
        matrices + np.eye(n, dtype=rows.dtype)[None], symmetrize_input=False
    )
    pull = root * matmul(vectors / diagonal, rows)
    step = root * jax.scipy.linalg.cho_solve((factors, True), pull[..., None])[..., 0]
    return (vectors - matmul(step, rows.T)) / diagonal


def _search_step_length(slope: Callable[[Array], Array], at_zero: Array, active: Array) -> Array:
    """Return (points, 1) step lengths: 1, or near where the falling `slope` crosses 0 well before
    that."""

    def narrow_bracket(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        """Narrow each point's bracket around its step length, and choose the next one to try."""
        low, high, t, searching, tries = carry
        value = slope(t)
        short, long = (value > 0.5 * at_zero) & (t < 1), value < -0.1 * at_zero
        searching &= short | long
        low, high = jnp.where(short, t, low), jnp.where(long, t, high)
        # A singular system needs a step that is decades shorter, so halve the exponent.
        guess = jnp.where(
            low > 0,
            jnp.sqrt(low * high),
            t * jnp.minimum(at_zero / (at_zero - value), 0.5 ** (1 + tries).astype(t.dtype)),
        )
        return low, high, jnp.where(searching, guess, t), searching, tries + 1

    one = jnp.ones_like(at_zero)
    start: tuple[Array, ...] = (0 * one, one, one, active, jnp.int32(0))
    return lax.while_loop(lambda c: c[3].any() & (c[4] < 16), narrow_bracket, start)[2]
