"""The compiled forms of the user's functions. A refinement compiles only one of them."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from moga_jax.backend import Array0d, PerVariable, Point, Vector
from moga_jax.evaluation import calls
from moga_jax.gradient import derivatives
from moga_jax.model import Problem
from moga_jax.refinement import lbfgs
from moga_jax.refinement.penalty import Penalty

ROUNDINGS = 32  # by which a value may be off
_NUDGE = 1e-20  # of a unit, which only changes a variable that is 0
Outputs = tuple[Array, object]  # a point's values, and its extra outputs


def compute_values(problem: Problem, x: Point) -> tuple[Vector, Outputs]:
    """Return a point's objectives, inequalities and equalities as one vector, and again with its
    aux."""
    found = calls.call_functions(problem, x[None])
    values = jnp.concatenate(found.scores, 1)[0]
    return values, (values, found.aux)


def compute_jacobian(problem: Problem, x: Point) -> tuple[Array, Outputs]:
    """Return the (values, n) Jacobian at a point, with its values and its extra outputs."""
    return derivatives.differentiate(functools.partial(compute_values, problem), x)


class Descent(NamedTuple):
    """The state of a compiled minimisation of a penalty function."""

    search: lbfgs.Search
    found: Outputs  # at its best point
    gradient: PerVariable  # at that point, in which NaN and inf are left as they are
    gradients: Array0d  # how many it has taken


def descend(
    problem: Problem,
    search: lbfgs.Search,
    domain: lbfgs.Domain,
    penalty: Penalty,
    signs: Vector,
    limits: tuple[Array0d, Array0d],
) -> Descent:
    """Minimise a penalty function by L-BFGS.

    `limits` are the most steps, and the residual to end at.
    """
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(compute_values, problem, search.x)[1])

    def weigh_values(x: Point) -> tuple[Array, Outputs]:
        """Return a weighted sum of a point's values whose gradient is that of the penalty
        function."""
        values, found = compute_values(problem, x)
        weights = lax.stop_gradient(penalty.evaluate(values * signs, jnp)[1])
        return (weights * values * signs).sum(), found

    def differentiate(x: Point) -> tuple[Array, Outputs]:
        """Return the gradient at a point, or where a root or a norm of 0 has none, that of a point
        next to it."""
        nudge = jnp.where(x < domain.ub, _NUDGE, jnp.where(x > domain.lb, -_NUDGE, 0))

        def try_gradient(old: tuple[Array, Outputs, Array]) -> tuple[Array, Outputs, Array]:
            """Fill a gradient's non-finite entries, from the point and then from one beside it."""
            gradient, found, tries = old
            new, there = derivatives.differentiate(
                weigh_values, jnp.where(tries, x + nudge * domain.rows.span, x)
            )
            found = jax.tree.map(functools.partial(jnp.where, tries), found, there)
            return jnp.where(jnp.isfinite(gradient), gradient, new), found, tries + 1

        def is_unknown(now: tuple[Array, Outputs, Array]) -> Array:
            return ~jnp.isfinite(now[0]).all() & (now[2] < jnp.where((x == 0).any(), 2, 1))

        return lax.while_loop(is_unknown, try_gradient, (x * jnp.nan, blank, jnp.int32(0)))[:2]

    def step(old: Descent) -> Descent:
        """Evaluate L-BFGS's trial point, and advance its search by that answer."""
        gradient, found = differentiate(old.search.trial)
        value, weights = penalty.evaluate(found[0] * signs, jnp)
        terms = jnp.abs(weights * found[0]).sum() + abs(value)
        noise = ROUNDINGS * jnp.finfo(gradient.dtype).eps * terms
        search, is_best = lbfgs.advance(old.search, jnp.asarray(value), gradient, noise, domain)
        keep = functools.partial(jnp.where, is_best | (old.gradients == 0))
        found, gradient = jax.tree.map(keep, (found, gradient), (old.found, old.gradient))
        return Descent(search, found, gradient, old.gradients + 1)

    def should_continue(now: Descent) -> Array:
        return (now.gradients < limits[0]) & now.search.should_continue(limits[1])

    return lax.while_loop(should_continue, step, Descent(search, blank, search.x, jnp.int32(0)))
