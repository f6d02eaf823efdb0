"""The user's functions and their derivatives at single points, within a budget."""

import contextlib
import dataclasses
import importlib
import math
import threading
import time
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np

from moga_jax.backend import AnyArray, PyTree, UserFunction, threads
from moga_jax.backend.program_cache import Executable
from moga_jax.evaluation import calls
from moga_jax.evaluation.calls import Answer
from moga_jax.evaluation.evaluator import Evaluator
from moga_jax.evaluation.host import HostEvaluator
from moga_jax.evaluation.programs import Programs
from moga_jax.gradient.derivatives import NoDerivative
from moga_jax.model import Members, Problem, Scores, stacking
from moga_jax.model.problem import resolve_maximize
from moga_jax.refinement import lbfgs, programs
from moga_jax.refinement.penalty import Penalty
from moga_jax.refinement.region import MOST_DENSE, Region, fit_jacobian

T = TypeVar("T")


class OutOfBudget(Exception):
    """No evaluation or no time is left."""


@dataclasses.dataclass
class Budget:
    """The evaluations and the time that a refinement may spend, and has spent.

    Compilation is free.
    """

    most_evaluations: float = math.inf
    most_seconds: float = math.inf
    limits_gradients: bool = False  # whether a differentiated point counts as an evaluation
    evaluations: int = 0
    gradients: int = 0
    is_spent: bool = False
    halt: threading.Event = dataclasses.field(default_factory=threading.Event)
    started: float = dataclasses.field(default_factory=time.perf_counter)

    @property
    def seconds(self) -> float:
        """The time that has been spent so far."""
        return time.perf_counter() - self.started

    @property
    def gradients_left(self) -> float:
        """How many more points may be differentiated."""
        left = self.most_evaluations - self.evaluations - self.gradients
        return left if self.limits_gradients else math.inf

    def check(self, evaluations: int = 0, gradients: int = 0) -> None:
        """Raise `OutOfBudget` unless so many more calls fit."""
        total = self.evaluations + evaluations
        total += (self.gradients + gradients) * self.limits_gradients
        if total > self.most_evaluations or self.seconds >= self.most_seconds or self.halt.is_set():
            self.is_spent = True
            raise OutOfBudget


@dataclasses.dataclass(eq=False)
class EvaluatedPoint:
    """A point that has been evaluated."""

    x: np.ndarray  # (n,)
    values: np.ndarray  # the objectives signed for minimising, the inequalities, the equalities
    aux: object = None  # with a leading axis of length 1
    jacobian: np.ndarray | None = None  # (values, free variables), where NaN is not known yet
    multipliers: np.ndarray | None = None  # (values,) once a solver has ended here
    converged: bool = False


def _looks_like_float32(rows: np.ndarray) -> bool:
    """Tell whether some column has been rounded to float32, and does not merely hold round
    numbers."""
    digits = np.frexp(np.nan_to_num(rows, posinf=0, neginf=0))[0]
    is_long = (digits * 2**16 % 1 != 0) & (rows != np.round(rows))
    return bool(((digits * 2**24 % 1 == 0).all(0) & is_long.any(0)).any())


def _restart_if_unknown(search: lbfgs.Search, gradient: np.ndarray) -> lbfgs.Search:
    """Restart a search, which makes its residual unknown, if part of its gradient is not finite."""
    return search if np.isfinite(gradient).all() else search.restart()


class Functions:
    """Evaluates and differentiates a problem. JAX's derivative is compiled once, and finite
    differences stand in where there is none, or where it is not finite."""

    def __init__(
        self, problem: Problem, seen: AnyArray, budget: Budget, differentiates: bool = True
    ) -> None:
        """Set up the functions of a problem.

        The points that a search has `seen` show the variables' sizes.
        """
        self.problem, self.region, self.budget = problem, Region(problem.space, seen), budget
        self._evaluator = None
        if problem.host:
            self._evaluator = Evaluator.find_active(problem) or HostEvaluator(problem)
        self.is_dense = self.region.is_dense
        self.has_derivative = differentiates and not problem.host
        self.noise = self.region.rounding  # of a value, as a share of its size
        self._program: Callable[..., PyTree] | None = None

    def evaluate_starts(
        self, x: np.ndarray, known: Members | None = None, aux: object = None
    ) -> list[EvaluatedPoint]:
        """Evaluate the starting rows `x` whatever the budget, unless their scores are `known`.

        This also compiles the functions, and finds their numbers of values.
        """
        self.first_x, started = x[0].astype(self.region.dtype), time.perf_counter()
        importlib.import_module("scipy.optimize")  # a quarter of a second, like compilation
        self.budget.started += time.perf_counter() - started
        if not self._evaluator:
            found = self.compile()
        elif known is None:
            found = self._call_host(x)
        else:
            found = Answer(Scores(*known[1:]))
        f, ineq, eq = (part.shape[1] for part in found.scores)
        self.n_objectives, self.names = f, found.names
        self.equal = np.arange(f + ineq + eq) >= f + ineq
        self.signs = np.ones(len(self.equal))
        self.signs[:f] = resolve_maximize(self.problem, found.names).space.make_signs(f)
        if known is not None:
            points = self._make_points(x, Answer(Scores(*known[1:]), aux))
        elif self._evaluator:
            points = self._make_points(x, found)
        else:
            points = [self._call_compiled(row) for row in x]
        if _looks_like_float32(
            np.array([point.values[:f] for point in points])
        ) and not _looks_like_float32(x):
            self.noise = float(np.finfo(np.float32).eps)  # it works in float32 inside
        return points

    @property
    def slope_noise(self) -> float:
        """The relative error of a derivative."""
        return self.noise if self.has_derivative else self.noise**0.5

    def evaluate(self, x: np.ndarray) -> EvaluatedPoint:
        """Evaluate one point. Where JAX has the Jacobian, it comes along."""
        is_linearised = self.has_derivative and self.is_dense
        self.budget.check(not is_linearised, is_linearised)
        return self._evaluate_all(x[None])[0] if self._evaluator else self._call_compiled(x)

    def differentiate(self, point: EvaluatedPoint) -> np.ndarray:
        """Return the (values, free variables) Jacobian at a point.

        An entry that not even finite differences can tell is NaN.
        """
        jacobian = point.jacobian
        if jacobian is None and self.has_derivative:
            again = self.evaluate(point.x)
            jacobian, point.aux = again.jacobian, again.aux
        if jacobian is None:
            jacobian = np.full((len(point.values), len(self.region.free)), np.nan)
        if (unknown := ~np.isfinite(jacobian)).any():
            found = self._take_differences(point, np.flatnonzero(unknown.any(0)))
            jacobian = np.where(unknown, found, jacobian)
        point.jacobian = jacobian
        return jacobian

    def compute_penalty_gradient(self, point: EvaluatedPoint, penalty: Penalty) -> np.ndarray:
        """Return the gradient of a penalty function in the free variables, by one backward pass."""
        gradient = np.full(len(self.region.free), np.nan)
        if self.has_derivative:
            self.budget.check(gradients=1)
            gradient = self._call_descend(self.begin_search(point.x), penalty, 1, 0)[2]
            self.budget.gradients += 1
        if self._needs_differences(gradient) and np.isfinite(point.values).all():
            unknown = np.flatnonzero(~np.isfinite(gradient))
            found = penalty.evaluate(point.values)[1] @ self._take_differences(point, unknown)
            gradient[unknown] = found[unknown]
        return gradient

    def begin_search(self, x: np.ndarray) -> lbfgs.Search:
        """Return the state of a new L-BFGS search from the point `x`."""
        return lbfgs.Search.begin(x.astype(self.region.dtype))

    def descend(
        self,
        search: lbfgs.Search,
        start: EvaluatedPoint,
        penalty: Penalty,
        gradients: int,
        target: float,
    ) -> tuple[lbfgs.Search, EvaluatedPoint, int]:
        """Minimise a penalty function from `start` by up to so many `gradients`, down to a `target`
        residual.

        Return the search, its best point, and the number of gradients taken.
        """
        search, best, used = search.restart(), start, 0
        if self.has_derivative:
            self.budget.check(gradients=1)
            most = int(min(gradients, self.budget.gradients_left))
            search, best, gradient, used = self._call_descend(search, penalty, most, target)
            self.budget.gradients += used
            if not self._needs_differences(gradient):
                return _restart_if_unknown(search, gradient), best, used
            search, used = search.restart(), 0
        domain, gradient = self.region.make_domain(start.x), np.zeros(len(start.x))
        with contextlib.suppress(OutOfBudget):
            while used < gradients and search.should_continue(target):
                point = self.evaluate(np.asarray(search.trial, float)) if used else best
                value, weights = penalty.evaluate(point.values)
                gradient[self.region.free] = self.compute_penalty_gradient(point, penalty)
                noise = (
                    programs.ROUNDINGS
                    * self.noise
                    * (np.abs(weights) @ np.abs(point.values) + abs(value))
                )
                found = self._cast_floats((value, gradient, noise))
                search, is_best = lbfgs.advance_once(search, *found, domain)
                best, used = point if is_best else best, used + 1
        return _restart_if_unknown(search, gradient), best, used

    def _needs_differences(self, gradient: np.ndarray) -> bool:
        """Tell whether to fill a gradient's unknown entries by finite differences.

        For all of a network's weights, that would take longer than the whole search.
        """
        count = np.count_nonzero(~np.isfinite(gradient))
        return bool(count and (count <= MOST_DENSE or not self.has_derivative))

    def _take_differences(self, point: EvaluatedPoint, columns: np.ndarray) -> np.ndarray:
        """Estimate the (values, free variables) Jacobian in some `columns` by forward
        differences."""
        region, free = self.region, self.region.free
        base, around = region.make_stencil(point.x, self.noise**0.5, columns)
        rows = around if base is point.x else np.vstack([around, base])
        values = np.array([found.values for found in self._evaluate_all(rows)])
        values = values.reshape(len(rows), len(point.values))
        changes = values[: len(around)] - (point.values if base is point.x else values[-1])
        steps = (around - base)[:, free]
        if (failed := ~np.isfinite(changes).all(1)).any() and not len(region.limit):
            other = region.move(base, -steps[failed])  # the function may end between the points
            steps[failed] = (other - base)[:, free]
            changes[failed] = [found.values - point.values for found in self._evaluate_all(other)]
            failed = ~np.isfinite(changes).all(1)
        slopes = fit_jacobian(steps[~failed], changes[~failed], region.get_unit(point.x))
        slopes[:, steps[failed].any(0)] = np.nan
        return slopes

    def _evaluate_all(self, x: np.ndarray) -> list[EvaluatedPoint]:
        """Evaluate the rows of `x` without derivatives, within the budget."""
        self.budget.check(len(x))
        if self._evaluator is None:
            return [self._call_compiled(row, as_value=True) for row in x]
        points = self._make_points(x, self._call_host(x)) if len(x) else []
        if self._evaluator.skipped:
            self.budget.is_spent = True
            raise OutOfBudget
        return points

    def _call_host(self, x: np.ndarray) -> Answer:
        """Evaluate the rows of `x` by the host function, and charge the budget."""
        assert self._evaluator is not None
        before = self._evaluator.evaluations
        try:
            return self._evaluator.evaluate(x.astype(self.region.dtype))
        finally:
            self.budget.evaluations += self._evaluator.evaluations - before

    def _make_points(self, x: np.ndarray, found: Answer) -> list[EvaluatedPoint]:
        """Pair the rows of `x` with their answers, signed for minimising."""
        values = np.hstack(found.scores) * self.signs
        return [
            EvaluatedPoint(x[i], values[i], stacking.take_rows(found.aux, [i]))
            for i in range(len(x))
        ]

    def _call_compiled(self, x: np.ndarray, as_value: bool = False) -> EvaluatedPoint:
        """Evaluate one point by the compiled program, with its Jacobian if that program has it."""
        assert self._program is not None
        if self.has_derivative and self.is_dense and not as_value:
            self.budget.gradients += 1
        else:
            self.budget.evaluations += 1
        if self.has_derivative and not self.is_dense:
            return self._call_descend(self.begin_search(x), self._no_penalty, 1, 0)[1]
        slopes, (values, aux) = self._program(self._placed, x.astype(self.region.dtype))
        point = EvaluatedPoint(x, np.asarray(values) * self.signs, aux)
        if self.has_derivative:
            point.jacobian = np.asarray(slopes)[:, self.region.free] * self.signs[:, None]
        return point

    def _call_descend(
        self, search: lbfgs.Search, penalty: Penalty, gradients: int, target: float
    ) -> tuple[lbfgs.Search, EvaluatedPoint, np.ndarray, int]:
        """Run compiled L-BFGS steps.

        Return the search, its best point, the gradient there and the count.
        """
        assert self._program is not None
        domain = self.region.make_domain(np.asarray(search.x, float))
        inputs = self._cast_floats((penalty, self.signs, (np.int32(gradients), np.float64(target))))
        search, (values, aux), gradient, used = self._program(self._placed, search, domain, *inputs)
        point = EvaluatedPoint(np.asarray(search.x, float), np.asarray(values) * self.signs, aux)
        return search, point, np.asarray(gradient, float)[self.region.free], int(used)

    def _cast_floats(self, tree: T) -> T:
        """Cast every floating-point leaf of a pytree to the problem's dtype."""
        dtype = self.region.dtype
        return jax.tree.map(lambda a: a.astype(dtype) if a.dtype.kind == "f" else a, tree)

    def compile(self) -> Answer:
        """Compile the one program that is needed, and return the shapes of the functions'
        answer."""
        started, compiled = time.perf_counter(), Programs.get_current()
        problem = self._placed = jax.device_put(self.problem)
        x = np.zeros(problem.n_var, problem.dtype)
        shapes: Answer = compiled.jit(calls.call_functions).jitted.eval_shape(
            problem, x[None], None
        )
        f, ineq, eq = (part.shape[1] for part in shapes.scores)
        self._no_penalty = Penalty.make_placeholder(f, ineq + eq)

        def compile_once(function: UserFunction, *inputs: object) -> Callable[..., object]:
            """Return a function's compiled program, which the runs of one call share."""

            def make() -> Callable[..., object]:
                """Trace and compile the function, in a way that Ctrl-C can interrupt."""
                ready = compiled.jit(function).prepare(problem, *inputs)
                if isinstance(ready, Executable):
                    threads.call_interruptibly(lambda: ready.compile(problem, *inputs))
                return ready

            leaves, tree = jax.tree.flatten(problem)
            return compiled.compute_once((function, tree, *map(jax.typeof, leaves)), make)

        try:
            if not self.has_derivative:
                self._program = compile_once(programs.compute_values, x)
            elif self.is_dense:
                self._program = compile_once(programs.compute_jacobian, x)
            else:
                limits = np.int32(1), np.zeros(())
                more = self._cast_floats((self._no_penalty, np.ones(f + ineq + eq), limits))
                search, domain = self.begin_search(x), self.region.make_domain(x + 1)
                self._program = compile_once(programs.descend, search, domain, *more)
        except NoDerivative:
            self._program, self.has_derivative = compile_once(programs.compute_values, x), False
        self.budget.started += time.perf_counter() - started
        return shapes

    def make_members(self, points: Sequence[EvaluatedPoint]) -> Members:
        """Return the points with their scores as the user's functions return them."""
        dtype, first = self.region.dtype, int((~self.equal).sum())
        values = np.reshape([point.values for point in points], (-1, len(self.signs))) * self.signs
        x = np.reshape([point.x for point in points], (-1, self.problem.n_var)).astype(dtype)
        values = values.astype(dtype)
        return Members._make((x, *np.split(values, [self.n_objectives, first], 1)))

    def stack_aux(self, points: Sequence[EvaluatedPoint]) -> PyTree:
        """Stack the points' extra outputs.

        Those of a host function are the evaluations' numbers.
        """
        if not (points and self.problem.has_aux):
            return None
        return jax.tree.map(lambda *rows: np.concatenate(rows), *(point.aux for point in points))

    def collect_aux(self, points: Sequence[EvaluatedPoint]) -> PyTree:
        """Return the points' extra outputs as the user's function has returned them."""
        aux = self.stack_aux(points)
        if isinstance(self._evaluator, HostEvaluator) and aux is not None:
            return self._evaluator.get_aux(aux)
        return aux
