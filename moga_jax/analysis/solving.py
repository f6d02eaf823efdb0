"""Searching for one point directly: by the genetic algorithm, and then by derivatives."""

import contextlib
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from moga_jax.analysis import methods
from moga_jax.analysis.methods import EPSILON, Preferences
from moga_jax.backend import NumericInput, PyTree, Seed, context
from moga_jax.evaluation.calls import read_answer, select_functions
from moga_jax.evaluation.programs import Programs, set_precision
from moga_jax.evaluation.workers import pool
from moga_jax.model import Members, Options, Problem, Scores, objectives, validation
from moga_jax.model.layout import Layout
from moga_jax.model.problem import resolve_maximize
from moga_jax.model.state import Names
from moga_jax.reading.settings import check_problem_and_options
from moga_jax.refinement import goals
from moga_jax.refinement.front import Front
from moga_jax.refinement.functions import Budget, EvaluatedPoint, Functions, OutOfBudget
from moga_jax.refinement.goals import Goal
from moga_jax.refinement.solver import Solver
from moga_jax.refinement.tracing import make_solver
from moga_jax.results.result import Result
from moga_jax.results.tables import name_objective_columns
from moga_jax.run.minimize import minimize

_DOUBTS = {
    "weighted_sum": "The weight of {} is 0",
    "distance": "The demand for {} is met or as good as met, and beating it earns no credit",
    "min_max": "Only the worst shortfall counts, and that of {} is less",
}
_NEAR = 0.01
_SHORTFALL = "shortfall"  # the method that seeks the nearest to a demand that cannot be met

# For each preference that has labels: its name, those labels, and whether it has an order too.
Headings = tuple[tuple[str, tuple[Hashable, ...], bool], ...]


class Choice(NamedTuple):
    """The point that `solve` found, with the exit flag and message of its run."""

    x: np.ndarray
    f: np.ndarray
    exitflag: int
    message: str


@pool.open_workers()
def solve(
    problem: Problem,
    method: str,
    options: Options | None = None,
    *,
    seed: Seed = 0,
    **preferences: NumericInput,
) -> Choice:
    """Search for one point directly, by a weighted sum or a demand, with the methods of `choose`.

    The genetic algorithm minimises the one resulting objective. A local search, like that of
    `refine`, then makes the point exact with what is left of `max_evaluations` and `max_time`. One
    more call of `fun` gives the point's objectives. A weighted sum cannot reach a concave part of a
    front.

    If the demand of "epsilon_constraint" cannot be met, `exitflag` is -2, and the point is the one
    that comes nearest.

    With the other methods, the point may be dominated if an objective does not count there: its
    demand can be beaten, its weight is 0, or its shortfall is not the worst. The message then names
    that objective, and "distance" warns.
    """
    problem, options = check_problem_and_options(problem, options)
    if problem.stochastic:
        raise ValueError("solve does not take a stochastic problem. Use minimize, and then choose.")
    search = _Search(
        problem, validation.check_choice("method", method, methods.SCALARS), preferences
    )
    choice = search.run(method, options, seed)
    if method == EPSILON and not search.is_feasible and (rest := search.subtract_spent(options)):
        # The demand has counted like the problem's own constraints, which must come first.
        return search.run(_SHORTFALL, rest, seed)
    return choice


class _Search:
    """A search for one point, by a scalarised copy of the problem."""

    def __init__(self, problem: Problem, method: str, preferences: dict[str, NumericInput]) -> None:
        """Check the weights or the demand of a `method`, and keep them for the search."""
        # A host function's names show only when it is called.
        tables = {name: objectives.read_named_table(value) for name, value in preferences.items()}
        labelled = {name: table for name, table in tables.items() if table}
        values = preferences | {n: list(table.columns.values()) for n, table in labelled.items()}
        clean = methods.read_preferences(method, values, None)
        numbers: Preferences = {n: np.asarray(v, problem.dtype) for n, v in clean.items()}
        headings = tuple((n, tuple(t.columns), t.ordered) for n, t in labelled.items())
        self._problem, self._method, self._numbers = problem, method, numbers
        self._arrange = functools.partial(_arrange, method, headings)
        self._evaluations, self._seconds = 0, 0.0
        self.is_feasible = True  # whether the last point meets the problem's own constraints

    def run(self, method: str, options: Options, seed: Seed) -> Choice:
        """Search by the genetic algorithm and then by derivatives, and return the point."""
        scalar = self._problem.replace(
            fun=self._make_scalar(method),
            ineq=None,
            eq=None,
            maximize=(),
            has_aux=False,
            args=(self._problem.args, self._numbers),  # so that new preferences never recompile
        )
        result = minimize(scalar, options, seed=seed)
        if not len(result.x):
            return Choice(np.zeros(0), np.zeros(0), result.exitflag, result.message)
        left = options.max_evaluations or math.inf, options.max_time
        budget = Budget(float(left[0]) - result.evaluations + 1)
        budget.most_seconds = math.inf if left[1] is None else left[1] - result.seconds
        with set_precision(self._problem), Programs().activate(), context.configure_for_driver():
            choice = self._polish_result(method, scalar, result, budget)
        self._evaluations = result.evaluations + budget.evaluations
        self._seconds = result.seconds + budget.seconds
        return choice

    def subtract_spent(self, options: Options) -> Options | None:
        """Return the options with what a run has left of their limits, or None if that is too
        little."""
        spent = {"max_evaluations": self._evaluations, "max_time": self._seconds}
        left = {n: limit - spent[n] for n in spent if (limit := getattr(options, n)) is not None}
        if (
            left.get("max_time", 1) <= 0
            or left.get("max_evaluations", math.inf) < options.population_size
        ):
            return None
        return options.replace(**left)

    def _polish_result(self, stage: str, scalar: Problem, result: Result, budget: Budget) -> Choice:
        """Make a run's best point exact by a local search, and say whether it meets the demand."""
        x, method, converged = np.asarray(result.x[:1], float), self._method, False
        if method == "distance":  # which is no linear function of the objectives
            budget.most_evaluations -= 1
            smooth = Functions(scalar, result.population.x, budget)
            known = Members._make(part[:1] for part in result.population[:4])
            (start,) = smooth.evaluate_starts(np.asarray(known.x, float), known)
            found = _polish(
                make_solver(smooth, [start]), start, goals.make_weighted_sum(np.ones(1))
            )
            x, converged = found.x[None], found.converged
        functions = Functions(self._problem, result.population.x, budget, method != "distance")
        (point,), names = functions.evaluate_starts(x), functions.names
        sign = functions.signs[: functions.n_objectives]
        given = methods.apply_signs(self._arrange(self._numbers, names), sign)
        flag, message, vector = (
            result.exitflag,
            result.message,
            np.asarray(next(iter(given.values()))),
        )
        if method != "distance" and np.isfinite(point.values).all():
            solver = make_solver(functions, [point])
            point = _polish(
                solver, point, *_make_goals(method, vector.astype(float), solver.extent)
            )
            converged, self.is_feasible = point.converged, flag != -2 or solver.is_feasible(point)
            if flag == -2 and self.is_feasible:
                flag, message = int(converged), "The local search has found a feasible point."
        f = point.values[: len(sign)]
        if converged:
            message += " The point meets the KKT conditions."
        if (
            method == EPSILON
            and self.is_feasible
            and (stage, result.exitflag != -2) != (EPSILON, True)
            and (f > vector).any()
        ):
            flag, message = -2, methods.explain_shortfall(f, vector, sign, names)
        elif method != EPSILON and flag != -2 and len(f) > 1:
            message += _explain_possible_dominance(method, f, given, names)
        dtype = self._problem.dtype
        return Choice(point.x.astype(dtype), (f * sign).astype(dtype), flag, message)

    def _make_scalar(self, method: str) -> Callable[..., Scores]:
        """Make the function whose one objective is the method's value, with the problem's
        constraints."""
        original, arrange, functions = self._problem, self._arrange, select_functions(self._problem)
        written = self._numbers

        def scalar(point: object, args: tuple[object, Preferences]) -> Scores:
            """Evaluate the problem's functions, and scalarise their objectives."""
            data, preferences = args
            xp = jnp if validation.is_traced(point, preferences) else np
            extra = () if data is None else (data,)
            rows = _count_rows(original.variables, point) if original.vectorized else None
            answers = {name: f(point, *extra) for name, f in functions.items()}
            scores, _, names, _ = read_answer(original, answers, rows, xp)
            sign = resolve_maximize(original, names).space.make_signs(scores.f.shape[-1])
            signed = methods.apply_signs(arrange(preferences, names), sign)
            if original.vectorized:
                sign, signed = sign[None], {n: xp.expand_dims(v, 0) for n, v in signed.items()}
            f = scores.f * sign
            if method not in (EPSILON, _SHORTFALL):
                return scores._replace(f=methods.SCALARS[method](f, **signed))
            limits = methods.apply_signs(arrange(written, names), sign.ravel())["demand"]
            methods.check_limits(np.asarray(limits), names)
            shortfalls = methods.measure_shortfalls(f, **signed)
            if method == _SHORTFALL:
                return scores._replace(f=shortfalls.max(-1))
            ineq = xp.concatenate([scores.ineq, shortfalls], -1)
            return Scores(methods.SCALARS[method](f, **signed), ineq, scores.eq)

        return scalar


def _arrange(
    method: str, headings: Headings, preferences: Preferences, names: Sequence[str] | None
) -> Preferences:
    """Put labelled preferences into the order of the objectives, now that their `names` are
    known."""
    found = dict(preferences)
    for name, labels, ordered in headings:
        if names or not ordered:
            given = dict(zip(labels, preferences[name], strict=True))
            found[name] = methods.arrange(method, name, given, names)
    return found


def _make_goals(method: str, vector: np.ndarray, extent: np.ndarray) -> list[Goal]:
    """Return a method's goal for its signed weights or demand.

    For one with limits, a second goal seeks the point that comes nearest to them.
    """
    if method == "weighted_sum":
        return [goals.make_weighted_sum(vector / (vector @ extent))]
    is_limit = np.isfinite(vector)
    limit = np.where(is_limit, vector, 0)
    size = np.where(limit == 0, 1, np.abs(limit))
    size *= (extent / size)[is_limit].max(initial=1e-300)
    nearest = Goal(np.diag(is_limit / size), np.where(is_limit, limit / size, 1), ~is_limit)
    return (
        [nearest]
        if method == "min_max"
        else [goals.make_epsilon_constraint(vector, extent), nearest]
    )


def _polish(
    solver: Solver, start: EvaluatedPoint, goal: Goal, nearest: Goal | None = None
) -> EvaluatedPoint:
    """Return the solution of a goal, or the start if no better and feasible point is found."""
    front, found = Front(solver), start
    with contextlib.suppress(OutOfBudget):
        if len(solver.functions.region.free) and not solver.functions.budget.is_spent:
            found = front.search(goal, start)
            if nearest and not nearest.hard.all() and not solver.meets(goal, found):
                found = front.search(nearest, start)
                found = front.search(goal, found) if solver.meets(goal, found) else found
    if found is start and front.points:  # the budget has ended a search
        found = front.points[-1]
    is_worse = solver.meets(goal, start) and not solver.meets(goal, found)
    return found if solver.is_feasible(found) and not is_worse else start


def _explain_possible_dominance(
    method: str, f: np.ndarray, given: Preferences, names: Names | None
) -> str:
    """Return a sentence that names the objectives which did not count at the point `f`, if any."""
    if not (idle := _find_ignored_objectives(method, f, given)).any():
        return ""
    labels = " and ".join(np.array(name_objective_columns(names, len(f)))[idle])
    doubt = f"{_DOUBTS[method].format(labels)}, so another point may dominate this one. "
    doubt += "For a point of the front, use minimize and then choose."
    if method == "distance":
        validation.warn(f"{doubt} Or demand more than can be reached.")
    return f" {doubt}"


def _find_ignored_objectives(method: str, f: np.ndarray, given: Preferences) -> np.ndarray:
    """Flag the objectives in which a gain would not have counted at the point `f`."""
    if method == "weighted_sum":
        return np.asarray(given["weights"] == 0)
    gap, size = np.asarray(f - given["demand"]), np.abs(given["demand"])
    if method == "min_max":
        return np.asarray(gap / size < (gap / size).max() - _NEAR)
    # The search cannot tell a gap from none where it adds nothing to the distance.
    return np.asarray(gap <= np.maximum(_NEAR * np.abs(gap).max(), _NEAR / 10 * size))


def _count_rows(layout: Layout | None, points: PyTree) -> int:
    """Count the points that a vectorised function has been given."""
    if layout is not None:
        parts = zip(layout.tree.flatten_up_to(points), layout.locate_leaves(), strict=True)
        points = jax.tree.leaves([part for part, columns in parts if columns])[0]
    return len(points)
