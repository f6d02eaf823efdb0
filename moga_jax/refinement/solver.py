"""What the two local solvers share: scales, tolerances, and the best point of a search."""

import abc
import contextlib
import dataclasses
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from moga_jax.metrics.indicators import find_robust_extent
from moga_jax.refinement.functions import EvaluatedPoint, Functions, OutOfBudget
from moga_jax.refinement.goals import Goal, Subproblem

_MOST_SKEW = 1e3


def find_robust_range(f: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each objective's least and greatest value, without those on the way to a pole."""
    low, high = find_robust_extent(f)
    half = np.median(f, 0) - low
    is_usual = f <= np.where(half > 1e-6 * np.abs(low), low + _MOST_SKEW * half, np.inf)
    return low, np.minimum(high, f.max(0, initial=-np.inf, where=is_usual))


class Solver(abc.ABC):
    """The base class of the local solvers, which solve one goal at a time in at most so many
    `steps`."""

    usual_steps: ClassVar[int]
    # The violation of an equality, as a share of its size, that the solver surely reaches.
    least_violation: ClassVar[float]
    best: EvaluatedPoint  # of the search that is under way

    def __init__(self, functions: Functions) -> None:
        self.functions, self.steps = functions, self.usual_steps
        m = functions.n_objectives
        self.extent = np.ones(m)  # the size of each objective's changes along the front
        self.sizes = np.ones(len(functions.equal) - m)  # of each constraint's change over a unit
        self.allowed = np.zeros(len(self.sizes))  # each constraint's violation; 0 for an inequality
        noise = functions.slope_noise
        self.tolerance = max(1e-6, 5 * noise**0.6)  # of the KKT conditions, to count as converged
        self.target = max(1e-8, 30 * noise)  # of the same, to end a search
        self._standing = np.inf, np.inf, np.inf

    @abc.abstractmethod
    def iterate(self, goal: Goal, start: EvaluatedPoint) -> None:
        """Search for a goal's solution from a start, and pass the points on the way to
        `consider`."""

    @abc.abstractmethod
    def differentiate_one(self, point: EvaluatedPoint, index: int) -> np.ndarray:
        """Return the gradient of one of a point's values, in the free variables."""

    def learn_scales(self, points: Sequence[EvaluatedPoint], tolerance: np.ndarray) -> None:
        """Scale the objectives and constraints for the neighbourhood of some finite points.

        No equality will be violated by more than its `tolerance`, if that is above 0.
        """
        self._learn_extent(points)
        self._learn_sizes([points[0], points[-1]], np.where(tolerance > 0, tolerance, np.inf))

    def _learn_extent(self, points: Sequence[EvaluatedPoint]) -> None:
        """Scale the objectives by their range over some points. Where those are too few or too
        much alike to have one, a step away from them shows a scale."""
        functions, region = self.functions, self.functions.region
        f = np.array([*map(self.get_f, points)])
        low, high = find_robust_range(f)
        is_flat = high - low <= 1e3 * functions.noise * np.abs(high)
        self.extent = np.where(is_flat, np.where(low != 0, np.abs(low), 1), high - low)
        if is_flat.any() or len(f) <= len(low) or len(low) == 1:
            x = points[0].x
            step = np.random.default_rng(0).uniform(0, 0.2, len(region.free)) * region.get_unit(x)
            step *= np.where(region.ub - x < x - region.lb, -1, 1)[region.free]
            probe = functions.evaluate(region.project(region.move(x, step)))
            change = np.abs(np.nan_to_num(self.get_f(probe) - f[0], posinf=0, neginf=0))
            self.extent = np.where(change > 0, np.maximum(change, high - low), self.extent)

    def _learn_sizes(self, points: Sequence[EvaluatedPoint], most_violation: np.ndarray) -> None:
        """Scale the constraints by the lengths of their gradients at some points."""
        functions, m = self.functions, len(self.extent)
        for j in range(len(self.sizes)):
            slopes = [
                self.differentiate_one(p, m + j) * functions.region.get_unit(p.x) for p in points
            ]
            size = np.linalg.norm(np.nan_to_num(slopes), axis=1).max()
            self.sizes[j] = size or max(abs(p.values[m + j]) for p in points) or 1
        violation = np.where(functions.equal[m:], max(1e-10, 8 * functions.noise) * self.sizes, 0)
        self.allowed = np.minimum(
            violation, np.maximum(most_violation, self.least_violation * self.sizes)
        )

    def get_f(self, point: EvaluatedPoint) -> np.ndarray:
        """Return a point's objectives, signed for minimising."""
        return point.values[: len(self.extent)]

    def make_subproblem(self, goal: Goal) -> Subproblem:
        """Combine a goal with the problem's scaled constraints."""
        return Subproblem.from_goal(goal, self.sizes, self.functions.equal)

    def is_feasible(self, point: EvaluatedPoint, allowed: np.ndarray | None = None) -> bool:
        """Tell whether a point is finite, and meets every constraint within what is `allowed`."""
        m, allowed = len(self.extent), self.allowed if allowed is None else allowed
        values = np.where(self.functions.equal, np.abs(point.values), point.values)
        holds = np.isfinite(values).all() and (values[m:] <= allowed).all()
        return bool(holds and not self.functions.region.is_outside(point.x))

    def meets(self, goal: Goal, point: EvaluatedPoint) -> bool:
        """Tell whether a point is feasible, and within the goal's own limits."""
        return self.is_feasible(point) and bool(goal.measure(self.get_f(point)) < np.inf)

    def solve(self, goal: Goal, start: EvaluatedPoint) -> EvaluatedPoint:
        """Return the best point that a search from `start` finds, even if the budget ends it."""
        self.best, self._standing = start, (np.inf, np.inf, np.inf)
        if np.isfinite(start.values).all():
            self.consider(
                dataclasses.replace(start, converged=False), self.make_subproblem(goal), np.inf
            )
            with contextlib.suppress(OutOfBudget), np.errstate(over="ignore", invalid="ignore"):
                self.iterate(goal, start)
        return self.best

    def consider(self, point: EvaluatedPoint, subproblem: Subproblem, error: float) -> None:
        """Keep a point if it is more feasible than the best so far, or else has a lower value.
        Between values that the tolerance cannot tell apart, the lower KKT `error` wins."""
        rows, m = subproblem.compute_rows(point.values), len(self.extent)
        violations = subproblem.measure_violations(rows)
        violation = violations[:m].sum() if self.is_feasible(point) else violations.sum()
        value, (least, lowest, smallest) = rows[subproblem.soft].max(), self._standing
        is_tie = abs(value - lowest) <= self.target + 8 * self.functions.noise * abs(value)
        is_lower = error <= smallest if is_tie else value < lowest
        if violation < least or (violation == least and is_lower):
            self.best, self._standing = point, (violation, value, error)
