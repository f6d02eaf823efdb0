"""Test problems and their true fronts. Each function returns a `Problem`."""

from collections.abc import Callable

import numpy as np

from moga_jax.model import Problem, limits, validation
from moga_jax.problems import fronts
from moga_jax.problems.classic import (
    constr,
    f1,
    f2,
    f3,
    fon,
    kur,
    pol,
    rotated,
    sch,
    srn,
    tnk,
    water,
)
from moga_jax.problems.dtlz import dtlz1, dtlz2, dtlz3, dtlz4
from moga_jax.problems.zdt import zdt1, zdt2, zdt3, zdt4, zdt6

__all__ = [
    "NAMES",
    "constr",
    "dtlz1",
    "dtlz2",
    "dtlz3",
    "dtlz4",
    "f1",
    "f2",
    "f3",
    "fon",
    "get",
    "kur",
    "pol",
    "rotated",
    "sch",
    "srn",
    "tnk",
    "true_front",
    "water",
    "zdt1",
    "zdt2",
    "zdt3",
    "zdt4",
    "zdt6",
]

_MAKERS: dict[str, Callable[..., Problem]] = {
    make.__name__: make
    for group in (
        (sch, fon, pol, kur),
        (zdt1, zdt2, zdt3, zdt4, zdt6),
        (constr, srn, tnk, water),
        (dtlz1, dtlz2, dtlz3, dtlz4),
        (f1, f2, f3, rotated),
    )
    for make in group
}
_MOST_POINTS = 1_000_000
NAMES = tuple(_MAKERS)


def _check_name(name: str) -> str:
    """Return a test problem's name in lower case, or raise an error if there is no such problem."""
    return validation.check_choice("name", name.lower() if isinstance(name, str) else name, NAMES)


def get(name: str, **sizes: object) -> Problem:
    """Return the test problem of that name, in any letter case."""
    return _MAKERS[_check_name(name)](**sizes)


def true_front(name: str, n_points: int = 1000, *, n_objectives: int | None = None) -> np.ndarray:
    """Return at most `n_points` spread over a test problem's true front, as (points, objectives).

    They are in float64. `n_objectives` is for the DTLZ problems, where it defaults to 3.

    >>> true_front("zdt2", 2).tolist()
    [[0.0, 1.0], [1.0, 0.0]]
    """
    name = _check_name(name)
    if not name.startswith("dtlz"):
        f = fronts.sample_front(
            name, _MAKERS[name], validation.check_integer("n_points", n_points, 2, _MOST_POINTS)
        )
        if n_objectives not in (None, f.shape[1]):
            raise ValueError(f"{name} always has {f.shape[1]} objectives. Leave n_objectives out.")
        return f
    m = (
        3
        if n_objectives is None
        else validation.check_integer("n_objectives", n_objectives, 2, limits.OBJECTIVES)
    )
    limits.check_memory(
        50 * m * validation.check_integer("n_points", n_points, m, _MOST_POINTS),
        "The front",
        "Lower n_points.",
    )
    lattice = fronts.make_simplex_lattice(m, int(n_points))
    return lattice / 2 if name == "dtlz1" else lattice / np.linalg.norm(lattice, axis=1)[:, None]
