"""The two-objective problems of Zitzler, Deb and Thiele (2000)."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from moga_jax.backend import UserFunction, Values
from moga_jax.model import Problem, validation


def _unit_box(fun: UserFunction, n_var: int) -> Problem:
    return Problem(fun, n_var=validation.check_integer("n_var", n_var, 2), lb=0, ub=1)


def _zdt1(x: Array) -> Values:
    g = 1 + 9 * x[1:].mean()
    return x[0], g * (1 - jnp.sqrt(x[0] / g))


def zdt1(n_var: int = 30) -> Problem:
    """A convex front."""
    return _unit_box(_zdt1, n_var)


def _zdt2(x: Array) -> Values:
    g = 1 + 9 * x[1:].mean()
    return x[0], g * (1 - (x[0] / g) ** 2)


def zdt2(n_var: int = 30) -> Problem:
    """A concave front."""
    return _unit_box(_zdt2, n_var)


def _zdt3(x: Array) -> Values:
    return x[0], _zdt1(x)[1] - x[0] * jnp.sin(10 * np.pi * x[0])


def zdt3(n_var: int = 30) -> Problem:
    """A front in five pieces."""
    return _unit_box(_zdt3, n_var)


def _zdt4(x: Array) -> Values:
    g = 1 + jnp.sum(10 + x[1:] ** 2 - 10 * jnp.cos(4 * np.pi * x[1:]))
    return x[0], g * (1 - jnp.sqrt(x[0] / g))


def zdt4(n_var: int = 10) -> Problem:
    """The front of ZDT1, behind 21^(n_var - 1) local fronts."""
    box = _unit_box(_zdt4, n_var)
    return box.replace(lb=[0] + [-5] * (box.n_var - 1), ub=[1] + [5] * (box.n_var - 1))


def _zdt6(x: Array) -> Values:
    first = 1 - jnp.exp(-4 * x[0]) * jnp.sin(6 * np.pi * x[0]) ** 6
    g = 1 + 9 * x[1:].mean() ** 0.25
    return first, g * (1 - (first / g) ** 2)


def zdt6(n_var: int = 10) -> Problem:
    """A concave front that uniform points cover very unevenly."""
    return _unit_box(_zdt6, n_var)
