"""How a front moves with the problem's `args`, by the envelope theorem."""

import contextlib
import functools
from collections.abc import Mapping
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moga_jax.analysis.refining import read_points
from moga_jax.backend import AnyArray, PyTree, Vector, context
from moga_jax.evaluation import calls, host
from moga_jax.evaluation.programs import Programs, set_precision
from moga_jax.evaluation.workers import pool
from moga_jax.gradient.derivatives import differentiate
from moga_jax.model import Problem, objectives, validation
from moga_jax.refinement import goals
from moga_jax.refinement.functions import Budget, EvaluatedPoint, Functions
from moga_jax.refinement.region import MOST_DENSE
from moga_jax.refinement.solver import Solver
from moga_jax.refinement.tracing import make_solver
from moga_jax.results.result import Result

_GROWTH = 1.2  # of a slope over half the way to an end, beyond which it has no limit there


@context.configure_for_driver()
@pool.open_workers()
def sensitivity(problem: Problem, exact: Result, objective: int | str = -1) -> PyTree:
    """Compute how one objective moves with each of `problem.args`, at each point of a front.

    The other objectives are held, and the design adapts.

    The answer comes from the Lagrange multipliers, so an argument of an active constraint counts.

    Args:
        problem: A problem with `args`.
        exact: What `refine` has returned for it.
        objective: Its name or index. The default is the last.

    Returns:
        A pytree like `problem.args`, in which each number or array has a first axis of points. An
        entry is NaN where the point has not converged, or the argument cannot vary, like an index.
        What is no number gives None. At a front's end, the value is the limit along the front,
        which may be infinite. At a corner, it lies between those of the two sides.
    """
    x = read_points("sensitivity", problem, exact)
    if not jax.tree.leaves(problem.args):
        raise ValueError(
            "sensitivity differentiates with respect to problem.args, but this problem has none. "
            "Pass the numbers that may change as Problem(..., args=...)."
        )
    with set_precision(problem), Programs().activate():
        functions = Functions(problem, x, Budget())
        points, slopes = (
            functions.evaluate_starts(functions.region.project_rows(x)),
            _ArgumentGradient(functions),
        )
        index, claims = _find_objective(objective, functions), getattr(exact, "converged", None)
        solver = make_solver(functions, points)
        positions = np.array([solver.get_f(point) for point in points]) / solver.extent

        def differentiate_at(position: np.ndarray, start: EvaluatedPoint) -> np.ndarray:
            """Return the derivatives by `args` at one front point, or NaN if it has not
            converged."""
            found = _solve_at(solver, position, start)
            weights = found.multipliers if found.converged else None
            if weights is None or not weights[index] > 0:
                return np.full(slopes.count, np.nan)
            return slopes.compute(found, weights / weights[index] * functions.signs[index])

        rows, edges = np.full((len(x), slopes.count), np.nan), list[int]()
        for i in range(len(x)) if claims is None else np.flatnonzero(claims).tolist():
            found = _check_on_front(solver, positions[i], points[i])
            if len(x) > 1 and _is_on_edge(solver, found, positions, i):
                edges.append(i)
            else:
                rows[i] = differentiate_at(positions[i], found)
        known = np.abs(np.nan_to_num(rows[~np.isnan(rows).all(1)]))
        usual = np.median(known, 0) if len(known) else 0
        for i in edges:
            near = np.argsort(((positions - positions[i]) ** 2).sum(1))[
                1 : 4 * len(solver.extent) - 6
            ]
            inward = positions[near].mean(0) - positions[i]
            inward *= min(10 * solver.tolerance / np.abs(inward).max(), 0.25)
            first, second = (differentiate_at(positions[i] + k * inward, points[i]) for k in (1, 2))
            is_endless = np.abs(first) > np.maximum(_GROWTH * np.abs(second), 2 * usual + 1e-300)
            rows[i] = np.where(is_endless, np.copysign(np.inf, first), 2 * first - second)
    return slopes.unflatten(rows)


def _find_objective(objective: int | str, functions: Functions) -> int:
    """Return the index of the objective that a name or an index stands for."""
    count = functions.n_objectives
    if not isinstance(objective, str):
        return int(validation.check_integer("objective", objective, -count, count - 1)) % count
    first, *others = objectives.find_indices("objective", [objective], functions.names)
    if others:
        raise ValueError(f"objective={objective!r} names several. Add an index: '{objective}[0]'.")
    return first


def _solve_at(solver: Solver, position: np.ndarray, start: EvaluatedPoint) -> EvaluatedPoint:
    """Solve for the front's point at a normalised position, for as long as rounding allows.

    A small multiplier needs that.
    """
    goal = goals.aim_at(position * solver.extent, solver.extent)
    return solver.solve(goal._replace(augmentation=solver.tolerance), start)


def _check_on_front(solver: Solver, position: np.ndarray, point: EvaluatedPoint) -> EvaluatedPoint:
    """Solve again from a point, and raise an error if that shows it was not on the exact front."""
    found = _solve_at(solver, position, point)
    gain = np.abs((solver.get_f(found) / solver.extent - position).max())
    if not gain <= 10 * solver.tolerance:
        raise ValueError(
            "These points are not on the exact front of this problem, so they have no multipliers. "
            "Pass sensitivity what refine(problem, result) returns."
        )
    return found


def _is_on_edge(solver: Solver, point: EvaluatedPoint, positions: np.ndarray, row: int) -> bool:
    """Tell whether a point lies where its multipliers may be 0, or not unique."""
    m = len(solver.extent)
    weights = np.ones(m) if point.multipliers is None else point.multipliers[:m] * solver.extent
    is_extreme = (positions[row] <= positions.min(0) + solver.tolerance).any()
    return m > 1 and bool(is_extreme or weights.min() <= solver.tolerance)


def _differentiate_lagrangian(
    chosen: tuple[int, ...],
    problem: Problem,
    x: Annotated[Array, "n"],
    weights: Vector,
    moving: list[Array],
) -> list[Array]:
    """Differentiate a weighted sum of a point's values by the `chosen` leaves of `args`."""

    def sum_weighted_values(moving: list[Array]) -> tuple[Array, None]:
        scores = calls.evaluate(
            _replace_args(problem, dict(zip(chosen, moving, strict=True))), x[None]
        )
        return weights @ jnp.concatenate(scores, 1)[0], None

    return differentiate(sum_weighted_values, moving)[0]


def _replace_args(problem: Problem, changes: Mapping[int, object]) -> Problem:
    """Return the problem with some leaves of `args` replaced, by their index."""
    leaves, tree = jax.tree.flatten(problem.args)
    leaves = [changes.get(i, old) for i, old in enumerate(leaves)]
    return problem._replace_unchecked(args=jax.tree.unflatten(tree, leaves))


class _ArgumentGradient:
    """Derivatives with respect to the numbers in `args`, as one flat vector."""

    def __init__(self, functions: Functions) -> None:
        self._functions, self._problem = functions, functions.problem
        self._leaves, self._tree = jax.tree.flatten(self._problem.args)
        kinds = (np.asarray(a).dtype.kind if _is_number(a) else "" for a in self._leaves)
        self._moving = {
            i: np.asarray(self._leaves[i], self._problem.dtype)
            for i, kind in enumerate(kinds)
            if kind == "f" or (kind in ("i", "u") and self._can_vary(i))
        }
        self._starts = np.cumsum([0, *(leaf.size for leaf in self._moving.values())])
        self.count = int(self._starts[-1])

    def _can_vary(self, leaf: int) -> bool:
        """Tell whether the functions accept fractions in place of an integer leaf of `args`."""
        changed = {
            leaf: _match_type(
                self._leaves[leaf], np.asarray(self._leaves[leaf], self._problem.dtype)
            )
        }
        with contextlib.suppress(TypeError, IndexError, ValueError):
            problem, x = _replace_args(self._problem, changed), self._functions.first_x[None]
            if problem.host:
                return bool(np.isfinite(host.evaluate(problem, x).scores.f).all())
            jax.eval_shape(functools.partial(calls.evaluate, problem), x)
            return True
        return False

    def compute(self, point: EvaluatedPoint, multipliers: np.ndarray) -> np.ndarray:
        """Differentiate the Lagrangian at a point.

        Central differences stand in where JAX cannot.
        """
        problem, slopes = self._problem, np.full(self.count, np.nan)
        x, weights = point.x.astype(problem.dtype), multipliers * self._functions.signs
        if self._functions.has_derivative and self.count:
            program = Programs.get_current().jit(_differentiate_lagrangian, tuple(self._moving))
            found = program(problem, x, weights.astype(problem.dtype), [*self._moving.values()])
            slopes = np.concatenate([np.ravel(np.asarray(part, float)) for part in found])
        unknown = np.flatnonzero(np.isnan(slopes)).tolist()
        for entry in unknown if problem.host or len(unknown) <= MOST_DENSE else ():
            slopes[entry] = weights @ self._take_difference(x, entry)
        return slopes

    def _take_difference(self, x: np.ndarray, entry: int) -> np.ndarray:
        """Return the central difference of a point's values in one entry of the flat `args`."""
        index = int(np.searchsorted(self._starts, entry, "right")) - 1
        (leaf, old), j, sides = [*self._moving.items()][index], entry - self._starts[index], []
        for sign in (1, -1):
            new = old.copy()
            new.flat[j] += sign * self._functions.noise ** (1 / 3) * (abs(old.flat[j]) or 1)
            problem = _replace_args(self._problem, {leaf: _match_type(self._leaves[leaf], new)})
            evaluate = (
                host.evaluate if problem.host else Programs.get_current().jit(calls.call_functions)
            )
            sides.append(np.append(np.hstack(evaluate(problem, x[None]).scores), new.flat[j]))
        change = sides[0].astype(float) - sides[1]
        return change[:-1] / change[-1]

    def unflatten(self, rows: np.ndarray) -> PyTree:
        """Turn (points, entries) derivatives into a pytree like `args`, with a first axis of
        points."""
        parts = dict(zip(self._moving, np.split(rows, self._starts[1:-1], 1), strict=False))

        def reshape_leaf(i: int, leaf: AnyArray) -> np.ndarray | None:
            size = len(rows), *np.shape(leaf)
            found = parts[i].reshape(size) if i in parts else np.full(size, np.nan)
            return found.astype(self._problem.dtype)

        leaves = [reshape_leaf(i, a) if _is_number(a) else None for i, a in enumerate(self._leaves)]
        return jax.tree.unflatten(self._tree, leaves)


def _is_number(leaf: object) -> bool:
    """Tell whether a leaf of `args` is a real number, or an array of them."""
    if isinstance(leaf, np.ndarray | np.generic | Array):
        return any(jnp.issubdtype(leaf.dtype, kind) for kind in (bool, np.integer, np.floating))
    return isinstance(leaf, int | float)


def _match_type(old: object, new: np.ndarray) -> object:
    """Return `new` as a Python number if `old` is one, and else as it is."""
    return new.item() if isinstance(old, int | float) else new
