"""The problems of Deb, Thiele, Laumanns and Zitzler (2002), for any number of objectives."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from moga_jax.backend import Point, Values
from moga_jax.model import Problem, limits, validation


@functools.cache
def _make_function(number: int, n_objectives: int) -> Callable[[Array], Values]:
    """Make the objective function of DTLZ1 to 4.

    It is cached, so that equal problems share code.
    """

    def dtlz(x: Point) -> Values:
        """Compute the objectives of one point."""
        position, offset = x[: n_objectives - 1], x[n_objectives - 1 :] - 0.5
        if number in (1, 3):
            g = 100 * jnp.sum(1 + offset**2 - jnp.cos(20 * np.pi * offset))
        else:
            g = jnp.sum(offset**2)
        if number == 1:
            along, across, radius = position, 1 - position, (1 + g) / 2
        else:
            position = position**100 if number == 4 else position
            along, across = jnp.cos(position * np.pi / 2), jnp.sin(position * np.pi / 2)
            radius = 1 + g
        f = []
        for j in range(n_objectives - 1):
            f.append(radius * across[j])
            radius = radius * along[j]
        return [radius, *reversed(f)]

    dtlz.__name__ = f"dtlz{number}"
    return dtlz


def _build_problem(number: int, n_objectives: int, n_var: int | None) -> Problem:
    """Check the sizes, and build the DTLZ problem with this number."""
    m = validation.check_integer("n_objectives", n_objectives, 2, limits.OBJECTIVES)
    n_var = (
        m + (4 if number == 1 else 9)
        if n_var is None
        else validation.check_integer("n_var", n_var, m)
    )
    return Problem(_make_function(number, m), n_var=n_var, lb=0, ub=1)


def dtlz1(n_objectives: int = 3, n_var: int | None = None) -> Problem:
    """Build DTLZ1, with a flat front behind many local ones.

    `n_var` defaults to n_objectives + 4.
    """
    return _build_problem(1, n_objectives, n_var)


def dtlz2(n_objectives: int = 3, n_var: int | None = None) -> Problem:
    """Build DTLZ2, with a spherical front. `n_var` defaults to n_objectives + 9."""
    return _build_problem(2, n_objectives, n_var)


def dtlz3(n_objectives: int = 3, n_var: int | None = None) -> Problem:
    """Build DTLZ3, which is DTLZ2 behind many local fronts."""
    return _build_problem(3, n_objectives, n_var)


def dtlz4(n_objectives: int = 3, n_var: int | None = None) -> Problem:
    """Build DTLZ4, which is DTLZ2 with points that crowd toward the front's edges."""
    return _build_problem(4, n_objectives, n_var)
