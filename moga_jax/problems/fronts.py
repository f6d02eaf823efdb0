"""The true fronts of the test problems: from the known optimal set, or by a refined grid."""

import functools
import itertools
import math
from collections.abc import Callable

import jax
import moocore
import numpy as np

from moga_jax.evaluation.calls import evaluate
from moga_jax.model import Problem

_DENSE = 200_001


def _keep_feasible_front(problem: Problem, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the feasible, non-dominated rows of `x`, and their objectives in float64."""
    # Padding to a power of two lets the rounds of a refinement share compiled programs.
    padded = np.resize(x, (2 ** math.ceil(math.log2(len(x))), x.shape[1]))
    with jax.enable_x64(True):
        scores = jax.jit(evaluate)(problem.replace(dtype="float64"), padded)
    f, ineq = np.asarray(scores.f)[: len(x)], np.asarray(scores.ineq)[: len(x)]
    feasible = np.flatnonzero((ineq <= 1e-12).all(1))
    kept = feasible[moocore.is_nondominated(f[feasible])]
    return x[kept], f[kept]


def _sample_zdt_set(problem: Problem, t: np.ndarray) -> np.ndarray:
    """Sample a ZDT problem's optimal set at the parameters `t` in [0, 1]: all but x[0] are 0."""
    return np.pad(t[:, None] ** 2, ((0, 0), (0, problem.n_var - 1)))


def _sample_constr_set(problem: Problem, t: np.ndarray) -> np.ndarray:
    """Sample the optimal set of CONSTR at the parameters `t` in [0, 1]."""
    first = 7 / 18 + t * 11 / 18
    return np.stack([first, np.maximum(6 - 9 * first, 0)], 1)


def _sample_srn_set(problem: Problem, t: np.ndarray) -> np.ndarray:
    """Sample the optimal set of SRN: along the linear constraint, up x1 = -2.5, and along the
    circle."""
    slope = 1.1 - 3.6 * t
    top = -2.5 - 3 * t
    pieces = (
        (slope, (slope + 10) / 3),
        (np.full_like(t, -2.5), 2.5 + t * (math.sqrt(225 - 2.5**2) - 2.5)),
        (top, np.sqrt(225 - top**2)),
    )
    return np.concatenate(pieces, 1).T


def _sample_tnk_set(problem: Problem, t: np.ndarray) -> np.ndarray:
    """Sample the wavy constraint of TNK, on which its optimal set lies."""
    angle = t * np.pi / 2
    return (np.sqrt(1 + 0.1 * np.cos(16 * angle)) * [np.sin(angle), np.cos(angle)]).T


def _sample_water_set(problem: Problem, t: np.ndarray) -> np.ndarray:
    """Sample a grid of WATER with x3 on its bound, since lowering x3 worsens nothing."""
    return np.array(
        list(itertools.product(np.linspace(0.01, 0.45, 150), np.linspace(0.01, 0.1, 150), [0.01]))
    )


def _search_by_grids(problem: Problem, t: np.ndarray) -> np.ndarray:
    """Find near-optimal points by a grid over the box, and ever finer grids around the best."""
    box = problem.replace(dtype="float64")
    points = 1001 if box.n_var == 2 else 101
    axes = np.linspace(box.lb, box.ub, points).T
    x, step = np.stack(np.meshgrid(*axes), -1).reshape(-1, box.n_var), axes[0, 1] - axes[0, 0]
    around = np.array(list(itertools.product(range(-3, 4), repeat=box.n_var)))
    for _ in range(8):
        x, f = _keep_feasible_front(problem, x)
        x, step = x[_space_along_curve(f, 2**19 // len(around))], step / 2
        x = np.clip((x[:, None] + step * around).reshape(-1, box.n_var), box.lb, box.ub)
    return x


_CANDIDATES: dict[str, Callable[[Problem, np.ndarray], np.ndarray]] = {
    "sch": lambda problem, t: 2 * t[:, None],
    "fon": lambda problem, t: np.outer(2 * t - 1, np.full(3, 3**-0.5)),
    "pol": _search_by_grids,
    "kur": _search_by_grids,
    "constr": _sample_constr_set,
    "srn": _sample_srn_set,
    "tnk": _sample_tnk_set,
    "water": _sample_water_set,
    "f1": lambda problem, t: 2 * t[:, None],
    "f2": lambda problem, t: np.r_[1 + t, 4 + t][:, None],
    "f3": _sample_srn_set,
    "rotated": lambda problem, t: np.outer((0.3 - 1e-12) * (2 * t - 1), problem.args[0]),
}


@functools.cache
def _compute_dense_front(name: str, make: Callable[[], Problem]) -> np.ndarray:
    """Return a dense sample of a test problem's true front, as (points, objectives)."""
    problem = make()
    candidates = _CANDIDATES.get(name, _sample_zdt_set)(problem, np.linspace(0, 1, _DENSE))
    return _keep_feasible_front(problem, candidates)[1]


def _space_along_curve(f: np.ndarray, count: int) -> np.ndarray:
    """Return the indices of at most `count` points at even steps along a curve, jumps not
    counted."""
    order = np.argsort(f[:, 0])
    steps = np.linalg.norm(np.diff(f[order], axis=0), axis=1)
    # A jump counts as one step, so that a point on its own is not passed over.
    jump = steps > 0.02 * np.ptp(f, axis=0).min()
    steps[jump] = steps[~jump].sum() / count
    length = np.concatenate([[0], np.cumsum(steps)])
    nearest = np.interp(np.linspace(0, length[-1], count), length, np.arange(len(f)))
    return order[np.unique(np.round(nearest).astype(int))]


def _sample_farthest_points(f: np.ndarray, count: int) -> np.ndarray:
    """Return the indices of `count` points, each the farthest from those before it."""
    scaled = (f - f.min(0)) / np.ptp(f, axis=0)
    chosen, nearest = [int(f[:, 0].argmin())], np.full(len(f), np.inf)
    while len(chosen) < min(count, len(f)):
        nearest = np.minimum(nearest, ((scaled - scaled[chosen[-1]]) ** 2).sum(1))
        chosen.append(int(nearest.argmax()))
    return np.array(chosen)


def sample_front(name: str, make: Callable[[], Problem], count: int) -> np.ndarray:
    """Return at most `count` well spread points of a test problem's true front."""
    f = _compute_dense_front(name, make)
    return f[_space_along_curve(f, count) if f.shape[1] == 2 else _sample_farthest_points(f, count)]


def make_simplex_lattice(n_objectives: int, count: int) -> np.ndarray:
    """Return the finest lattice of at most `count` points that sum to 1 (Das and Dennis, 1998)."""
    m, parts = n_objectives, 1
    while math.comb(parts + m, m - 1) <= count:
        parts += 1
    cuts = np.array(list(itertools.combinations(range(parts + m - 1), m - 1)))
    return (np.diff(cuts, axis=1, prepend=-1, append=parts + m - 1) - 1) / parts
