"""Keeping one point on its constraints, by Newton steps on their Jacobian."""

import jax.numpy as jnp
from jax import Array, lax

from moga_jax.constraints import linear, repair
from moga_jax.evaluation.calls import evaluate
from moga_jax.gradient.derivatives import derivative
from moga_jax.model import Problem

_NEWTON_STEPS = 12


def finite(values: Array) -> Array:
    """A derivative with NaN as 0, and with nothing so large that its square overflows."""
    return jnp.clip(jnp.where(jnp.isnan(values), 0, values), -1e12, 1e12)


def linearised(problem: Problem, x: Array, span: Array) -> linear.Rows | None:
    """Every constraint as a linear row at `x`, or None if there are only bounds."""

    def constraints(x: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        scores = evaluate(problem, x[None], objectives=False)
        return ((scores.ineq[0], scores.eq[0]),) * 2

    (ineq_slopes, eq_slopes), (ineq, eq) = derivative(constraints, x)
    if not (ineq.size or eq.size or problem.space.has_linear):
        return None
    ineq_slopes, eq_slopes = finite(ineq_slopes), finite(eq_slopes)
    # Newton's method comes from outside a convex region, so it aims a few roundings inside.
    size = linear.product(jnp.abs(ineq_slopes), jnp.abs(x) + 1e-3 * span)
    margin = 4 * linear.ROUNDINGS * float(jnp.finfo(x.dtype).eps) * size
    below = [
        (problem.A, problem.b),
        (ineq_slopes, linear.product(ineq_slopes, x) - finite(ineq) - margin),
    ]
    equal = [(problem.A_eq, problem.b_eq), (eq_slopes, linear.product(eq_slopes, x) - finite(eq))]
    return linear.normalised(below, equal, span)


def projected(problem: Problem, rows: linear.Rows | None, x: Array, origin: Array) -> Array:
    """`x` moved onto the rows and into the bounds, with the integers of `origin`."""
    whole = problem.space.whole
    lb, ub = jnp.where(whole, origin, problem.lb), jnp.where(whole, origin, problem.ub)
    if rows is None:
        return jnp.clip(x, lb, ub)
    return linear.project(rows, x[None], lb[None], ub[None])[0]


def allowed(problem: Problem, x: Array) -> Array:
    """Whether the user's functions may see `x`."""
    sound = jnp.isfinite(x).all()
    return (
        sound & linear.holds(repair.rows_of(problem.space), x[None])[0]
        if problem.space.has_linear
        else sound
    )


def restored(problem: Problem, x: Array, span: Array) -> Array:
    """An allowed point `x`, moved onto the nonlinear constraints as far as Newton's method gets."""

    def newton(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, _, steps = carry
        rows = linearised(problem, x, span)
        if rows is None:
            return x, jnp.bool_(False), steps
        moved = projected(problem, rows, x, x)
        go = ~(linear.excess(rows, x[None], 1.5) == 0).all() & allowed(problem, moved)
        return jnp.where(go, moved, x), go, steps + 1

    start = (x, jnp.bool_(True), jnp.int32(0))
    return lax.while_loop(lambda c: c[1] & (c[2] < _NEWTON_STEPS), newton, start)[0]
