"""Nonlinear equalities, which a random step never meets: their scale, and a step onto them."""

from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array

from moga_jax.backend import Numbers
from moga_jax.model import Problem, integer_mask
from moga_jax.model.options import Tolerance

STEPS = 8  # at most, for one child
REVIEW_INTERVAL = 10  # generations between two looks at the scale
_LOOSEST = 0.01  # a tolerance, as a share of the equality's terms


def scale_of(eq: Array) -> Array:
    """Each equality's typical miss among random points, or 1 where those do not show it."""
    if len(eq) < 2:
        return jnp.ones(eq.shape[1], eq.dtype)
    typical = jnp.nanmedian(jnp.where(jnp.isfinite(eq), jnp.abs(eq), np.nan), 0)
    return jnp.where(typical > 0, typical, 1)


def tolerance_at(tolerance: Tolerance, scale: Numbers, xp: ModuleType = jnp) -> Tolerance:
    """The default tolerance would void a small equality, and rounding alone breaks a large one."""
    rounding = 16 * float(np.finfo(scale.dtype).eps) * scale
    fitted = xp.where(scale < 100 * tolerance.eq, 1e-5 * scale, xp.maximum(tolerance.eq, rounding))
    return tolerance._replace(eq=xp.where(tolerance.automatic, fitted, tolerance.eq)[None])


def reviewed_rows(size: int) -> np.ndarray:
    """The members at which the scale is looked at."""
    return np.unique(np.linspace(0, size - 1, 5).astype(np.int32))


def term_size(
    x: Numbers, eq: Numbers, slopes: Numbers, span: Numbers, xp: ModuleType = jnp
) -> Numbers:
    """How large each equality's terms are at these points. Its value shows that only far away."""
    reach = xp.minimum(xp.abs(x) / span[None], 1)[:, None]
    return xp.median(xp.abs(eq) + (xp.abs(slopes) * reach).sum(2), 0)


def revised(tolerance: Tolerance, scale: Numbers, terms: Numbers, xp: ModuleType = jnp) -> Numbers:
    """The scale, or the size of the `terms` where its tolerance would void them or be lost in their
    rounding. The first population may lie decades away from the front."""
    allowed = tolerance_at(tolerance, scale, xp).eq[0]
    unfit = (allowed > _LOOSEST * terms) | (allowed < float(np.finfo(scale.dtype).eps) / 4 * terms)
    return xp.where(tolerance.automatic & unfit & (terms > 0) & (terms < np.inf), terms, scale)


def newton_step(
    problem: Problem, x: Numbers, eq: Numbers, slopes: Numbers, span: Numbers, xp: ModuleType = jnp
) -> Numbers:
    """The nearest points inside the bounds where the linear models of the equalities are 0.

    `slopes` is (rows, equalities, n), in units of `span`. Integer variables do not move.
    """
    lb, ub = problem.lb[None], problem.ub[None]
    if problem.A_eq is not None:
        rows = xp.broadcast_to((problem.A_eq * span[None])[None], (len(x), *problem.A_eq.shape))
        slopes, eq = xp.concatenate([slopes, rows], 1), xp.pad(eq, ((0, 0), (0, rows.shape[1])))
    slopes = xp.where(xp.isfinite(slopes), slopes, 0)
    size = xp.abs(slopes).max(2)
    size = xp.where(size > 0, size, 1)
    slopes, eq = slopes / size[..., None], eq / size
    free, moved = (lb < ub) & ~integer_mask(problem)[None], x
    # The second pass lets the other variables make up for those that the first took to a bound.
    for _ in range(2):
        left = eq + (slopes * ((moved - x) / span[None])[:, None]).sum(2)
        step = _least_step(xp.where(free[:, None], slopes, 0), left, xp)
        aim = moved - step * span[None]
        moved = xp.clip(xp.where(xp.isfinite(aim), aim, moved), lb, ub)
        free = free & (moved == aim)
    return moved


def _least_step(slopes: Array, eq: Array, xp: ModuleType) -> Array:
    """The shortest step with slopes @ step = eq, cut to one range."""
    gram = (slopes[:, :, None] * slopes[:, None]).sum(3)
    damping = 10 * float(np.finfo(eq.dtype).eps)  # for equalities that repeat each other
    if eq.shape[1] == 1:
        weights = eq / (gram[:, 0] + damping)
    else:
        eye = np.eye(eq.shape[1], dtype=eq.dtype)[None]
        weights = xp.linalg.solve(gram + (gram + 1) * damping * eye, eq[..., None])[..., 0]
    step = (slopes * weights[..., None]).sum(1)
    return step / xp.maximum(xp.abs(step).max(1, keepdims=True), 1)


def span_for(problem: Problem, x: Numbers, xp: ModuleType = jnp) -> Numbers:
    """A unit for each variable: its range, or without one the size of its values in `x`."""
    width = problem.ub - problem.lb
    span = xp.where(xp.isfinite(width), width, 4 * xp.abs(x).mean(0))
    return xp.where(span > 0, span, 1)


def probes(problem: Problem, x: Numbers, span: Numbers, xp: ModuleType = jnp) -> Numbers:
    """(rows, continuous variables, n): each row of `x` with one variable nudged, within its
    bounds."""
    nudge = float(np.finfo(x.dtype).eps) ** 0.45 * span[None]
    nudged = xp.where(
        x + nudge <= problem.ub[None], x + nudge, xp.maximum(x - nudge, problem.lb[None])
    )
    axes = np.eye(problem.n_var, dtype=bool)[~integer_mask(problem)]
    return xp.where(axes[None], nudged[:, None], x[:, None])
