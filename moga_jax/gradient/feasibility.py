"""Keeping one point on its constraints, by Newton steps on their Jacobian."""

import jax.numpy as jnp
from jax import Array

from moga_jax.backend import Array0d, PerVariable, Point
from moga_jax.constraints import linear, repair
from moga_jax.model import Problem, Scores


def make_finite(values: Array) -> Array:
    """Replace NaN in a derivative of any shape by 0, and clip it so that its square cannot
    overflow."""
    return jnp.clip(jnp.where(jnp.isnan(values), 0, values), -1e12, 1e12)


def linearise_constraints(
    problem: Problem, x: Point, span: PerVariable, scores: Scores, slopes: Scores
) -> linear.LinearSystem | None:
    """Return all constraints as a linear system around `x`, or None if there are only bounds."""
    (_, ineq, eq), (_, ineq_slopes, eq_slopes) = scores, slopes
    if not (ineq.size or eq.size or problem.space.has_linear):
        return None
    ineq_slopes, eq_slopes = make_finite(ineq_slopes), make_finite(eq_slopes)
    # Newton's method comes from outside a convex region, so it aims a few roundings inside.
    size = linear.matmul(jnp.abs(ineq_slopes), jnp.abs(x) + 1e-3 * span)
    margin = 4 * linear.ROUNDINGS * float(jnp.finfo(x.dtype).eps) * size
    below = [
        (problem.A, problem.b),
        (ineq_slopes, linear.matmul(ineq_slopes, x) - make_finite(ineq) - margin),
    ]
    equal = [
        (problem.A_eq, problem.b_eq),
        (eq_slopes, linear.matmul(eq_slopes, x) - make_finite(eq)),
    ]
    return linear.build_system(below, equal, span)


def shift_to_point(rows: linear.LinearSystem, x: Point) -> linear.LinearSystem:
    """Shift the linear constraints that `x` violates, so that they pass through it."""
    own = linear.matmul(rows.matrix, x)
    return rows._replace(limit=jnp.where(rows.equal, own, jnp.maximum(rows.limit, own)))


def project_point(
    problem: Problem, rows: linear.LinearSystem | None, x: Point, origin: Point
) -> Point:
    """Project a point onto linear constraints and the bounds.

    Integers keep their values in `origin`.
    """
    is_integer = problem.space.integer_mask
    lb, ub = jnp.where(is_integer, origin, problem.lb), jnp.where(is_integer, origin, problem.ub)
    if rows is None:
        return jnp.clip(x, lb, ub)
    return linear.project(rows, x[None], lb[None], ub[None])[0]


def is_allowed(problem: Problem, x: Point) -> Array0d:
    """Tell whether a point is finite and meets the linear constraints, so that it may be
    evaluated."""
    is_finite = jnp.isfinite(x).all()
    return (
        is_finite & linear.is_feasible(repair.build_linear_system(problem.space), x[None])[0]
        if problem.space.has_linear
        else is_finite
    )
