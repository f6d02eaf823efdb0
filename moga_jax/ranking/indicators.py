"""Measures of a front's quality, computed by moocore."""

from typing import Any

import moocore
import numpy as np

from moga_jax.backend import Given, Indices
from moga_jax.model import validation

# Exact hypervolume takes time exponential in the number of objectives.
MOST_EXACT_OBJECTIVES = 6


def _points(name: str, f: Given, columns: int | None = None) -> np.ndarray:
    points = validation.array(name, f)
    if points.size == 0 and columns:
        return points.reshape(0, columns)
    if points.ndim != 2 or points.shape[1] != (columns or points.shape[1]):
        raise ValueError(
            f"{name} must have shape (points, {columns or 'objectives'}), not {points.shape}."
        )
    return points


def nondominated(f: np.ndarray) -> np.ndarray:
    """The mask of the rows that no other dominates, copies included. All are minimised."""
    if f.shape[1] == 1 or not len(f):
        return f[:, 0] == f.min(initial=np.inf)
    # Places in each column's order, since moocore does not take infinities.
    places = np.stack([np.unique(column, return_inverse=True)[1] for column in f.T], 1)
    return moocore.is_nondominated(places.astype(float), keep_weakly=True)


def shares_of_lead(f: Given, worst: Any, extent: Any) -> Any:
    """Pseudo-weights (Deb, 2001): how much each row favours each objective. NumPy or JAX."""
    lead = ((worst[None] - f) / extent[None]).clip(0, 1) + 1e-12
    return lead / lead.sum(1, keepdims=True)


def hypervolume(f: Given, reference_point: Given, maximize: Indices = ()) -> float:
    """The volume that the rows of `f` dominate, up to the reference point. Larger is better.

    It is exact for up to six objectives, and moocore's deterministic estimate for more.

    >>> hypervolume([(1, 3), (2, 2), (3, 1)], (4, 4))
    6.0
    """
    reference = np.atleast_1d(validation.vector("reference_point", reference_point))
    validation.refuse_entries("reference_point", np.isinf(reference), "is infinite. Give a number.")
    sign = validation.signs(maximize, len(reference))
    points, reference = _points("f", f, len(reference)) * sign, reference * sign
    points = points[(points < reference).all(1)]
    if not len(points):
        return 0.0
    if np.isinf(points).any():
        return np.inf
    measure = moocore.hypervolume if len(reference) <= MOST_EXACT_OBJECTIVES else moocore.hv_approx
    return float(measure(points, ref=reference))


def igd(f: Given, true_front: Given) -> float:
    """Inverted generational distance: the mean distance from each point of the true front to the
    nearest row of `f`. Smaller is better, and no points give inf.

    >>> igd([(0, 1)], [(0, 1), (0, 3)])
    1.0
    """
    points, reference = front_pair(f, true_front)
    return float(moocore.igd(points, ref=reference)) if len(points) else np.inf


def front_pair(f: Given, true_front: Given) -> tuple[np.ndarray, np.ndarray]:
    """Both as checked matrices, with only the finite rows of `f`."""
    reference = _points("true_front", true_front)
    if not len(reference):
        raise ValueError("true_front has no points. Give at least one.")
    points = _points("f", f, reference.shape[1])
    return points[np.isfinite(points).all(1)], reference
