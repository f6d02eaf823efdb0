"""The best points that the local searches have found so far, and the search for a front's ends."""

from collections.abc import Sequence

import numpy as np

from moga_jax.refinement import goals
from moga_jax.refinement.functions import EvaluatedPoint, OutOfBudget
from moga_jax.refinement.goals import Goal
from moga_jax.refinement.solver import Solver

_AUGMENTATIONS = (1e-2, 1e-4, 1e-6, 1e-13)
_FAR = 10  # ranges; an end that still moves so far in the last stage is a pole


class Front:
    """The feasible, mutually non-dominated points found so far.

    Their objectives are "normalised" as shares of the front's range.
    """

    def __init__(self, solver: Solver) -> None:
        self.solver, self.region = solver, solver.functions.region
        self.points: list[EvaluatedPoint] = []
        self.f = np.zeros((0, len(solver.extent)))
        self.resolution = max(2.5e-7, 50 * solver.functions.noise)  # nearer points count as one
        self._best = self._worst = np.full(len(solver.extent), np.inf)  # after `find_ends`

    @property
    def normalised_f(self) -> np.ndarray:
        """The points' (points, m) objectives, as shares of the front's range."""
        return self.f / self.solver.extent

    def normalise(self, point: EvaluatedPoint) -> np.ndarray:
        """Return one point's objectives as shares of the front's range."""
        return self.solver.get_f(point) / self.solver.extent

    def contains(self, point: EvaluatedPoint | None) -> bool:
        """Tell whether this very point is on the front."""
        return point in self.points

    def add(self, point: EvaluatedPoint) -> EvaluatedPoint | None:
        """Insert a point if it is feasible, and return what `insert` returns, or else None."""
        return self.insert(point) if self.solver.is_feasible(point) else None

    def insert(self, point: EvaluatedPoint) -> EvaluatedPoint | None:
        """Add a point and drop those that it dominates.

        Return it, or an equal point that is there already, or None if it is dominated.
        """
        gaps = self.normalised_f - self.normalise(point)
        is_near = np.abs(gaps).max(1) <= self.resolution
        for twin in (self.points[i] for i in np.flatnonzero(is_near)):
            if twin.converged or not point.converged:
                return twin
        # A lead that rounding could explain is none, against a real loss in another objective.
        rounding = 4 * self.solver.functions.noise * np.abs(self.normalise(point))
        if ((gaps <= rounding).all(1) & ~is_near).any():
            return None
        stays = ~is_near & (gaps < -rounding).any(1)
        self.points = [*(p for p, kept in zip(self.points, stays, strict=True) if kept), point]
        self.f = np.vstack([self.f[stays], self.solver.get_f(point)])
        return point

    def search(self, goal: Goal, start: EvaluatedPoint) -> EvaluatedPoint:
        """Solve a goal from a start.

        If an objective has no weight in the solution, improve that one too.
        """
        found, extent = self._solve(goal, start), self.solver.extent
        if found.converged and found.multipliers is not None:
            weights = found.multipliers[: len(extent)] * extent
            if weights.min() <= self.solver.tolerance * weights.max():
                better = self._fade_augmentation(goal, found)[-1]
                old, new = goal.measure(np.array([*map(self.solver.get_f, (found, better))]))
                return better if better.converged and new <= old + self.resolution else found
        return found

    def search_diagonal(self, target: np.ndarray, start: EvaluatedPoint) -> EvaluatedPoint:
        """Search for the point of the front on the diagonal through a normalised `target`."""
        return self.search(goals.aim_at(target * self.solver.extent, self.solver.extent), start)

    def is_behind(self, point: EvaluatedPoint) -> bool:
        """Tell whether the front lags a point: one that dominates some of it, or lies beyond an
        end, or well ahead of the nearest tangent."""
        gaps = self.normalise(point) - self.normalised_f
        if not self.points or (gaps >= -self.resolution).all(1).any():
            return not self.points
        if (gaps <= 0).all(1).any() or (gaps < 0).all(0).any():
            return True
        nearest = int((gaps**2).sum(1).argmin())
        if (multipliers := self.points[nearest].multipliers) is None:
            return True
        normal, gap = multipliers[: gaps.shape[1]] * self.solver.extent, gaps[nearest]
        return bool(-normal @ gap > 0.2 * np.linalg.norm(normal) * np.linalg.norm(gap))

    def has_new_ends(self) -> bool:
        """Tell whether an end has been passed since `find_ends`, or the range has changed."""
        is_passed = self.f.min(0) < self._best - 10 * self.resolution * self.solver.extent
        return bool((is_passed | (self.f.max(0) < self._worst - 0.02 * self.solver.extent)).any())

    def interpolate(self, points: Sequence[EvaluatedPoint], weights: np.ndarray) -> EvaluatedPoint:
        """Evaluate the weighted mean of some points. Only those count that have the discrete values
        of the heaviest."""
        first = points[int(np.argmax(weights))]
        kind = self.region.get_discrete(first.x)
        weights = np.maximum(weights, 0) * [self.region.get_discrete(p.x) == kind for p in points]
        if np.count_nonzero(weights) == 1:
            return first
        weights /= weights.sum()
        step = (weights @ [point.x - first.x for point in points])[self.region.free]
        found = self.solver.functions.evaluate(self.region.project(self.region.move(first.x, step)))
        if all(point.multipliers is not None for point in points):
            found.multipliers = weights @ np.array([point.multipliers for point in points])
        # Between two trained networks there may be a ridge, from which training begins again.
        is_ridge = (self.normalise(found) > self.normalise(first)).all() and not first.converged
        return found if np.isfinite(found.values).all() and not is_ridge else first

    def find_ends(self, starts: Sequence[EvaluatedPoint]) -> None:
        """Add the best point of each objective, and beyond two objectives the best of all but each.
        The objectives then get the scale of the true range."""
        solver, eye = self.solver, np.eye(len(self.solver.extent))
        for _ in range(3):
            before, weights = solver.extent, np.vstack([eye, 1 - eye]) if len(eye) > 2 else eye
            are_finite = [
                self._find_end(goals.make_weighted_sum(w / before), starts) for w in weights
            ]
            if not self.points:
                return
            self._best, self._worst, span = self.f.min(0), self.f.max(0), np.ptp(self.f, axis=0)
            solver.extent = np.where(span > 10 * self.resolution * before, span, before)
            if not all(are_finite) or np.abs(np.log10(solver.extent / before)).max() < 1:
                return

    def _find_end(self, goal: Goal, starts: Sequence[EvaluatedPoint]) -> bool:
        """Add the solution of a weighted sum, and tell whether it has one. On the way to a pole,
        the front ends where it has become steep."""
        solver = self.solver
        known = [*self.points, *filter(solver.is_feasible, starts)] or [*starts]
        f = np.array([*map(solver.get_f, known)])
        start = known[np.argmin(goal.augment(_AUGMENTATIONS[1], solver.extent, f[0]).measure(f))]
        path = self._fade_augmentation(goal, start)
        is_finite = (
            len(path) < 2 or (self.normalise(path[-1]) - self.normalise(path[-2])).max() < _FAR
        )
        self.add(path[-1] if is_finite else path[0])
        self.add(path[0])
        return is_finite

    def _fade_augmentation(self, goal: Goal, start: EvaluatedPoint) -> list[EvaluatedPoint]:
        """Approach a solution of a goal that nothing dominates, and return the solution of each
        stage.

        Every objective gets a little weight, which is taken away by stages.
        """
        path, solver = [start], self.solver
        for augmentation in _AUGMENTATIONS:
            found = self._solve(
                goal.augment(augmentation, solver.extent, solver.get_f(path[-1])), path[-1]
            )
            move = np.abs(self.normalise(found) - self.normalise(path[-1])).max()
            if move <= self.resolution and len(path) > 1:
                break
            path.append(found)
            if not (found.converged or solver.functions.is_dense):
                break
        return path[1:]

    def _solve(self, goal: Goal, start: EvaluatedPoint) -> EvaluatedPoint:
        """Solve a goal, or keep the best point so far and raise `OutOfBudget`."""
        if self.solver.functions.budget.is_spent:
            raise OutOfBudget
        found = self.solver.solve(goal, start)
        if self.solver.functions.budget.is_spent:
            self.add(found)
            raise OutOfBudget
        return found
