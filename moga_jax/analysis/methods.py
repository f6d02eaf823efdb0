"""The rules by which one point of a front is preferred, and reading their arguments."""

from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from moga_jax.backend import AnyArray, NumericInput, PyTree
from moga_jax.model import objectives, validation
from moga_jax.results.tables import name_objective_columns

Preferences = dict[str, AnyArray]
EPSILON = "epsilon_constraint"
NEEDS = {
    "knee": (),
    "pseudo_weights": ("weights",),
    "weighted_sum": ("weights",),
    "distance": ("demand", "order"),
    "min_max": ("demand",),
    EPSILON: ("demand",),
}


def _measure_distance(f: AnyArray, demand: AnyArray, order: AnyArray) -> AnyArray:
    """Return the p-norm distance of objectives, (..., m), from a demand.

    It is computed in units of the largest gap, so that no power overflows or vanishes.
    """
    xp = jnp if isinstance(f, jax.Array) else np
    gaps = xp.abs(f - demand)
    largest = gaps.max(-1, keepdims=True)
    usual = (largest > 0) & (largest < np.inf)
    shares = xp.where(usual, gaps / xp.where(usual, largest, 1), 1)
    return largest[..., 0] * (shares**order).sum(-1) ** (1 / order)


def _take_free_objective(f: AnyArray, demand: AnyArray) -> AnyArray:
    """Return, from (..., m), the one objective whose demand is NaN."""
    xp = jnp if isinstance(f, jax.Array) else np
    return xp.where(xp.isnan(demand), f, 0).sum(-1)


def measure_shortfalls(f: AnyArray, demand: AnyArray) -> AnyArray:
    """Return by how much each objective exceeds its demand, as a share of that, or -1 without
    one."""
    xp = jnp if isinstance(f, jax.Array) else np
    is_limit = xp.isfinite(demand)
    limit = xp.where(is_limit, demand, 0)
    return xp.where(is_limit, (f - limit) / xp.where(limit == 0, 1, abs(limit)), -1)


# The value to minimise, from objectives and a demand that are signed for minimising. The first
# three are the classical methods of Srinivas and Deb (1994).
SCALARS: dict[str, Callable[..., AnyArray]] = {
    "weighted_sum": lambda f, weights: (f * weights).sum(-1),
    "distance": _measure_distance,
    "min_max": lambda f, demand: ((f - demand) / abs(demand)).max(-1),
    EPSILON: _take_free_objective,
}


def arrange(method: str, name: str, given: object, names: Sequence[str] | None) -> PyTree:
    """Put a preference that has labels into the order of the objectives."""
    absent = 0 if name == "weights" else np.nan if method == EPSILON else None
    return objectives.arrange_by_objective(name, given, names, absent)


def read_preferences(
    method: str, given: Mapping[str, NumericInput], names: Sequence[str] | None
) -> Preferences:
    """Check the `weights`, `demand` and `order` that a method needs, and return them as arrays."""
    for name in given.keys() - set(NEEDS[method]):
        raise TypeError(f"{method} takes {' and '.join(NEEDS[method]) or 'nothing'}, not {name}.")
    clean = {}
    for name in NEEDS[method]:
        if name == "order":
            clean[name] = validation.check_number(name, given.get(name, 2), 1, 100)
        elif name not in given:
            but = " but one" * (method == EPSILON)
            raise TypeError(f"{method} needs {name}=, with a value for each objective{but}.")
        else:
            clean[name] = _read_vector(method, name, arrange(method, name, given[name], names))
    return clean


def _read_vector(method: str, name: str, given: NumericInput) -> np.ndarray:
    """Check one preference that has a value for each objective."""
    if method == EPSILON:
        cells = np.array(given, object).ravel().tolist()
        is_free = [cell is None or cell != cell for cell in cells]
        values = validation.read_vector(
            name, [0 if f else c for f, c in zip(is_free, cells, strict=True)]
        )
        return np.where(is_free, np.nan, values)
    values = np.atleast_1d(validation.read_vector(name, given))
    validation.refuse_entries(name, np.isinf(values), "is infinite. Give a number.")
    if name == "weights" and (values.min() < 0 or values.sum() == 0):
        raise ValueError("weights must be at least 0, and not all 0.")
    if method == "min_max":
        validation.refuse_entries(name, values == 0, "is 0, but min_max divides by it.")
    return values


def apply_signs(preferences: Preferences, sign: np.ndarray) -> Preferences:
    """Sign a demand for minimising, and raise an error for a preference of the wrong length."""
    for name in preferences.keys() - {"order"}:
        if (count := preferences[name].shape[-1]) != len(sign):
            raise ValueError(f"{name} has {count} entries, but there are {len(sign)} objectives.")
    return {
        name: value * sign if name == "demand" else value for name, value in preferences.items()
    }


def check_limits(limits: np.ndarray, names: tuple[str, ...] | None) -> None:
    """Raise an error unless an epsilon-constraint demand leaves exactly one objective to
    optimise."""
    labels = name_objective_columns(names, len(limits))
    free = [labels[j] for j in np.flatnonzero(np.isnan(limits))]
    if len(free) != 1:
        raise ValueError(
            f"demand must leave out one objective, the one to optimise, but it leaves out "
            f"{' and '.join(free) or 'none'}. In an array, NaN leaves one out. For an objective "
            "that does not matter, demand inf, or -inf if it is maximised."
        )
    validation.refuse_entries("demand", limits == -np.inf, "can never be met. Give a number.")


def explain_shortfall(
    f: np.ndarray, limits: np.ndarray, sign: np.ndarray, names: tuple[str, ...] | None
) -> str:
    """Say what was demanded, and what the nearest point `f` has. Both are signed for minimising."""
    labels, demands, values = name_objective_columns(names, len(f)), [], []
    for j in np.flatnonzero(np.isfinite(limits)):
        side, value, limit = "most" if sign[j] > 0 else "least", f[j] * sign[j], limits[j] * sign[j]
        digits = next((d for d in range(6, 17) if f"{value:.{d}g}" != f"{limit:.{d}g}"), 6)
        demands.append(f"{labels[j]} at {side} {limit:.{digits}g}")
        values.append(f"{labels[j]} = {value:.{digits}g}")
    return (
        f"The demand of {' and '.join(demands)} cannot be met. The nearest is {', '.join(values)}."
    )
