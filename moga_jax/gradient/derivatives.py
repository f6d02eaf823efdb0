"""Derivatives of the user's functions, by the cheapest mode that JAX can apply to them."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array

from moga_jax.backend import AnyArray, PyTree

T = TypeVar("T")
X = TypeVar("X")


def jacobian(function: Callable[[Array], Array], x: Array, unit: AnyArray) -> tuple[Array, Array]:
    """A vector function's value at one point, and its (values, n) slopes in each `unit`."""

    slopes, value = derivative(lambda x: (function(x),) * 2, x)
    return value, slopes * unit[None]


def derivative(function: Callable[[X], tuple[PyTree, T]], x: X) -> tuple[PyTree, T]:
    """Of the first of two things that `function` gives, and the second as it is."""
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
