"""Derivatives of the user's functions, by the cheapest mode that JAX can apply to them."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from moga_jax.backend import AnyArray, Point, PyTree, Vector
from moga_jax.constraints import equalities
from moga_jax.evaluation.calls import evaluate
from moga_jax.model import Problem

T = TypeVar("T")
X = TypeVar("X")


def compute_jacobian(
    function: Callable[[Point], Vector], x: Point, unit: AnyArray
) -> tuple[Vector, Array]:
    """Return a vector function's value at a point, and its (values, n) Jacobian in each `unit`."""

    slopes, value = differentiate(lambda x: (function(x),) * 2, x)
    return value, slopes * unit[None]


def differentiate(function: Callable[[X], tuple[object, T]], x: X) -> tuple[PyTree, T]:
    """Differentiate the first of a function's two outputs, in reverse mode or else in forward mode.

    The second output is returned as it is.
    """
    # A `while_loop` has no reverse mode, and a callback has no derivative at all.
    for mode in (jax.jacrev, jax.jacfwd):
        try:
            return mode(function, has_aux=True)(x)
        except (ValueError, TypeError, NotImplementedError) as error:
            cause = error
    raise NoDerivative(
        "JAX cannot differentiate the functions in either mode. Leave local_search out."
    ) from cause


class NoDerivative(TypeError):
    """JAX cannot differentiate the function."""


_OVERSHOOT = 0.1


def linearise_equalities(
    problem: Problem, span: AnyArray, x: AnyArray, with_inequalities: bool = False
) -> tuple[AnyArray, AnyArray]:
    """Return a compiled problem's equalities at the rows of `x`, and their Jacobian in units of
    `span`.

    It uses autodiff, or else finite differences. With `with_inequalities`, their total violation is
    one more equality.
    """

    def evaluate_point(point: AnyArray) -> Array:
        """Return one point's equalities, and if asked its summed violation of the inequalities."""
        _, ineq, eq = evaluate(problem, point[None], objectives=False)
        if with_inequalities and ineq.size:
            violation = jnp.where(ineq > 0, ineq, 0).sum()
            # Newton's method never crosses into a convex region, so it aims a little inside.
            return jnp.append(eq[0], violation + _OVERSHOOT * lax.stop_gradient(violation))
        return eq[0]

    try:
        return jax.vmap(lambda point: compute_jacobian(evaluate_point, point, span))(x)
    except NoDerivative:
        eq = jax.vmap(evaluate_point)(x)
        return eq, equalities.estimate_jacobian(
            problem.space, x, eq, span, jax.vmap(evaluate_point)
        )
