"""The problems of the NSGA-II paper (Deb et al., 2002) other than ZDT, and of the NSGA paper."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from moga_jax.backend import Point, Values
from moga_jax.model import Problem, validation


def _sch(x: Point) -> Values:
    """Compute the objectives of SCH."""
    return x[0] ** 2, (x[0] - 2) ** 2


def sch() -> Problem:
    """Build Schaffer's problem, with one variable and a convex front."""
    return Problem(_sch, lb=[-1000], ub=1000)


def _fon(x: Point) -> Values:
    """Compute the objectives of FON."""
    return [1 - jnp.exp(-jnp.sum((x - centre) ** 2)) for centre in (3**-0.5, -(3**-0.5))]


def fon() -> Problem:
    """Build Fonseca and Fleming's problem, with three variables and a concave front."""
    return Problem(_fon, n_var=3, lb=-4, ub=4)


def _pol(x: Point) -> Values:
    """Compute the objectives of POL."""

    def compute_terms(a: Array | float, b: Array | float) -> Array:
        first = 0.5 * jnp.sin(a) - 2 * jnp.cos(a) + jnp.sin(b) - 1.5 * jnp.cos(b)
        second = 1.5 * jnp.sin(a) - jnp.cos(a) + 2 * jnp.sin(b) - 0.5 * jnp.cos(b)
        return jnp.stack([first, second])

    gap = compute_terms(1.0, 2.0) - compute_terms(x[0], x[1])
    return 1 + jnp.sum(gap**2), (x[0] + 3) ** 2 + (x[1] + 1) ** 2


def pol() -> Problem:
    """Build Poloni's problem, with two variables and a front in two pieces."""
    return Problem(_pol, n_var=2, lb=-np.pi, ub=np.pi)


def _kur(x: Point) -> Values:
    """Compute the objectives of KUR."""
    first = -10 * jnp.exp(-0.2 * jnp.sqrt(x[:-1] ** 2 + x[1:] ** 2))
    return first.sum(), jnp.sum(jnp.abs(x) ** 0.8 + 5 * jnp.sin(x**3))


def kur() -> Problem:
    """Build Kursawe's problem, with three variables and a front of one point and three curves."""
    return Problem(_kur, n_var=3, lb=-5, ub=5)


def _constr(x: Point) -> Values:
    """Compute the objectives of CONSTR."""
    return x[0], (1 + x[1]) / x[0]


def _constr_limits(x: Point) -> Values:
    """Compute the inequality constraints of CONSTR."""
    return 6 - x[1] - 9 * x[0], 1 + x[1] - 9 * x[0]


def constr() -> Problem:
    """Build CONSTR, with two variables and a constraint that cuts off part of the front."""
    return Problem(_constr, lb=[0.1, 0], ub=[1, 5], ineq=_constr_limits)


def _srn(x: Point) -> Values:
    """Compute the objectives of SRN."""
    return (x[0] - 2) ** 2 + (x[1] - 1) ** 2 + 2, 9 * x[0] - (x[1] - 1) ** 2


def _srn_limits(x: Point) -> Values:
    """Compute the inequality constraints of SRN."""
    return x[0] ** 2 + x[1] ** 2 - 225, x[0] - 3 * x[1] + 10


def srn() -> Problem:
    """Build Srinivas and Deb's problem, with two variables and two constraints."""
    return Problem(_srn, n_var=2, lb=-20, ub=20, ineq=_srn_limits)


def _tnk(x: Point) -> Values:
    """Compute the objectives of TNK."""
    return x


def _tnk_limits(x: Point) -> Values:
    """Compute the inequality constraints of TNK."""
    wave = 1 + 0.1 * jnp.cos(16 * jnp.arctan2(x[0], x[1])) - jnp.sum(x**2)
    return wave, jnp.sum((x - 0.5) ** 2) - 0.5


def tnk() -> Problem:
    """Build Tanaka's problem, whose front lies in pieces along a wavy constraint."""
    return Problem(_tnk, n_var=2, lb=0, ub=np.pi, ineq=_tnk_limits)


def _water(x: Point) -> Values:
    """Compute the objectives of WATER."""
    return (
        106780.37 * (x[1] + x[2]) + 61704.67,
        3000 * x[0],
        305700 * 2289 / (0.06 * 2289) ** 0.65 * x[1],
        250 * 2289 * jnp.exp(-39.75 * x[1] + 9.9 * x[2] + 2.74),
        25 * (1.39 / (x[0] * x[1]) + 4940 * x[2] - 80),
    )


def _water_limits(x: Point) -> Values:
    """Compute the inequality constraints of WATER."""
    p = x[0] * x[1]
    return (
        0.00139 / p + 4.94 * x[2] - 0.08 - 1,
        0.000306 / p + 1.082 * x[2] - 0.0986 - 1,
        12.307 / p + 49408.24 * x[2] + 4051.02 - 50000,
        2.098 / p + 8046.33 * x[2] - 696.71 - 16000,
        2.138 / p + 7883.39 * x[2] - 705.04 - 10000,
        0.417 * p + 1721.26 * x[2] - 136.54 - 2000,
        0.164 / p + 631.13 * x[2] - 54.48 - 550,
    )


def water() -> Problem:
    """Build the storm drainage problem: three variables, five objectives and seven constraints."""
    return Problem(_water, lb=0.01, ub=[0.45, 0.1, 0.1], ineq=_water_limits)


def f1() -> Problem:
    """Build F1 of Srinivas and Deb (1994), which is SCH on [-10, 10]."""
    return Problem(_sch, lb=[-10], ub=10)


def _f2(x: Point) -> Values:
    """Compute the objectives of F2."""
    t = x[0]
    return jnp.select([t <= 1, t <= 3, t <= 4], [-t, t - 2, 4 - t], t - 4), (t - 5) ** 2


def f2() -> Problem:
    """Build F2 of Srinivas and Deb (1994), optimal on [1, 2) and [4, 5], with the bounds of F1."""
    return Problem(_f2, lb=[-10], ub=10)


def f3() -> Problem:
    """Build F3 of Srinivas and Deb (1994), which is SRN."""
    return srn()


def _rotated(x: Point, rotation: Array) -> Values:
    """Compute the objectives of the rotated problem, for an (n, n) `rotation`."""
    y = jnp.matmul(rotation.astype(x.dtype), x, precision="highest")
    g = 1 + jnp.sum(y[1:] ** 2 + 20 * jnp.sin(2 * np.pi * y[1:]) ** 2)  # ZDT4's, with no cancelling
    return jnp.stack([y[0], g * jnp.exp(-y[0] / g)]) + jnp.where(
        jnp.abs(y[0]) > 0.3, 1000, 0
    ).astype(x.dtype)


def rotated(n_var: int = 5) -> Problem:
    """Build the NSGA-II paper's problem with coupled variables. Its `args` is the rotation.

    The paper gives neither the size, the rotation nor the penalty for |f1| > 0.3. These are 5, a
    seeded random rotation and 1000.
    """
    size = validation.check_integer("n_var", n_var, 2, 10_000)
    rotation = np.linalg.qr(np.random.RandomState(0).normal(size=(size, size)))[0]
    rotation[0] *= np.sign(np.linalg.det(rotation))
    return Problem(_rotated, n_var=size, lb=-0.3, ub=0.3, args=rotation)
