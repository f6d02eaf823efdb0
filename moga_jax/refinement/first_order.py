"""The method of multipliers with limited-memory BFGS, for a network's weights and the like."""

import collections
import dataclasses
from collections.abc import Callable

import numpy as np

from moga_jax.refinement.functions import Point
from moga_jax.refinement.goals import Goal
from moga_jax.refinement.penalty import Penalty
from moga_jax.refinement.solver import Solver

_ROUND = 50  # gradients, after which the multipliers change
_SHARPNESS, _STIFFNESS = 10.0, 100.0
_LEAST_MULTIPLIER = 1e-9  # of a soft row, which could never come back from 0
_MEMORY = 10
Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]


class FirstOrder(Solver):
    def differentiate_one(self, point: Point, index: int) -> np.ndarray:
        penalty = Penalty.blank(len(self.extent), len(self.sizes))
        chosen = np.arange(len(point.values)) == index
        own = penalty.subproblem._replace(equal=chosen)
        multipliers = chosen + 1.0 * own.soft
        penalty = Penalty(own, multipliers, np.array([1, 1e-30]), np.zeros(()))
        return self.functions.descend(point.x, penalty)[1]

    def iterate(self, goal: Goal, start: Point) -> None:
        own, m = self.pose(goal), len(self.extent)
        multipliers = 1.0 * own.soft
        if start.multipliers is not None:
            multipliers[m:] = start.multipliers[m:] * self.sizes
            if own.soft[:m].all():
                multipliers[:m] = np.maximum(start.multipliers[:m] * self.extent, 1e-3)
        multipliers[own.soft] /= multipliers[own.soft].sum()
        # It aims a little inside, since it comes from outside.
        inset = 10 * self.target * ~(own.soft | own.equal)
        inside = own._replace(offset=own.offset - inset)
        penalty = Penalty(inside, multipliers, np.array([_SHARPNESS, _STIFFNESS]), np.ones(()))
        point, spent, last_gap = start, 0, np.inf
        while spent < self.steps:
            allowed = min(max(_ROUND, spent // 2), self.steps - spent)
            point, residual, used = self._minimise(penalty, point, allowed, goal.tilt or 1)
            spent, multipliers = spent + used, penalty.update(point.values)[1]
            rows = inside.compute_rows(point.values)
            gap = float(np.abs(multipliers) @ np.abs(rows - own.soft * rows[own.soft].max()))
            error, is_feasible = max(residual, gap), self.is_feasible(point)
            is_solved = bool(is_feasible and error <= self.tolerance)
            point = dataclasses.replace(
                point, multipliers=own.pull_back(multipliers), converged=is_solved
            )
            self.offer(point, own, error)
            miss = max(gap, inside.measure_violations(rows).max())
            if is_feasible and miss <= max(self.target, residual**2) and used < allowed:
                break
            growth = 4 if miss > max(last_gap / 4, residual) else 1
            multipliers[own.soft] = np.maximum(multipliers[own.soft], _LEAST_MULTIPLIER)
            stiffness = np.minimum(growth * penalty.stiffness, 1e7)
            penalty, last_gap = Penalty(inside, multipliers, stiffness, np.ones(())), miss
        if not self.is_feasible(point) or goal.measure(self.get_f(point)) == np.inf:
            depth = inside.measure_violations(inside.compute_rows(point.values)) * (inset > 0)
            inside = inside._replace(offset=inside.offset - depth / 10)
            penalty = Penalty(inside, 1.0 * own.soft, np.ones(2), np.zeros(()))
            restored = self._minimise(penalty, point, _ROUND, 0)[0]
            self.offer(dataclasses.replace(restored, multipliers=point.multipliers), own, np.inf)

    def _minimise(
        self, penalty: Penalty, start: Point, gradients: int, share: float
    ) -> tuple[Point, float, int]:
        """Lower a penalty function until its gradient is this `share` of the target. Gives the best
        point, its gradient's largest entry within the constraints, and the gradients taken."""
        from scipy.optimize import Bounds, minimize

        region, free = self.functions.region, self.functions.region.free
        unit = region.get_unit(start.x)
        low, high = ((side[free] - start.x[free]) / unit for side in (region.lb, region.ub))
        best, lowest, slope, at, used = start, np.inf, np.full(len(free), np.nan), 0 * unit, 0

        def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal best, lowest, slope, at, used
            x, used = region.move(start.x, z * unit), used + 1
            point, gradient = self.functions.descend(x, penalty)
            value = float(penalty.update(point.values)[0])
            if not np.isfinite(value):
                return lowest + 1 + abs(lowest), np.zeros(len(z))
            if value <= lowest + 4 * self.functions.noise * abs(value):
                best, lowest, slope, at = point, value, gradient * unit, z.copy()
            return value, np.nan_to_num(gradient * unit, posinf=0, neginf=0)

        def project(z: np.ndarray) -> np.ndarray:
            if not len(region.limit):
                return np.clip(z, low, high)
            return (region.project(region.move(start.x, z * unit)) - start.x)[free] / unit

        options = {"maxfun": gradients, "maxcor": _MEMORY, "ftol": 0, "gtol": share * self.target}
        bounds = Bounds(low, high) if np.isfinite([low, high]).any() else None
        minimize(objective, 0 * unit, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        residual = np.abs(project(at - slope) - at).max()
        return best, float(np.nan_to_num(residual, nan=np.inf)), used
