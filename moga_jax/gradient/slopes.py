"""The Jacobian of a compiled problem's equalities: by autodiff, or else by differences."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from moga_jax.backend import AnyArray
from moga_jax.constraints import equalities
from moga_jax.evaluation.calls import evaluate
from moga_jax.gradient.derivatives import NoDerivative, jacobian
from moga_jax.model import Problem

_OVERSHOOT = 0.1


def linearised(
    problem: Problem, span: AnyArray, x: AnyArray, with_broken: bool = False
) -> tuple[AnyArray, AnyArray]:
    """The equalities at the rows `x`, and their slopes in units of `span`. `with_broken` makes
    the sum of what a point misses the inequalities by one more equality."""

    def at(point: AnyArray) -> Array:
        _, ineq, eq = evaluate(problem, point[None], objectives=False)
        if with_broken and ineq.size:
            broken = jnp.where(ineq > 0, ineq, 0).sum()
            # Newton's method never crosses into a convex region, so it aims a little inside.
            return jnp.append(eq[0], broken + _OVERSHOOT * lax.stop_gradient(broken))
        return eq[0]

    try:
        return jax.vmap(lambda point: jacobian(at, point, span))(x)
    except NoDerivative:
        eq = jax.vmap(at)(x)
        return eq, equalities.estimate_jacobian(problem.space, x, eq, span, jax.vmap(at))
