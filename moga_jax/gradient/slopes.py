"""The Jacobian of a compiled problem's equalities: by autodiff, or else by differences."""

import jax
from jax import Array

from moga_jax.backend import Numbers
from moga_jax.constraints import equalities
from moga_jax.evaluation.calls import evaluate
from moga_jax.gradient.derivatives import NoDerivative, jacobian
from moga_jax.model import Problem


def linearised(problem: Problem, span: Numbers, x: Numbers) -> tuple[Numbers, Numbers]:
    """The equalities at the rows `x`, and their slopes in units of `span`."""

    def at(point: Numbers) -> Array:
        return evaluate(problem, point[None], objectives=False).eq[0]

    try:
        return jax.vmap(lambda point: jacobian(at, point, span))(x)
    except NoDerivative:
        eq = jax.vmap(at)(x)
        return eq, equalities.by_differences(problem.space, x, eq, span, jax.vmap(at))
