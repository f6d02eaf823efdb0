"""Linear constraints under jit: measuring them, and moving points onto them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# A row holds when it misses by at most this many roundings of its terms.
ROUNDINGS = 4
_NEWTON_STEPS = 60
_MOST_ELIMINATED = 16  # rows; beyond, LAPACK is quicker
# How much more cheaply an inequality's slack moves than the variables do.
_SLACK = 8.0


class Rows(NamedTuple):
    """All linear constraints: `matrix @ x <= limit`, or `==` where `equal`."""

    matrix: Array  # (k, n)
    limit: Array  # (k,)
    equal: np.ndarray  # (k,)
    span: Array  # (n,) the size of a typical move in each variable


def normalised(
    below: list[tuple[Array, Array]], equal: list[tuple[Array, Array]], span: Array
) -> Rows:
    """Blocks of (matrix, limit) as rows of length 1 in units of `span`, whatever their scale."""
    blocks = [block for block in (*below, *equal) if block[0] is not None]
    matrix, limit = map(jnp.concatenate, zip(*blocks, strict=True))
    equalities = np.arange(len(limit)) >= sum(len(b) for _, b in below if b is not None)
    for order in (np.inf, 2):  # the largest entry first, so that no square overflows
        length = jnp.linalg.norm(matrix * span[None], order, axis=1)
        length = jnp.where(length > 0, length, 1)
        matrix, limit = matrix / length[:, None], limit / length
    return Rows(matrix, limit, equalities, span)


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


def project(rows: Rows, x: Array, lb: Array, ub: Array, origin: Array | None = None) -> Array:
    """Nearby points that meet the rows and the bounds, which broadcast against `x`.

    With a slack for each inequality, this projects onto equalities within a box. Newton's method
    on the dual ends in a few steps, exactly on the faces and corners that were crossed. A point
    that is feasible already does not move. Check the answer with `holds`.

    Each variable gives way in proportion to its room. In the plain Euclidean metric, every repair
    would lift all the variables that had found their bound off it again. A step of
    descent needs that metric, though, and gets it by naming the feasible `origin` that it has left.
    """
    scaled = rows.matrix * rows.span[None]
    weight = jnp.where(rows.equal, 0, _SLACK).astype(x.dtype)[None]
    damping = 1e-5 if x.dtype == np.float32 else 1e-11
    solve = _solve
    if len(scaled) > max(2 * x.shape[1], _MOST_ELIMINATED):
        solve, damping = _solve_by_variables, damping * 10  # it divides by the damping

    def unmet(free_x: Array) -> Array:
        return (excess(rows, jnp.clip(free_x, lb, ub), 0.5) > 0).any(1)

    def newton(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        # The points and the slacks before clipping, which stand for the multipliers.
        free_x, free_slack, active, steps = carry
        x, slack = jnp.clip(free_x, lb, ub), jnp.maximum(free_slack, 0)
        miss = residual(rows, x) + weight * slack
        inside = jnp.where((lb <= free_x) & (free_x <= ub) & (lb < ub), mobility, 0)
        diagonal = jnp.where(free_slack > 0, weight**2, 0) + damping
        direction = solve(scaled, inside, diagonal, miss)
        pull, slack_pull = product(direction, scaled), direction * weight

        def slope(t: Array) -> Array:
            moved = (x - jnp.clip(free_x - t * pull * stride, lb, ub)) / rows.span[None]
            slack_moved = slack - jnp.maximum(free_slack - t * slack_pull, 0)
            total = (direction * miss - slack_pull * slack_moved).sum(1) - (pull * moved).sum(1)
            return total[:, None]

        t = _step_length(slope, (direction * miss).sum(1, keepdims=True), active[:, None])
        go = active[:, None] & jnp.isfinite(t * direction).all(1, keepdims=True)
        free_x = jnp.where(go, free_x - t * pull * stride, free_x)
        free_slack = jnp.where(go, free_slack - t * slack_pull, free_slack)
        return free_x, free_slack, go[:, 0] & unmet(free_x), steps + 1

    if origin is None:
        x = origin = jnp.clip(x, lb, ub)
        room = jnp.minimum(jnp.minimum(x - lb, ub - x) / rows.span[None], 0.5) + 1e-20
        mobility = jnp.maximum(room / room.max(1, keepdims=True), 1e-3)
    else:
        mobility = jnp.ones_like(x)
    stride = mobility * rows.span[None]
    slack = jnp.where(rows.equal[None], 0, -residual(rows, origin) / _SLACK)
    start = (x, jnp.maximum(slack, 0), unmet(x), jnp.int32(0))
    free_x = lax.while_loop(lambda c: c[2].any() & (c[3] < _NEWTON_STEPS), newton, start)[0]
    return jnp.clip(free_x, lb, ub)


def _solve(rows: Array, weights: Array, diagonal: Array, vectors: Array) -> Array:
    """For each point, the solution of (rows diag(weights) rows^T + diag(diagonal)) d = vector."""
    k, eye = len(rows), np.eye(len(rows), dtype=rows.dtype)
    if k > _MOST_ELIMINATED:
        matrices = (
            product(rows[None] * weights[:, None], rows.T[None]) + diagonal[:, None] * eye[None]
        )
        factors = jnp.linalg.cholesky(matrices, symmetrize_input=False)
        return jax.scipy.linalg.cho_solve((factors, True), vectors[..., None])[..., 0]

    # Gauss-Jordan with the points on the last axis, since a library call for each costs far more.
    matrices = product((rows[:, None] * rows[None]).reshape(k * k, -1), weights.T).reshape(k, k, -1)
    system = jnp.concatenate([matrices + diagonal.T[None] * eye[..., None], vectors.T[:, None]], 1)

    def eliminate(i: Array, system: Array) -> Array:
        pivot_row, column = (system[i] / system[i, i][None], system[:, i])
        here = (lax.iota(np.int32, k) == i)[:, None, None]
        return jnp.where(here, pivot_row[None], system - column[:, None] * pivot_row[None])

    return lax.fori_loop(jnp.int32(0), jnp.int32(k), eliminate, system)[:, k].T


def _solve_by_variables(rows: Array, weights: Array, diagonal: Array, vectors: Array) -> Array:
    """`_solve` by Woodbury's identity, whose systems have a row for each variable instead."""
    n, root = rows.shape[1], jnp.sqrt(weights)
    outer = (rows[:, :, None] * rows[:, None]).reshape(len(rows), -1)
    matrices = product(1 / diagonal, outer).reshape(-1, n, n) * root[:, :, None] * root[:, None]
    factors = jnp.linalg.cholesky(
        matrices + np.eye(n, dtype=rows.dtype)[None], symmetrize_input=False
    )
    pull = root * product(vectors / diagonal, rows)
    step = root * jax.scipy.linalg.cho_solve((factors, True), pull[..., None])[..., 0]
    return (vectors - product(step, rows.T)) / diagonal


def _step_length(slope: Callable[[Array], Array], at_zero: Array, active: Array) -> Array:
    """The whole step, or one near where the falling `slope` crosses 0 if that is well before."""

    def narrow(carry: tuple[Array, ...]) -> tuple[Array, ...]:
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
    return lax.while_loop(lambda c: c[3].any() & (c[4] < 16), narrow, start)[2]
