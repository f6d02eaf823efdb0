"""Keeping one point on its constraints, by Newton steps on their Jacobian."""

import jax.numpy as jnp
from jax import Array

from moga_jax.constraints import linear, repair
from moga_jax.model import Problem, Scores


def finite(values: Array) -> Array:
    """A derivative with NaN as 0, and with nothing so large that its square overflows."""
    return jnp.clip(jnp.where(jnp.isnan(values), 0, values), -1e12, 1e12)


def linearised(
    problem: Problem, x: Array, span: Array, scores: Scores, slopes: Scores
) -> linear.LinearSystem | None:
    """Give every constraint as a linear row at `x`, or None if there are only bounds."""
    (_, ineq, eq), (_, ineq_slopes, eq_slopes) = scores, slopes
    if not (ineq.size or eq.size or problem.space.has_linear):
        return None
    ineq_slopes, eq_slopes = finite(ineq_slopes), finite(eq_slopes)
    # Newton's method comes from outside a convex region, so it aims a few roundings inside.
    size = linear.matmul(jnp.abs(ineq_slopes), jnp.abs(x) + 1e-3 * span)
    margin = 4 * linear.ROUNDINGS * float(jnp.finfo(x.dtype).eps) * size
    below = [
        (problem.A, problem.b),
        (ineq_slopes, linear.matmul(ineq_slopes, x) - finite(ineq) - margin),
    ]
    equal = [(problem.A_eq, problem.b_eq), (eq_slopes, linear.matmul(eq_slopes, x) - finite(eq))]
    return linear.build_system(below, equal, span)


def pass_through(rows: linear.LinearSystem, x: Array) -> linear.LinearSystem:
    """Shift the rows that `x` misses, so that they pass through it."""
    own = linear.matmul(rows.matrix, x)
    return rows._replace(limit=jnp.where(rows.equal, own, jnp.maximum(rows.limit, own)))


def projected(problem: Problem, rows: linear.LinearSystem | None, x: Array, origin: Array) -> Array:
    """`x` moved onto the rows and into the bounds, with the integers of `origin`."""
    whole = problem.space.integer_mask
    lb, ub = jnp.where(whole, origin, problem.lb), jnp.where(whole, origin, problem.ub)
    if rows is None:
        return jnp.clip(x, lb, ub)
    return linear.project(rows, x[None], lb[None], ub[None])[0]


def allowed(problem: Problem, x: Array) -> Array:
    """Whether the user's functions may see `x`."""
    sound = jnp.isfinite(x).all()
    return (
        sound & linear.is_feasible(repair.build_linear_system(problem.space), x[None])[0]
        if problem.space.has_linear
        else sound
    )
