"""Derivatives of the user's functions, by the cheapest mode that JAX can apply to them."""

import contextlib
from collections.abc import Callable

import jax
from jax import Array

from moga_jax.backend import Numbers


def jacobian(function: Callable[[Array], Array], x: Array, unit: Numbers) -> tuple[Array, Array]:
    """A vector function's value at one point, and its (values, n) slopes in each `unit`."""

    def twice(x: Array) -> tuple[Array, Array]:
        return (function(x),) * 2

    # A `while_loop` has no reverse mode, and a callback has no derivative at all.
    for mode in (jax.jacrev, jax.jacfwd):
        with contextlib.suppress(ValueError, TypeError, NotImplementedError):
            slopes, value = mode(twice, has_aux=True)(x)
            return value, slopes * unit[None]
    raise NoDerivative


class NoDerivative(TypeError):
    """JAX cannot differentiate the function."""
