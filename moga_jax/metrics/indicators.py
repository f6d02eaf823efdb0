"""Quality indicators of a front, computed by moocore."""

from collections.abc import Sequence
from typing import TypeVar

import moocore
import numpy as np
from jax import Array

from moga_jax.backend import Indices, NumericInput, PyTree
from moga_jax.kernels import scale
from moga_jax.model import State, objectives, tables, validation
from moga_jax.model.state import Names

# Exact hypervolume takes time exponential in the number of objectives.
MOST_EXACT_OBJECTIVES = 6
_MOST_SUMMED = 12  # points, for which it is exact all the same
_MOST_FOR_MOOCORE = 15  # objectives
_NEAR = 10  # robust ranges, within which a value beyond one still counts


ArrayT = TypeVar("ArrayT", Array, np.ndarray)


class Estimate(float):
    """A number that is not exact, and says so when it is printed."""

    def __repr__(self) -> str:
        return f"{self:.4g} (estimated)"


def _read_points(name: str, f: NumericInput, columns: int | None = None) -> np.ndarray:
    """Check that a value is a (points, columns) matrix of numbers, and return it in float64."""
    points = validation.read_array(name, f)
    if points.size == 0 and columns:
        return points.reshape(0, columns)
    if points.ndim != 2 or points.shape[1] != (columns or points.shape[1]):
        raise ValueError(
            f"{name} must have shape (points, {columns or 'objectives'}), not {points.shape}."
        )
    return points


def _read_front(
    name: str, f: object, names: Sequence[str] | None
) -> tuple[NumericInput, Names | None]:
    """Read a front's objectives and their names. A result without a feasible point has no rows."""
    if isinstance(f, State):
        raise TypeError(f"{name} is a State, which has no signs. Pass result_of(problem, state).")
    values, found = objectives.read_objectives(name, f, names)
    infeasible = isinstance(f, tables.Scored) and getattr(f, "exitflag", 0) == -2
    return values[:0] if infeasible else values, found


def _refuse_traced(name: str, *arrays: NumericInput) -> None:
    """Raise an error if an indicator is called under `jit` or `vmap`."""
    if validation.is_traced(*arrays):
        raise TypeError(
            f"{name} runs in NumPy, so not under jit or vmap. Return the front, and measure it "
            "afterwards."
        )


def is_nondominated(f: np.ndarray) -> np.ndarray:
    """Tell for each row of (points, m) whether no other dominates it. All are minimised."""
    if f.shape[1] == 1 or not len(f):
        return f[:, 0] == f.min(initial=np.inf)
    # Ranks in each column's order, since moocore does not take infinities.
    ranks = np.stack([np.unique(column, return_inverse=True)[1] for column in f.T], 1)
    return moocore.is_nondominated(ranks.astype(float), keep_weakly=True)


def compute_pseudo_weights(f: ArrayT, worst: ArrayT, extent: ArrayT) -> ArrayT:
    """Return (points, m) pseudo-weights (Deb, 2001): how much each row favours each objective.

    `worst` and `extent` are (m,).
    """
    lead = ((worst[None] - f) / extent[None]).clip(0, 1) + 1e-12
    return lead / lead.sum(1, keepdims=True)


def hypervolume(
    f: PyTree, reference_point: PyTree, maximize: Indices | Sequence[str] = ()
) -> float:
    """Compute the volume that the rows of `f` dominate, up to the reference point.

    Larger is better.

    It is exact for up to six objectives or twelve points. Beyond that it is a repeatable estimate,
    a float that prints as such. Tables are matched by name, and a result brings its own signs.

    >>> hypervolume([(1, 3), (2, 2), (3, 1)], (4, 4))
    6.0
    """
    _refuse_traced("hypervolume", f, reference_point)
    labelled, wanted = objectives.read_named_table(reference_point), None
    if (result := tables.get_result(f)) is not None:
        f, given = result, np.asarray(maximize).size
        maximize = maximize if given else getattr(result, "maximize", ())
    elif labelled and tables.read_table(f):
        wanted = [*map(str, labelled.columns)]  # the table may hold other columns too
    f, names = _read_front("f", f, wanted)
    reference_point = objectives.arrange_by_objective("reference_point", reference_point, names)
    reference = np.atleast_1d(validation.read_vector("reference_point", reference_point))
    validation.refuse_entries("reference_point", np.isinf(reference), "is infinite. Give a number.")
    sign = objectives.make_signs(maximize, names, len(reference))
    return measure_volume(_read_points("f", f, len(reference)) * sign, reference * sign)


def measure_volume(points: np.ndarray, reference: np.ndarray) -> float:
    """Compute the hypervolume of (points, objectives) to be minimised, without checking them."""
    points = points[(points < reference).all(1)]
    if not len(points):
        return 0.0
    if np.isinf(points).any():
        return np.inf
    if len(reference) <= MOST_EXACT_OBJECTIVES:
        return float(moocore.hypervolume(points, ref=reference))
    # An estimate follows rays from the reference point, which miss a box that is long and thin.
    ideal = points.min(0)
    points, box = (points - ideal) / (reference - ideal), float(np.prod(reference - ideal))
    if len(points) <= _MOST_SUMMED:
        return box * _sum_by_inclusion_exclusion(points)
    if len(reference) > _MOST_FOR_MOOCORE:
        return Estimate(box * _estimate_by_sampling(points))
    return Estimate(box * moocore.hv_approx(points, ref=np.ones(len(reference))))


def _sum_by_inclusion_exclusion(points: np.ndarray) -> float:
    """Compute the exact hypervolume of a few points in the unit box."""
    corners, signs = np.zeros((1, points.shape[1])), np.array([-1.0])
    for point in points:
        corners, signs = np.r_[corners, np.maximum(corners, point)], np.r_[signs, -signs]
    return float(signs[1:] @ np.prod(1 - corners[1:], 1))


def _estimate_by_sampling(points: np.ndarray) -> float:
    """Estimate the hypervolume in the unit box by Karp and Luby's method for a union of boxes."""
    rng, boxes = np.random.default_rng(0), np.prod(1 - points, 1)
    if not boxes.sum():
        return 0.0
    samples = rng.uniform(points[rng.choice(len(points), 4096, p=boxes / boxes.sum())], 1)
    return float(boxes.sum() * np.mean(1 / sum((point <= samples).all(1) for point in points)))


def igd(f: object, true_front: object) -> float:
    """Compute the inverted generational distance. Smaller is better, and no points give inf.

    It is the mean distance from each point of the true front to the nearest row of `f`.

    >>> igd([(0, 1)], [(0, 1), (0, 3)])
    1.0
    """
    points, reference = read_fronts(f, true_front)
    return float(measure_igds([points], reference)[0])


def measure_igds(fronts: Sequence[np.ndarray], truth: np.ndarray) -> np.ndarray:
    """Compute the inverted generational distance of each of many fronts, without checking them."""
    finite = (f[np.isfinite(f).all(1)] for f in fronts)
    return np.array([moocore.igd(f, ref=truth) if len(f) else np.inf for f in finite])


def read_fronts(f: PyTree, true_front: PyTree) -> tuple[np.ndarray, np.ndarray]:
    """Read a front and the true front as matrices with matching columns.

    Drop non-finite rows of `f`.
    """
    _refuse_traced("A measure of a front", f, true_front)
    if tables.get_result(true_front) is None and (result := tables.get_result(f)) is not None:
        true_front, names = _read_front("true_front", true_front, result.objectives)
    else:
        true_front, names = _read_front("true_front", true_front, None)
    f, reference = _read_front("f", f, names)[0], _read_points("true_front", true_front)
    if not len(reference):
        raise ValueError("true_front has no points. Give at least one.")
    points = _read_points("f", f, reference.shape[1])
    return points[np.isfinite(points).all(1)], reference


def find_robust_extent(f: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find each column's least and greatest finite value, without outliers such as a penalty."""
    with np.errstate(over="ignore", invalid="ignore"):
        _, low, high, _ = ranges = scale.find_robust_ranges(f, np)
        reach = np.where(ranges.has_outlier(), _NEAR * (high - low), np.inf)
        usual = np.isfinite(f) & (low - reach <= f / 2) & (f / 2 <= high + reach)
    return f.min(0, initial=np.inf, where=usual), f.max(0, initial=-np.inf, where=usual)


def choose_reference_point(f: np.ndarray) -> np.ndarray:
    """Return an (m,) point that every finite row dominates, unless that row is an outlier."""
    f = f[np.isfinite(f).all(1)].astype(np.float64)
    if not len(f):
        return np.zeros(f.shape[1])
    best, worst = find_robust_extent(f)
    return worst + 0.1 * np.where(worst > best, worst - best, np.maximum(np.abs(worst), 1))
