"""Nonlinear equality constraints: their scale, and Newton's method for moving points onto them."""

from collections.abc import Callable
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from moga_jax.backend import AnyArray, Constraints, Points, Scalar, Vector
from moga_jax.constraints import repair
from moga_jax.kernels import prng
from moga_jax.model import Space
from moga_jax.model.settings import Tolerance

STEPS = 8  # at most, for one child
REVIEW_INTERVAL = 10  # generations between two reviews of the scale
_LOOSEST = 0.01  # a tolerance, as a share of the equality's terms

# From points to their equalities and their (rows, equalities, n) Jacobian, in units of the span.
Linearisation = Callable[[AnyArray], tuple[AnyArray, AnyArray]]


def estimate_scale(eq: Constraints) -> Vector:
    """Return each equality's median violation among random points, or 1 where that is 0 or
    unknown."""
    if len(eq) < 2:
        return jnp.ones(eq.shape[1], eq.dtype)
    typical = jnp.nanmedian(jnp.where(jnp.isfinite(eq), jnp.abs(eq), np.nan), 0)
    return jnp.where(typical > 0, typical, 1)


def fit_tolerance(tolerance: Tolerance, scale: AnyArray, xp: ModuleType = jnp) -> Tolerance:
    """Fit the default tolerance to each equality's `scale`, (equalities,).

    A fixed tolerance would void a small equality, and rounding alone would break a large one.
    """
    rounding = 16 * float(np.finfo(scale.dtype).eps) * scale
    fitted = xp.where(scale < 100 * tolerance.eq, 1e-5 * scale, xp.maximum(tolerance.eq, rounding))
    return tolerance._replace(eq=xp.where(tolerance.automatic, fitted, tolerance.eq)[None])


def choose_review_rows(size: int) -> np.ndarray:
    """Return the indices of the few members at which the equalities' scale is reviewed."""
    return np.unique(np.linspace(0, size - 1, 5).astype(np.int32))


def measure_term_size(
    x: AnyArray, eq: AnyArray, jacobian: AnyArray, span: AnyArray, xp: ModuleType = jnp
) -> AnyArray:
    """Estimate the (equalities,) size of each equality's terms at the points `x`, from its
    Jacobian.

    Its value shows that size only far from where it is met.
    """
    reach = xp.minimum(xp.abs(x) / span[None], 1)[:, None]
    return xp.median(xp.abs(eq) + (xp.abs(jacobian) * reach).sum(2), 0)


def revise_scale(
    tolerance: Tolerance, scale: AnyArray, terms: AnyArray, xp: ModuleType = jnp
) -> AnyArray:
    """Replace an equality's scale by the size of its `terms`, where its tolerance does not suit
    them.

    The tolerance may void them or be lost in their rounding, since the first population may lie
    decades away from the front.
    """
    allowed = fit_tolerance(tolerance, scale, xp).eq[0]
    unfit = (allowed > _LOOSEST * terms) | (allowed < float(np.finfo(scale.dtype).eps) / 4 * terms)
    return xp.where(tolerance.automatic & unfit & (terms > 0) & (terms < np.inf), terms, scale)


def _take_newton_step(
    space: Space,
    x: AnyArray,
    eq: AnyArray,
    jacobian: AnyArray,
    span: AnyArray,
    xp: ModuleType = jnp,
) -> AnyArray:
    """Return the nearest points inside the bounds at which the linearised equalities are 0.

    `jacobian` is (rows, equalities, n), in units of `span`. Integer variables do not move.
    """
    lb, ub = space.lb[None], space.ub[None]
    if space.A_eq is not None:
        rows = xp.broadcast_to((space.A_eq * span[None])[None], (len(x), *space.A_eq.shape))
        jacobian, eq = xp.concatenate([jacobian, rows], 1), xp.pad(eq, ((0, 0), (0, rows.shape[1])))
    jacobian = xp.where(xp.isfinite(jacobian), jacobian, 0)
    size = xp.abs(jacobian).max(2)
    size = xp.where(size > 0, size, 1)
    jacobian, eq = jacobian / size[..., None], eq / size
    free, moved = (lb < ub) & ~space.integer_mask[None], x
    # The second pass lets the other variables make up for those that the first took to a bound.
    for _ in range(2):
        left = eq + (jacobian * ((moved - x) / span[None])[:, None]).sum(2)
        step = _solve_least_norm(xp.where(free[:, None], jacobian, 0), left, xp)
        aim = moved - step * span[None]
        moved = xp.clip(xp.where(xp.isfinite(aim), aim, moved), lb, ub)
        free = free & (moved == aim)
    return moved


def _solve_least_norm(jacobian: Array, eq: Constraints, xp: ModuleType) -> Points:
    """Return for each row the shortest step with jacobian @ step = eq, cut to one unit of the span.

    `jacobian` is (rows, equalities, n).
    """
    gram = (jacobian[:, :, None] * jacobian[:, None]).sum(3)
    damping = 10 * float(np.finfo(eq.dtype).eps)  # for equalities that repeat each other
    if eq.shape[1] == 1:
        weights = eq / (gram[:, 0] + damping)
    else:
        eye = np.eye(eq.shape[1], dtype=eq.dtype)[None]
        weights = xp.linalg.solve(gram + (gram + 1) * damping * eye, eq[..., None])[..., 0]
    step = (jacobian * weights[..., None]).sum(1)
    return step / xp.maximum(xp.abs(step).max(1, keepdims=True), 1)


def project_onto_equalities(
    space: Space,
    key: AnyArray,
    x: AnyArray,
    span: AnyArray,
    allowed: AnyArray,
    linearise: Linearisation,
) -> AnyArray:
    """Move each row of `x` that violates an equality by more than `allowed` toward it, by Newton
    steps.

    NumPy arrays stay in NumPy, so that `linearise` may be ordinary Python.
    """
    xp: ModuleType = np if isinstance(x, np.ndarray) else jnp

    def step(number: Scalar, carry: tuple[AnyArray, AnyArray]) -> tuple[AnyArray, AnyArray]:
        """Take one Newton step with each point that has violated the equalities."""
        x, is_violated = carry
        eq, jacobian = linearise(x)
        is_violated = is_violated | (xp.abs(eq) > allowed).any(1)
        with np.errstate(all="ignore"):
            moved = _take_newton_step(space, x, eq, jacobian, span, xp)
        if space.has_linear:
            moved = _repair(space, prng.fold_in(key, -2 - number), moved, x)
        return xp.where(is_violated[:, None], moved, x), is_violated

    carry = x, xp.zeros(len(x), bool)
    if xp is jnp:
        return lax.fori_loop(np.int32(0), np.int32(STEPS), step, carry)[0]
    for number in range(STEPS):
        before, carry = carry[0], step(number, carry)
        if np.array_equal(before, carry[0]):
            break
    return carry[0]


def _repair(space: Space, key: AnyArray, x: AnyArray, origins: AnyArray) -> AnyArray:
    """Repair points onto the linear constraints, in NumPy or JAX. `origins` stand in on failure."""
    if not isinstance(x, np.ndarray):
        return repair.repair(space, key, x, origins)
    rows = np.resize(np.arange(len(x)), 2 ** (len(x) - 1).bit_length())  # so few shapes compile
    return np.asarray(repair.repair(space, key, x[rows], origins[rows]))[: len(x)]


def choose_units(space: Space, x: AnyArray, xp: ModuleType = jnp) -> AnyArray:
    """Return an (n,) unit for each variable: its range, or without one the size of its values in
    `x`."""
    width = space.ub - space.lb
    span = xp.where(xp.isfinite(width), width, 4 * xp.abs(x).mean(0))
    return xp.where(span > 0, span, 1)


def estimate_jacobian(
    space: Space,
    x: AnyArray,
    eq: AnyArray,
    span: AnyArray,
    evaluate: Callable[[AnyArray], AnyArray],
) -> AnyArray:
    """Estimate the (rows, equalities, n) Jacobian at `x`, where the values are `eq`, by finite
    differences.

    `evaluate` gets only points that meet the bounds and the linear constraints.
    """
    xp: ModuleType = np if isinstance(x, np.ndarray) else jnp
    nudge = float(np.finfo(x.dtype).eps) ** 0.45 * span[None]
    nudged = xp.where(x + nudge <= space.ub[None], x + nudge, xp.maximum(x - nudge, space.lb[None]))
    axes = np.eye(space.n_var, dtype=bool)[~space.integer_mask]
    probes = xp.where(axes[None], nudged[:, None], x[:, None])
    points = probes.reshape(-1, space.n_var)
    if space.has_linear:
        points = _repair(space, np.zeros(2, np.uint32), points, xp.repeat(x, len(axes), 0))
    gains = evaluate(points).reshape(*probes.shape[:2], -1) - eq[:, None]
    steps = (points.reshape(probes.shape) - x[:, None]) / span[None, None]
    inverse, gains = xp.linalg.pinv(steps, 1e-3), xp.where(xp.isfinite(gains), gains, 0)
    return (inverse[:, None] * gains.transpose(0, 2, 1)[:, :, None]).sum(3)
