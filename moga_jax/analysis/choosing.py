"""Choosing one point: from a front, or by solving for it directly."""

from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from moga_jax.backend import Given, Indices, Numbers, PyTree, Seed
from moga_jax.evaluation import host
from moga_jax.evaluation.calls import checked, functions_of
from moga_jax.evaluation.programs import precision
from moga_jax.evaluation.workers import pool
from moga_jax.model import Options, Problem, Scores, objectives, validation
from moga_jax.model.layout import Layout
from moga_jax.model.problem import named
from moga_jax.ranking.indicators import shares_of_lead, usual_extent
from moga_jax.reading.settings import checked_pair
from moga_jax.results.fronts import names_of, objectives_of
from moga_jax.results.tables import objective_names
from moga_jax.run.minimize import minimize


def _distance(f: PyTree, demand: Numbers, order: Numbers) -> PyTree:
    """In units of the largest gap, so that no power overflows or vanishes."""
    gaps, xp = abs(f - demand), jnp if isinstance(f, jax.Array) else np
    largest = gaps.max(-1, keepdims=True)
    usual = (largest > 0) & (largest < np.inf)
    shares = xp.where(usual, gaps / xp.where(usual, largest, 1), 1)
    return largest[..., 0] * (shares**order).sum(-1) ** (1 / order)


# The three classical methods of Srinivas and Deb (1994), on f signed for minimising.
_SCALARS: dict[str, Callable[..., np.ndarray]] = {
    "weighted_sum": lambda f, weights: (f * weights).sum(-1),
    "distance": _distance,
    "min_max": lambda f, demand: ((f - demand) / abs(demand)).max(-1),
}
_DOUBTS = {
    "weighted_sum": "The weight of {} is 0",
    "distance": "The demand for {} is met or as good as met, and beating it earns no credit",
    "min_max": "Only the worst shortfall counts, and that of {} is less",
}
_NEAR = 0.01
_NEEDS = {
    "knee": (),
    "pseudo_weights": ("weights",),
    "weighted_sum": ("weights",),
    "distance": ("demand", "order"),
    "min_max": ("demand",),
}


# For each preference that has labels: its name, those labels, and whether it has an order too.
Headings = tuple[tuple[str, tuple[Hashable, ...], bool], ...]


class Choice(NamedTuple):
    """The point that `solve` found, with the exit flag and message of its run."""

    x: np.ndarray
    f: np.ndarray
    exitflag: int
    message: str


def _preferences(
    method: str, given: Mapping[str, Given], names: tuple[str, ...] | None
) -> dict[str, Numbers]:
    for name in given.keys() - set(_NEEDS[method]):
        raise TypeError(f"{method} takes {' and '.join(_NEEDS[method]) or 'nothing'}, not {name}.")
    clean = {}
    for name in _NEEDS[method]:
        if name == "order":
            clean[name] = validation.number(name, given.get(name, 2), 1, 100)
            continue
        if name not in given:
            raise TypeError(f"{method} needs {name}=, with a value for each objective.")
        values = clean[name] = np.atleast_1d(
            validation.vector(
                name,
                objectives.one_each(name, given[name], names, 0 if name == "weights" else None),
            )
        )
        validation.refuse_entries(name, np.isinf(values), "is infinite. Give a number.")
        if name == "weights" and (values.min() < 0 or values.sum() == 0):
            raise ValueError("weights must be at least 0, and not all 0.")
        if method == "min_max":
            validation.refuse_entries(name, values == 0, "is 0, but min_max divides by it.")
    return clean


def _signed(preferences: dict[str, Numbers], sign: np.ndarray) -> dict[str, Numbers]:
    for name in preferences.keys() - {"order"}:
        if (count := preferences[name].shape[-1]) != len(sign):
            raise ValueError(f"{name} has {count} entries, but there are {len(sign)} objectives.")
    return {
        name: value * sign if name == "demand" else value for name, value in preferences.items()
    }


def _front(front: object, maximize: Indices) -> tuple[np.ndarray, np.ndarray]:
    """The objectives signed for minimising, and the signs."""
    values, own = objectives_of(front)
    f = validation.array("front", values) if values is front else np.array(values, float)
    if f.ndim != 2 or not np.isfinite(f).all(1).any():
        raise ValueError(
            "front must be a result or a (points, objectives) array with a finite row."
        )
    sign = objectives.signs(own if maximize is None else maximize, names_of(front), f.shape[1])
    return np.where(np.isfinite(f).all(1, keepdims=True), f * sign, np.nan), sign


def _worst_and_extent(f: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    best, worst = usual_extent(f)
    return worst, np.where(worst > best, worst - best, 1)


def pseudo_weights(front: object, *, maximize: Indices = None) -> np.ndarray:
    """For each point of a front, how much it favours each objective. Each row sums to 1.

    >>> pseudo_weights([(0, 4), (1, 1), (4, 0)]).round(2).tolist()
    [[1.0, 0.0], [0.5, 0.5], [0.0, 1.0]]
    """
    f = _front(front, maximize)[0]
    return shares_of_lead(f, *_worst_and_extent(f))


def choose(
    front: object, method: str = "knee", *, maximize: Indices = None, **preferences: Given
) -> int:
    """The index of one point of a front. `front` is a result, a state or an array of objectives.

    With named objectives, `weights` and `demand` may be dicts. A weight that is left out is 0.

    Methods:
        "knee": the best sum of the objectives, each scaled to the front's range. For two
            objectives that is the point farthest beyond the line between the ends.
        "pseudo_weights", `weights=`: the point whose pseudo-weights are nearest.
        "weighted_sum", `weights=`: the best weighted sum, in the objectives' own units.
        "distance", `demand=`, `order=2`: the point nearest to a demand level.
        "min_max", `demand=`: the least worst shortfall, each relative to its demand.

    >>> choose([(0, 4), (1, 1), (4, 0)], "distance", demand=(3, 0))
    2
    """
    given = _preferences(validation.choice("method", method, _NEEDS), preferences, names_of(front))
    f, sign = _front(front, maximize)
    given = _signed(given, sign)
    if method == "knee":
        worst, extent = _worst_and_extent(f)
        cost = np.maximum((f - worst) / extent, -1).sum(1)
    elif method == "pseudo_weights":
        wanted = given["weights"] / given["weights"].sum()
        cost = np.abs(pseudo_weights(front, maximize=maximize) - wanted).sum(1)
    else:
        cost = _SCALARS[method](f, **given)
    return int(np.nanargmin(cost))


def _in_order(
    preferences: dict[str, Numbers], headings: Headings, names: tuple[str, ...] | None
) -> dict[str, Numbers]:
    found = dict(preferences)
    for name, labels, ordered in headings:
        if names or not ordered:
            given = dict(zip(labels, preferences[name], strict=True))
            found[name] = objectives.one_each(name, given, names, 0 if name == "weights" else None)
    return found


def _scalarised(method: str, original: Problem, headings: Headings) -> Callable[..., Scores]:
    """The preferences come as `args`, so that new ones never recompile."""
    functions = functions_of(original)

    def scalar(point: PyTree, args: tuple[PyTree, dict[str, Numbers]]) -> Scores:
        data, preferences = args
        xp = jnp if validation.is_traced(point, preferences) else np
        extra = () if data is None else (data,)
        rows = _rows_in(original.variables, point) if original.vectorized else None
        answers = {name: f(point, *extra) for name, f in functions.items()}
        scores, _, names, _ = checked(original, answers, rows, xp)
        sign = named(original, names).space.signs(scores.f.shape[-1])
        preferences = _in_order(preferences, headings, names)
        signed = {
            n: xp.expand_dims(v, 0) if original.vectorized else v
            for n, v in _signed(preferences, sign).items()
        }
        f = scores.f * (sign[None] if original.vectorized else sign)
        return scores._replace(f=_SCALARS[method](f, **signed))

    return scalar


def _rows_in(layout: Layout | None, points: PyTree) -> int:
    """How many points a vectorized function has got."""
    if layout is not None:
        parts = zip(layout.tree.flatten_up_to(points), layout.columns(), strict=True)
        points = jax.tree.leaves([part for part, columns in parts if columns])[0]
    return len(points)


@pool.of_the_call()
def solve(
    problem: Problem,
    method: str,
    options: Options | None = None,
    *,
    seed: Seed = 0,
    **preferences: Given,
) -> Choice:
    """Search for one point directly, by "weighted_sum", "distance" or "min_max".

    The methods and their `preferences` are those of `choose`. The genetic algorithm minimises the
    one resulting objective. A weighted sum cannot reach a concave part of a front. One more
    call of `fun`, beyond `max_evaluations`, gives the point's objectives.

    The point may be dominated if an objective does not count there: its demand can be beaten, its
    weight is 0, or its shortfall is not the worst. The message then names that objective, and
    "distance" warns.
    """
    problem, options = checked_pair(problem, options)
    if problem.stochastic:
        raise ValueError("solve does not take a stochastic problem. Use minimize, and then choose.")
    # A host function's names show only when it is called.
    given: dict[str, PyTree] = preferences
    tables = {name: objectives.table_of(value) for name, value in given.items()}
    by_name = {name: table.columns for name, table in tables.items() if table}
    values = given | {name: list(part.values()) for name, part in by_name.items()}
    clean = _preferences(validation.choice("method", method, _SCALARS), values, None)
    numbers: dict[str, Numbers] = {n: np.asarray(v, problem.dtype) for n, v in clean.items()}
    headings = tuple(
        (name, tuple(table.columns), table.ordered) for name, table in tables.items() if table
    )
    scalar = problem.replace(
        fun=_scalarised(method, problem, headings),
        ineq=None,
        eq=None,
        maximize=(),
        has_aux=False,
        args=(problem.args, numbers),
    )
    result = minimize(scalar, options, seed=seed)
    if not len(result.x):
        return Choice(np.zeros(0), np.zeros(0), result.exitflag, result.message)
    with precision(problem):
        found = host.evaluate(problem, result.x[:1])
    f, names = np.array(found.scores.f[0]), found.names
    sign, message = named(problem, names).space.signs(len(f)), result.message
    given = _signed(_in_order(numbers, headings, names), sign)
    if result.exitflag != -2 and (idle := _idle(method, f * sign, given)).any() and len(f) > 1:
        labels = " and ".join(np.array(objective_names(names, len(f)))[idle])
        doubt = f"{_DOUBTS[method].format(labels)}, so another point may dominate this one. "
        doubt += "For a point of the front, use minimize and then choose."
        message = f"{message} {doubt}"
        if method == "distance":
            validation.warn(f"{doubt} Or demand more than can be reached.")
    return Choice(result.x[0], f, result.exitflag, message)


def _idle(method: str, f: np.ndarray, given: dict[str, Numbers]) -> np.ndarray:
    """The objectives in which a gain would not have counted at the point `f`."""
    if method == "weighted_sum":
        return np.asarray(given["weights"] == 0)
    gap, size = np.asarray(f - given["demand"]), np.abs(given["demand"])
    if method == "min_max":
        return np.asarray(gap / size < (gap / size).max() - _NEAR)
    # The search cannot tell a gap from none where it adds nothing to the distance.
    return np.asarray(gap <= np.maximum(_NEAR * np.abs(gap).max(), _NEAR / 10 * size))
