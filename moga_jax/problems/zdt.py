"""The two-objective problems of Zitzler, Deb and Thiele (2000)."""

import jax.numpy as jnp
import numpy as np

from moga_jax.backend import Point, UserFunction, Values
from moga_jax.model import Problem, validation


def _build_in_unit_box(fun: UserFunction, n_var: int) -> Problem:
    """Build a problem whose `n_var` variables each lie in [0, 1]."""
    return Problem(fun, n_var=validation.check_integer("n_var", n_var, 2), lb=0, ub=1)


def _zdt1(x: Point) -> Values:
    """Compute the objectives of ZDT1."""
    g = 1 + 9 * x[1:].mean()
    return x[0], g * (1 - jnp.sqrt(x[0] / g))


def zdt1(n_var: int = 30) -> Problem:
    """Build ZDT1, which has a convex front."""
    return _build_in_unit_box(_zdt1, n_var)


def _zdt2(x: Point) -> Values:
    """Compute the objectives of ZDT2."""
    g = 1 + 9 * x[1:].mean()
    return x[0], g * (1 - (x[0] / g) ** 2)


def zdt2(n_var: int = 30) -> Problem:
    """Build ZDT2, which has a concave front."""
    return _build_in_unit_box(_zdt2, n_var)


def _zdt3(x: Point) -> Values:
    """Compute the objectives of ZDT3."""
    return x[0], _zdt1(x)[1] - x[0] * jnp.sin(10 * np.pi * x[0])


def zdt3(n_var: int = 30) -> Problem:
    """Build ZDT3, which has a front in five pieces."""
    return _build_in_unit_box(_zdt3, n_var)


def _zdt4(x: Point) -> Values:
    """Compute the objectives of ZDT4."""
    g = 1 + jnp.sum(10 + x[1:] ** 2 - 10 * jnp.cos(4 * np.pi * x[1:]))
    return x[0], g * (1 - jnp.sqrt(x[0] / g))


def zdt4(n_var: int = 10) -> Problem:
    """Build ZDT4, which has the front of ZDT1 behind 21^(n_var - 1) local fronts."""
    box = _build_in_unit_box(_zdt4, n_var)
    return box.replace(lb=[0] + [-5] * (box.n_var - 1), ub=[1] + [5] * (box.n_var - 1))


def _zdt6(x: Point) -> Values:
    """Compute the objectives of ZDT6."""
    first = 1 - jnp.exp(-4 * x[0]) * jnp.sin(6 * np.pi * x[0]) ** 6
    g = 1 + 9 * x[1:].mean() ** 0.25
    return first, g * (1 - (first / g) ** 2)


def zdt6(n_var: int = 10) -> Problem:
    """Build ZDT6, which has a concave front that uniform points cover very unevenly."""
    return _build_in_unit_box(_zdt6, n_var)
