"""The method of multipliers with limited-memory BFGS, for a network's weights and the like."""

import dataclasses

import numpy as np

from moga_jax.refinement.functions import Point
from moga_jax.refinement.goals import Goal, Subproblem
from moga_jax.refinement.penalty import Penalty
from moga_jax.refinement.solver import Solver

_SHORTEST_ROUND, _LONGEST_ROUND = 50, 300  # gradients, after which the multipliers change
_SHARPNESS, _STIFFNESS = 100.0, 100.0
_LEAST_MULTIPLIER = 1e-9  # of a soft row, which could never come back from 0
# A search that is not converging ends once, at its pace, all its steps would gain less than this
# share of the range, for so many rounds in a row.
_LEAST_GAIN, _PATIENCE = 0.01, 2


class FirstOrder(Solver):
    """Needs one gradient for each step, and memory for a few dozen vectors."""

    usual_steps, least_miss = 5000, 1e-10

    def differentiate_one(self, point: Point, index: int) -> np.ndarray:
        penalty = Penalty.blank(len(self.extent), len(self.sizes))
        chosen = np.arange(len(point.values)) == index
        own = penalty.subproblem._replace(equal=chosen)
        multipliers = chosen + 1.0 * own.soft
        penalty = Penalty(own, multipliers, np.array([1, 1e-30]), np.zeros(()))
        return self.functions.pull_back(point, penalty)

    def iterate(self, goal: Goal, start: Point) -> None:
        functions, own = self.functions, self.pose(goal)
        if start.multipliers is not None:  # a constraint that pulls hard needs a stiffer penalty
            pulls = np.abs(start.multipliers[len(self.extent) :])
            own = own._replace(sizes=own.sizes / np.maximum(pulls * own.sizes, 1))
        # It aims a little inside, since it comes from outside.
        inside = own._replace(offset=own.offset - 10 * self.target * ~(own.soft | own.equal))
        stiffness, one = np.array([_SHARPNESS, _STIFFNESS]), np.ones(())
        penalty = Penalty(inside, self._guess_multipliers(own, start), stiffness, one)
        search, target = functions.begin_search(start.x), self.target * (goal.tilt or 1)
        point, spent, idle, last_miss, least_error = start, 0, 0, np.inf, np.inf
        while spent < self.steps and not functions.budget.is_spent:
            allowed = min(max(_SHORTEST_ROUND, spent // 2), _LONGEST_ROUND, self.steps - spent)
            before = penalty.update(point.values)[0]
            search, point, used = functions.descend(search, point, penalty, allowed, target)
            (after, multipliers), spent = penalty.update(point.values), spent + used
            rows, residual = inside.compute_rows(point.values), search.measure_residual()
            gap = float(np.abs(multipliers) @ np.abs(rows - own.soft * rows[own.soft].max()))
            miss, error = max(gap, inside.measure_violations(rows).max()), max(residual, gap)
            is_feasible = self.meets(goal, point)
            point = dataclasses.replace(
                point,
                multipliers=own.pull_back(multipliers),
                converged=bool(is_feasible and error <= self.tolerance),
            )
            self.offer(point, own, error)
            is_stalled = used < allowed and miss <= max(self.target, residual**2)
            is_slow = (before - after) * self.steps < _LEAST_GAIN * used and error > least_error / 2
            idle = (idle + 1) * is_slow
            if is_feasible and (is_stalled or idle >= _PATIENCE):
                return
            if idle >= 6 * _PATIENCE:  # the stiffest penalty has had its turn
                break
            if miss > max(last_miss / 4, residual):
                stiffness = np.minimum(4 * stiffness, 1e7)
            if not is_feasible:  # or the search would end before it closes so small a miss
                target = min(target, miss)
            multipliers[own.soft] = np.maximum(multipliers[own.soft], _LEAST_MULTIPLIER)
            penalty = Penalty(inside, multipliers, stiffness, one)
            last_miss, least_error = miss, min(least_error, error)
        if not self.meets(goal, point):
            self.offer(self._restore(inside, point), own, np.inf)

    def _guess_multipliers(self, own: Subproblem, start: Point) -> np.ndarray:
        multipliers, m = 1.0 * own.soft, len(self.extent)
        if start.multipliers is not None:
            multipliers[m:] = start.multipliers[m:] * own.sizes
            if own.soft[:m].all():
                multipliers[:m] = np.maximum(start.multipliers[:m] * self.extent, 1e-3)
        multipliers[own.soft] /= multipliers[own.soft].sum()
        return multipliers

    def _restore(self, own: Subproblem, point: Point) -> Point:
        """Move a point that misses its constraints to a little within them."""
        depth = own.measure_violations(own.compute_rows(point.values)) * ~own.equal
        inside = own._replace(offset=own.offset - depth / 10)
        penalty = Penalty(inside, 1.0 * own.soft, np.ones(2), np.zeros(()))
        search = self.functions.begin_search(point.x)
        found = self.functions.descend(search, point, penalty, _SHORTEST_ROUND, 0)[1]
        return dataclasses.replace(found, multipliers=point.multipliers, converged=False)
