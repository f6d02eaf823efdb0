"""Choosing one point of a front."""

import numpy as np

from moga_jax.analysis import methods
from moga_jax.backend import Indices, NumericInput
from moga_jax.metrics.indicators import compute_pseudo_weights, find_robust_extent
from moga_jax.model import objectives, validation
from moga_jax.results.fronts import get_front_objectives, get_objective_names


def _read_front(front: object, maximize: Indices) -> tuple[np.ndarray, np.ndarray]:
    """Return a front's (points, m) objectives, signed for minimising, and the signs."""
    values, own = get_front_objectives(front)
    f = validation.read_array("front", values) if values is front else np.array(values, float)
    if f.ndim != 2 or not np.isfinite(f).all(1).any():
        raise ValueError(
            "front must be a result or a (points, objectives) array with a finite row."
        )
    sign = objectives.make_signs(
        own if maximize is None else maximize, get_objective_names(front), f.shape[1]
    )
    return np.where(np.isfinite(f).all(1, keepdims=True), f * sign, np.nan), sign


def _find_worst_and_extent(f: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each objective's worst value and its range, without outliers.

    A flat range counts as 1.
    """
    best, worst = find_robust_extent(f)
    return worst, np.where(worst > best, worst - best, 1)


def pseudo_weights(front: object, *, maximize: Indices = None) -> np.ndarray:
    """Compute how much each point of a front favours each objective (Deb, 2001).

    Each row sums to 1.

    >>> pseudo_weights([(0, 4), (1, 1), (4, 0)]).round(2).tolist()
    [[1.0, 0.0], [0.5, 0.5], [0.0, 1.0]]
    """
    f = _read_front(front, maximize)[0]
    return compute_pseudo_weights(f, *_find_worst_and_extent(f))


def choose(
    front: object, method: str = "knee", *, maximize: Indices = None, **preferences: NumericInput
) -> int:
    """Choose one point of a front, and return its index.

    `front` is a result, a state or an array.

    With named objectives, `weights` and `demand` may be dicts. A weight that is left out is 0.

    Methods:
        "knee": the best sum of the objectives, each scaled to the front's range. For two
            objectives that is the point farthest beyond the line between the ends.
        "pseudo_weights", `weights=`: the point whose pseudo-weights are nearest.
        "weighted_sum", `weights=`: the best weighted sum, in the objectives' own units.
        "distance", `demand=`, `order=2`: the point nearest to a demand level.
        "min_max", `demand=`: the least worst shortfall, each relative to its demand.
        "epsilon_constraint", `demand=`: the best of the one objective that has no demand, among the
            points that meet the others'. In an array, NaN leaves that objective out. If no point
            meets the demand, a ValueError tells the nearest values.

    >>> choose([(0, 4), (1, 1), (4, 0)], "distance", demand=(3, 0))
    2
    """
    method, names = (
        validation.check_choice("method", method, methods.NEEDS),
        get_objective_names(front),
    )
    given = methods.read_preferences(method, preferences, names)
    f, sign = _read_front(front, maximize)
    given = methods.apply_signs(given, sign)
    if method == "knee":
        worst, extent = _find_worst_and_extent(f)
        cost = np.maximum((f - worst) / extent, -1).sum(1)
    elif method == "pseudo_weights":
        wanted = given["weights"] / given["weights"].sum()
        cost = np.abs(pseudo_weights(front, maximize=maximize) - wanted).sum(1)
    else:
        cost = methods.SCALARS[method](f, **given)
    if method == methods.EPSILON:
        methods.check_limits(limits := np.asarray(given["demand"]), names)
        shortfall = methods.measure_shortfalls(f, limits).max(1) + 0 * cost
        if not (shortfall <= 0).any():
            nearest = int(np.nanargmin(shortfall))
            message = methods.explain_shortfall(f[nearest], limits, sign, names)
            raise ValueError(f"{message} That is point {nearest} of this front.")
        cost = np.where(shortfall <= 0, cost, np.nan)
    return int(np.nanargmin(cost))
